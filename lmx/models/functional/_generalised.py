"""Responses of any family: `glm` and `glmer`."""

from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np

from ..._errors import LmxError
from ...kernels.algebra._arrays import in_both_modes
from ...kernels.algebra._stacks import identity_like, invert
from ...kernels.algebra._types import Array, Float
from ...kernels.laplace._criterion import LaplaceDesign, expected_information
from ...kernels.laplace._own_parameters import Coordinates
from ...kernels.optimise._bfgs import Search, resumed
from ...kernels.optimise._lanes import second_derivatives
from ...kernels.sampling._rows import GivenRows
from ..families._own_values import reported
from ..generalised._coordinates import ORIGIN
from ._components import components_at, entries_from
from ._form import Arrays, Form

_UNBOUNDED = 1e5  # a coefficient's variance, in units where it began near one: its search has no end
_JITTER = 1e-10  # on the Hessian's diagonal, which can vanish for a variance on its boundary


class GeneralisedForm(Form):
    """Any model that is a `LaplaceProblem`."""

    def __init__(self, fit: Any, is_fitted: bool) -> None:
        super().__init__(fit)
        # As in a bootstrap, a fitted model's searches stay with the optimum that it chose.
        problem = fit._search_point[0] if is_fitted or not fit._design.groupings else fit._problem
        start, inverse_hessian = fit._start()
        if not len(start):
            raise LmxError(f"'{fit.formula}' has no parameter.")
        self.terms, self.order = problem.parameters if problem.covariances else None, problem.order
        self.centre, self.to_effects = problem.centre, problem.to_effects
        self.first_effect, self.by_deviance = problem.first_effect, problem.by_deviance
        self.exact_modes = problem.tolerance(order=2)
        self.design_and_source = problem.kernel_design(is_batch=True, order=1), problem.source(GivenRows())
        self.search_as(problem.task(self.design_and_source[0]), start, inverse_hessian)
        self.boundary_sets[problem.squares, problem.squares] = True

    def _shares(self, arrays: Arrays, y: Array) -> Array:
        """The responses on the scale of the mean; NaN beyond the family's limits."""
        shares, (low, high) = y / arrays.trials, self.family.limits
        return jnp.where((low <= shares) & (shares <= high), shares, jnp.nan)

    def data(self, arrays: Arrays, y: Array) -> tuple[Any, Array]:
        return arrays.source.data(arrays.design, self._shares(arrays, y))

    def differentiable(self, design: LaplaceDesign, order: int) -> LaplaceDesign:
        return replace(design, order=order, tolerance=self.exact_modes)

    def is_optimum(self, search: Search) -> Array:
        variances = jnp.einsum("iib->ib", search.inverse_hessian)[self.first_effect :]
        return search.done & (variances < _UNBOUNDED).all(0)

    def estimates(
        self, arrays: Arrays, x: Array, value: Array, extras: Any, data: Any, notes: Any
    ) -> tuple[Array, ...]:
        rows, loglik, phi = len(arrays.weights), -value / 2, jnp.ones_like(value)
        varcomp = components_at(self.terms, x, phi) if self.terms else []
        if self.by_deviance:
            phi = extras.pearson / (rows - self.basis.rank)
            loglik = self.family.loglik_of_deviance(jnp.exp(value / rows), notes, arrays.weights)
        own = phi[None] if self.by_deviance else x[:0]
        if arrays.design.coordinates is not None:
            own = arrays.design.coordinates.at(x[len(varcomp) :])
        varcomp += list(reported(own.T, self.powers, self.is_own_kept).T)
        coef = self.basis.to_coef @ (self.centre[:, None] + self.to_effects @ (x[self.first_effect :] - ORIGIN))
        variances = self._variances(arrays, x, resumed(data, extras)) * (phi if self.by_deviance else 1)
        is_kept = self.basis.kept[:, None]
        coef, se = (jnp.where(is_kept, each, jnp.nan) for each in (coef, jnp.sqrt(jnp.where(is_kept, variances, 1))))
        return coef, jnp.stack(varcomp) if varcomp else x[:0], se, loglik

    def _variances(self, arrays: Arrays, x: Array, data: Any) -> Float[Array, "p b"]:
        """The coefficients', at a dispersion of one."""
        if self.terms is None and self.family.is_exponential:
            information = expected_information(x, arrays.design, data)
        else:
            design = self.differentiable(arrays.design, arrays.design.order + 1)
            information = second_derivatives(self.criterion, x, design, data)[1] / 2
        first, to_coef = len(information) - self.basis.rank, self.basis.to_coef @ self.to_effects
        covariance, _ = invert(information + _JITTER * identity_like(information))
        return jnp.einsum("ij,jkb,ik->ib", to_coef, covariance[first:, first:], to_coef)

    def loglik(self, arrays: Arrays, y: Array, coef: Array | None, varcomp: Array) -> Array:
        if coef is None:
            raise LmxError(f"A model of {self.maker}'s has no restricted likelihood. Use loglik.")
        if not self.family.has_likelihood:
            raise LmxError(f"The {self.family.name} family has no likelihood.")
        design, own = self.differentiable(arrays.design, 2), self.own_values(varcomp)
        effects = ORIGIN + np.linalg.inv(self.to_effects) @ (self.basis.r @ self.known(coef) - self.centre)
        if self.by_deviance:
            return self._with_precisions(arrays, y, effects, own[0])
        parameters = [entries_from(self.terms, varcomp, jnp.ones(()))] if self.terms else []
        if self.terms and design.crossing is not None:
            design = replace(design, crossing=design.crossing.with_patterns(self.terms.entry_patterns(self.order)))
        if design.coordinates is not None:  # the criterion then takes the values themselves
            same, never = np.eye(len(own)), np.zeros(len(own), bool)
            design = replace(design, coordinates=Coordinates(np.zeros(len(own)), same, never, never, same))
            parameters.append(own)

        def criterion(x: Array, y: Array) -> Array:
            return self.criterion(x[:, None], design, self.data(arrays, y[None])[0])[0][0]

        return -in_both_modes(criterion, jnp.concatenate([*parameters, effects]), y) / 2

    def _with_precisions(self, arrays: Arrays, y: Array, effects: Array, phi: Array) -> Array:
        """That of a `glm` with a dispersion, which each row's weight divides."""
        design, family = arrays.design, self.family
        eta = design.base + (design.fixed @ effects).reshape(design.base.shape)
        placed, is_real = self._shares(arrays, y)[arrays.source.row][..., None], design.weights > 0
        own = phi / jnp.where(is_real, design.weights, 1)
        logs = family.kernel(placed, eta, own) + family.normaliser(placed, own) + family.constant(placed, None)
        return jnp.where(is_real, logs, 0).sum()
