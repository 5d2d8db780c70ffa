"""Refit variants of a mixed model, on fewer rows or with other fixed columns, a batch at once."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy import sparse

from .._errors import LmxError
from ..formula._design import Design
from ..kernels._mixed import mixed_criterion
from ..kernels._rows import reduce_response
from ..models._basis import Regression, regress
from ..models._likelihood import restore_loglik
from ..models.mixed._fit import MixedFit, mixed_columns
from ..models.mixed._henderson import Henderson
from ..models.mixed._parameters import Parameters
from ..models.mixed._reduce import reduce_design, work_of
from ..models.mixed._solve import solve_mixed
from ..runtime._batches import across_devices
from ..runtime._sizes import stack_padded
from ._engine import Options
from ._folds import Folds
from ._held_out import HeldOut, in_batches
from ._iterative import start_at
from ._mixed import first_point


class VariantFit(NamedTuple):
    """A fit in which the rows left out have weight zero."""

    design: Design
    kept: np.ndarray
    regression: Regression
    parameters: Parameters
    x: np.ndarray
    coef: np.ndarray
    sigma: float
    loglik: float
    converged: bool


def _each_design(x: Any, design: Any, response: Any) -> Any:
    def one(x: Any, design: Any, response: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[..., 0], mixed_criterion(x[:, None], design, response))

    return jax.vmap(one, in_axes=(1, 0, 0), out_axes=-1)(x, design, response)


def _optimise(start: Any, items: Any) -> Any:
    search, estimates = start.search(_each_design, len(items[1].squares), 0, *items)
    return search.x.T, estimates.beta.T, estimates.rss, search.value, search.done


def refit_variants(
    fit: MixedFit,
    count: int,
    variant: Callable[[int], tuple[Design, np.ndarray]],
    use: Callable[[VariantFit], Any],
    options: Options,
    width: int = 0,
) -> list[Any]:
    """`use` of the fit to each variant: a design, and the rows it keeps. `width` bounds their ranks, if those grow."""
    start = start_at(*first_point(fit), fit.nobs, options)

    def prepare(number: int) -> tuple[Any, ...]:
        design, kept = variant(number)
        weights = design.weights * kept
        regression = regress(design.x, design.y - design.offset, weights, design.formula.fixed.intercept)
        if regression.basis.rank >= kept.sum():
            raise LmxError(f"With {np.sum(~kept)} rows left out, the other {kept.sum()} cannot fit '{design.text}'.")
        fixed = regression.basis.orthonormal(design.x, weights)
        reduced = reduce_design(
            design.groupings,
            fixed,
            weights,
            fit._plan,
            fit._parameters,
            fit.reml,
            width=width or max(design.x.shape[1], 1),
        )
        response, correction, scale = reduce_response(
            (regression.residuals * np.sqrt(weights))[:, None], reduced.projection, reduced.k
        )
        return (reduced.design, response), design, kept, regression, correction[:, 0], scale[0]

    def solve(splits: np.ndarray) -> list[Any]:
        prepared, results = [prepare(split) for split in splits], []
        found = across_devices(_optimise, start, stack_padded([item[0] for item in prepared]), options.devices)
        for (data, design, kept, regression, correction, scale), x, beta, rss, value, done in zip(
            prepared, *found, strict=True
        ):
            parameters, basis = fit._parameters, regression.basis
            if not done or fit._uneven:
                parameters, optimum = solve_mixed(data[0], data[1], fit._plan, parameters, start.x, fit._uneven)
                x, (beta, _, rss, _), value, done = optimum.x, optimum.estimates, optimum.value, optimum.converged
            coef = regression.coef + basis.to_coef @ (correction + scale * beta)[: basis.rank]
            sigma = scale * np.sqrt(rss / data[0].scoring.df)
            loglik = float(restore_loglik(value, scale, basis, design.weights[kept], fit.reml))
            results.append(
                use(
                    VariantFit(
                        design, kept, regression, parameters, parameters.snapped(x), coef, sigma, loglik, bool(done)
                    )
                )
            )
        return results

    doubles = 4 * work_of(fit._reduced().design) + 4.0 * fit.nobs * (fit.rank + 2)
    return in_batches(solve, np.arange(count), doubles, options)


def mixed_held_out(fit: MixedFit, folds: Folds, splits: np.ndarray, options: Options) -> list[HeldOut]:
    """The out-of-fold predictions, with the group effects that the training rows give."""
    shapes = [(grouping.count, grouping.z.shape[1]) for grouping in fit._design.groupings]

    def predict(subset: VariantFit) -> HeldOut:
        design, kept, basis = subset.design, subset.kept, subset.regression.basis
        z, codes = [g.z for g in design.groupings], [g.codes for g in design.groupings]
        roots = subset.parameters.roots(subset.x)
        columns = mixed_columns(fit._plan, fit._parameters.counts, roots, z, codes, basis.coordinates(design.x))
        root_weights, marginal = np.sqrt(design.weights * kept), design.x @ subset.coef + design.offset
        weighted = sparse.diags_array(root_weights) @ columns
        effects = Henderson(weighted, basis.rank, fit._plan, shapes).solve(
            weighted.T @ (root_weights * (design.y - marginal))
        )
        touched = fit._design.unseen_levels(kept) | ~basis.estimable(design.x)
        return HeldOut((marginal + columns @ effects)[~kept, None], int(touched[~kept].sum()), not subset.converged)

    def training(position: int) -> tuple[Design, np.ndarray]:
        kept = ~folds.held_out(splits[position])
        return fit._design.trained_on(kept), kept

    return refit_variants(fit, len(splits), training, predict, options)
