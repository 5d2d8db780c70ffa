"""Refit a mixed model without some of its rows, for a batch of such subsets at once."""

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


class SubsetFit(NamedTuple):
    """A fit in which the rows left out have weight zero."""

    design: Design
    kept: np.ndarray
    regression: Regression
    parameters: Parameters
    x: np.ndarray
    coef: np.ndarray
    sigma: float
    converged: bool


def _each_design(x: Any, design: Any, response: Any) -> Any:
    def one(x: Any, design: Any, response: Any) -> Any:
        return jax.tree.map(lambda leaf: leaf[..., 0], mixed_criterion(x[:, None], design, response))

    return jax.vmap(one, in_axes=(1, 0, 0), out_axes=-1)(x, design, response)


def _optimise(start: Any, items: Any) -> Any:
    search, estimates = start.search(_each_design, len(items[1].squares), 0, *items)
    return search.x.T, estimates.beta.T, estimates.rss, search.done


def refit_subsets(
    fit: MixedFit, folds: Folds, relearn: bool, use: Callable[[SubsetFit], Any], options: Options
) -> list[Any]:
    """`use` of the fit without each split's rows. `relearn` takes knots and scales from the remaining rows."""
    start = start_at(*first_point(fit), fit.nobs, options)

    def prepare(split: int) -> tuple[Any, ...]:
        kept = ~folds.held_out(split)
        design = fit._design.trained_on(kept) if relearn else fit._design
        weights = design.weights * kept
        regression = regress(design.x, design.y - design.offset, weights, design.formula.fixed.intercept)
        if regression.basis.rank >= kept.sum():
            raise LmxError(f"With {np.sum(~kept)} rows left out, the other {kept.sum()} cannot fit '{design.text}'.")
        fixed = regression.basis.coordinates(design.x) * np.sqrt(weights)[:, None]
        reduced = reduce_design(
            design.groupings, fixed, weights, fit._plan, fit._parameters, fit.reml, width=max(design.x.shape[1], 1)
        )
        response, correction, scale = reduce_response(
            (regression.residuals * np.sqrt(weights))[:, None], reduced.projection, reduced.k
        )
        return (reduced.design, response), design, kept, regression, correction[:, 0], scale[0]

    def solve(splits: np.ndarray) -> list[Any]:
        prepared, results = [prepare(split) for split in splits], []
        found = across_devices(_optimise, start, stack_padded([item[0] for item in prepared]), options.devices)
        for (data, design, kept, regression, correction, scale), x, beta, rss, done in zip(
            prepared, *found, strict=True
        ):
            parameters, basis = fit._parameters, regression.basis
            if not done:
                parameters, optimum = solve_mixed(data[0], data[1], fit._plan, parameters, start.x)
                x, beta, rss, done = optimum.x, optimum.estimates.beta, optimum.estimates.rss, optimum.converged
            coef = regression.coef + basis.to_coef @ (correction + scale * beta)[: basis.rank]
            sigma = scale * np.sqrt(rss / data[0].scoring.df)
            results.append(
                use(SubsetFit(design, kept, regression, parameters, parameters.snapped(x), coef, sigma, bool(done)))
            )
        return results

    doubles = 4 * work_of(fit._reduced().design) + 4.0 * fit.nobs * (fit.rank + 2)
    return in_batches(solve, np.arange(folds.splits), doubles, options)


def mixed_held_out(fit: MixedFit, folds: Folds, options: Options) -> list[HeldOut]:
    """The out-of-fold predictions, with the group effects that the training rows give."""
    shapes = [(grouping.count, grouping.z.shape[1]) for grouping in fit._design.groupings]

    def predict(subset: SubsetFit) -> HeldOut:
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

    return refit_subsets(fit, folds, True, predict, options)
