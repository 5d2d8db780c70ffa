"""Refit by optimisation, in three passes: most lanes quickly, the stragglers repacked, the rest one by one."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ..kernels._replicates import Refits, Start, refit_iteratively
from ..models._optimum import Optimum
from ..runtime._batches import Batched
from ._engine import FAILED, Job, Options, Outcome

_ITERATIONS = 60
_STRAGGLER_SHARE = 8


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


def as_refits(optimum: Optimum, fit: Any, scale: np.ndarray, to_coef: np.ndarray) -> Refits:
    """One optimum as a batch of one."""
    beta, unscaled, rss, _ = optimum.estimates
    fields = np.ravel(fit) + scale * beta, np.einsum("pi,ij,pj->p", to_coef, unscaled, to_coef), rss, scale[0]
    return Refits(*(np.asarray(field)[None] for field in (*fields, optimum.x, optimum.value, optimum.converged)))


def iterative_job(
    shared: tuple[Any, Start, np.ndarray],
    work: float,
    options: Options,
    outcome: Callable[[Refits], Outcome],
    rescue: Callable[[np.ndarray], Outcome],
    total: int | None = None,
) -> Job:
    """`outcome` puts refits in the data's units. `rescue` refits one item with the sturdy optimiser."""
    batched = options.batched(refit_iteratively, shared, work, total)

    def run(items: np.ndarray) -> Outcome:
        refits = in_two_passes(batched, items)
        with np.errstate(all="ignore"):
            result = outcome(jax.tree.map(lambda a: a.astype(float, copy=False) if a.dtype.kind == "f" else a, refits))
            for position in np.flatnonzero(~refits.done)[:, None]:
                overwrite(result, position, rescue(items[position]))
        for field in (result.values, result.se, result.loglik):
            field[result.status == FAILED] = np.nan
        return result

    return Job(run, batched)
