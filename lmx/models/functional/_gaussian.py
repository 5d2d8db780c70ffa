"""Normal responses: `lm`, `lmer`, `gls` and `mmrm`."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from ..._errors import LmxError, listing
from ...kernels.algebra._arrays import in_both_modes
from ...kernels.algebra._stacks import invert
from ...kernels.algebra._types import Array
from ...kernels.linear._gaussian import Scoring, Units, deviance, restore
from ...kernels.mixed._dense import MixedDesign
from ...kernels.sampling._rows import GivenRows
from ...runtime._batches import Options
from ...runtime._sizes import padded_rows
from ..likelihood._parts import likelihood_of
from ..likelihood._structured_fit import StructuredFit
from ._components import components_at, entries_from
from ._form import Arrays, Form

_LARGE_JOB = 10**9  # replicates: so many that nothing is padded for the sake of sharing a program
_EXACT = 1e-13  # the residuals' share of the response's size


class GaussianForm(Form):
    """Any model that states a `Likelihood`."""

    def __init__(self, fit: Any, is_least_squares: bool = False) -> None:
        super().__init__(fit)
        likelihood = likelihood_of(fit)
        self.terms = fit._parameters if fit._design.groupings else None
        self.errors = fit._errors if isinstance(fit, StructuredFit) else None
        if self.errors and (unseen := self.errors.correlation.unseen):
            raise LmxError(f"No group has rows at the times of {listing(unseen)}, so the model has no such parameter.")
        self.order = fit._space.order if self.terms else ()
        self.reml, self.is_least_squares, self.covariance_df = fit.reml, is_least_squares, fit._uncertainty.scale_df
        self.maker = "lm" if is_least_squares else fit.maker
        self.design_and_source = likelihood.on_rows(GivenRows(), Options(progress=False, count=_LARGE_JOB))
        self.search_as(likelihood.task(self.design_and_source[0]), *likelihood.start())

    def data(self, arrays: Arrays, y: Array) -> tuple[Any, Units]:
        weighted = (y - arrays.offset) * jnp.sqrt(arrays.weights)
        return arrays.source.data(arrays.design, jnp.pad(weighted, ((0, 0), (0, padded_rows(y.shape[1]) - y.shape[1]))))

    def _taken_out(self, arrays: Arrays, is_restricted: bool) -> tuple[int, Array]:
        """A likelihood's df, and the log-determinant that the weights and the basis took out of the criterion."""
        df = len(arrays.weights) - is_restricted * self.basis.rank
        return df, is_restricted * self.basis.logdet - jnp.log(arrays.weights).sum()

    def estimates(
        self, arrays: Arrays, x: Array, value: Array, extras: Any, data: Any, notes: Any
    ) -> tuple[Array, ...]:
        rank, to_coef, (df, logdet) = self.basis.rank, self.basis.to_coef, self._taken_out(arrays, self.reml)
        units = Units(notes.origin[:rank], notes.scale)
        effects, sigma, loglik = restore(value, extras.beta[:rank], extras.rss, units, df, logdet)
        if self.is_least_squares:  # as in R, σ is REML's and the likelihood is not
            rows, logdet = self._taken_out(arrays, is_restricted=False)
            loglik = -deviance(df * sigma**2, logdet, rows) / 2
        varcomp = components_at(self.terms, x, sigma) if self.terms else []
        if self.errors:
            varcomp += list(self.errors.values(x[len(varcomp) :].T).T)
        unscaled = jnp.einsum("ij,jkb,ik->ib", to_coef, extras.unscaled[:rank, :rank], to_coef)
        is_kept = self.basis.kept[:, None]
        se = sigma * jnp.sqrt(jnp.where(is_kept, unscaled, 1) * df / self.covariance_df)
        is_exact = ~(units.scale > _EXACT * jnp.sqrt((units.origin**2).sum(0) / df))
        coef, se = (jnp.where(is_kept, each, jnp.nan) for each in (to_coef @ effects, se))
        return coef, jnp.stack([*varcomp, sigma]), se, jnp.where(is_exact, jnp.nan, loglik)

    def _taking_entries(self, design: Any, is_restricted: bool) -> Any:
        """The design for that likelihood, whose first parameters are all entries of each Λ."""

        def rescored(node: Any) -> Any:
            return node._replace(restricted=1.0 * is_restricted) if isinstance(node, Scoring) else node

        design = jax.tree.map(rescored, design, is_leaf=lambda node: isinstance(node, Scoring))
        if self.terms is None:
            return design
        patterns = self.terms.entry_patterns(self.order)
        if isinstance(design, MixedDesign):
            return replace(design, patterns=patterns)
        return replace(design, crossing=design.crossing.with_patterns(patterns))

    def loglik(self, arrays: Arrays, y: Array, coef: Array | None, varcomp: Array) -> Array:
        rank, sigma, x = self.basis.rank, jnp.sqrt(self.own_values(varcomp)[0]), self.errors_of(varcomp)
        x = jnp.append(entries_from(self.terms, varcomp, sigma), x) if self.terms else x
        design = self._taking_entries(arrays.design, coef is None)

        def by_products(x: Array, y: Array) -> Any:
            data, units = self.data(arrays, y[None])
            return jax.tree.map(lambda leaf: leaf[..., 0], (self.criterion(x[:, None], design, data)[1], units))

        best, units = in_both_modes(by_products, x, y)
        rss = best.rss * units.scale**2
        if coef is not None and rank:
            miss = self.basis.r @ self.known(coef) - (units.origin + units.scale * best.beta)[:rank]
            rss = rss + miss @ invert(best.unscaled[:rank, :rank])[0] @ miss
        df, logdet = self._taken_out(arrays, coef is None)
        return -deviance(rss, best.logdet + logdet, df, sigma**2) / 2
