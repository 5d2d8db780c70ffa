"""Refit by optimisation, in three passes: most lanes quickly, the stragglers repacked, the rest one by one."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from ..kernels._replicates import Refits, Start, refit_iteratively, source_data
from ..models._likelihood import LikelihoodFit, restore_loglik
from ..models._optimum import LIGHT_WORK, Optimum
from ..runtime._batches import Batched
from ..runtime._compile import call
from ._engine import FAILED, Job, Options, Outcome

_ITERATIONS = 60
_STRAGGLER_SHARE = 8
_DISTINCT_OPTIMA = 1e-7
Components = Callable[[Refits, np.ndarray], tuple[np.ndarray, np.ndarray]]


def start_at(x: np.ndarray, inverse_hessian: np.ndarray, size: float, options: Options) -> Start:
    """Begin at `x`, with limits that suit the precision. `size` is about the count of rows."""
    tolerance, noise = (1e-4, 4e-6) if options.dtype == "float32" else (1e-10, 1e-13)
    iterations = np.int32(_ITERATIONS * (1 + len(x) // 3))
    return Start(x, inverse_hessian, np.float64(tolerance), np.float64(noise * (size + 100)), iterations)


def in_two_passes(batched: Batched, items: Any) -> Any:
    """A batched loop waits for its slowest lane. So leave a few behind, then run those together."""
    count = len(jax.tree.leaves(items)[0])
    left_behind = batched.lanes // _STRAGGLER_SHARE if count > 3 * batched.chunk else 0
    results = batched((items, np.full(count, left_behind, np.int32)))
    unfinished = np.flatnonzero(~results.done)
    if left_behind and len(unfinished):
        again = batched((jax.tree.map(lambda leaf: leaf[unfinished], items), np.zeros(len(unfinished), np.int32)))
        overwrite(results, unfinished, again)
    return results


def overwrite(results: Any, positions: Any, replacements: Any) -> None:
    """Put some items' results in place."""
    for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(replacements), strict=True):
        whole[positions] = part


def _as_refits(optimum: Optimum, fit: Any, scale: np.ndarray, to_coef: np.ndarray) -> Refits:
    """One optimum as a batch of one."""
    beta, unscaled, rss, _ = optimum.estimates
    fields = np.ravel(fit) + scale * beta, np.einsum("pi,ij,pj->p", to_coef, unscaled, to_coef), rss, scale[0]
    return Refits(*(np.asarray(field)[None] for field in (*fields, optimum.x, optimum.value, optimum.converged)))


def iterative_job(
    fit: LikelihoodFit,
    source: Any,
    start: Start,
    components: Components,
    solve: Callable[..., tuple[Components, Optimum]],
    work: float,
    options: Options,
    base: Any,
    unit: float = 1.0,
    other_starts: Sequence[Start] = (),
) -> Job:
    """Refit to the source's responses, which are in units of `unit` and lack the effects `base`.

    `components` gives the variance parameters of refits, and which are singular. `solve` is the sturdy
    optimiser, on one item's data.
    """
    basis, df = fit._basis, fit._likelihood_df
    to_coef = np.where(basis.kept[:, None], basis.to_coef, np.nan)
    wide = np.pad(basis.to_coef, ((0, 0), (0, int(not fit.rank))))  # with no fixed effects, one column is padding
    at_unit_scale = restore_loglik(0.0, 1.0, basis, fit._design.weights, fit.reml)
    batched = options.batched(refit_iteratively, (source, start, wide), work)
    others = [options.batched(refit_iteratively, (source, other, wide), work) for other in other_starts]

    def outcome(components: Components, refits: Refits) -> Outcome:
        scale = unit * refits.scale
        sigma = scale * np.sqrt(refits.rss / df)
        coef = np.einsum("br,pr->bp", base + unit * refits.effects[:, : fit.rank], to_coef)
        variances, singular = components(refits, sigma)
        se = np.sqrt(refits.unscaled * (df / fit._uncertainty.scale_df)) * sigma[:, None]
        status = np.where(refits.done, singular, FAILED).astype(np.int8)
        return Outcome(
            np.column_stack([coef, variances, sigma]), se, at_unit_scale - refits.value / 2 - df * np.log(scale), status
        )

    def rescue(item: np.ndarray) -> Outcome:
        data, taken_out, scale = call(source_data, source, item, quick=work < LIGHT_WORK)
        own_components, optimum = solve(*data)
        return outcome(own_components, _as_refits(optimum, taken_out, scale, wide))

    def run(items: np.ndarray) -> Outcome:
        refits = in_two_passes(batched, items)
        for other in (in_two_passes(each, items) for each in others):
            lower = other.value < refits.value - _DISTINCT_OPTIMA - start.tolerance
            overwrite(refits, lower, jax.tree.map(lambda leaf, lower=lower: leaf[lower], other))
        refits = jax.tree.map(lambda a: a.astype(float, copy=False) if a.dtype.kind == "f" else a, refits)
        with np.errstate(all="ignore"):
            result = outcome(components, refits)
            # A response that the fixed effects fit exactly leaves only rounding, and has no optimum to look for.
            size = np.sqrt(np.einsum("br,br->b", refits.effects, refits.effects) / fit.nobs)
            exact = refits.scale <= 100 * np.finfo(options.dtype).eps * np.nan_to_num(size)
            result.status[exact] = FAILED
            for position in np.flatnonzero(~refits.done & ~exact)[:, None]:
                overwrite(result, position, rescue(items[position]))
        for field in (result.values, result.se, result.loglik):
            field[result.status == FAILED] = np.nan
        return result

    return Job(run, batched)
