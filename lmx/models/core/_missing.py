"""Given responses of a model with normal errors: their missing values, and which way each must be refitted."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

_UNINFORMED = 1e-10  # an eigenvalue of Q'Q over the rows that count
_BLOCK_DOUBLES = 2**21


class Solved(NamedTuple):
    """Least-squares refits, one along the first axis."""

    changes: np.ndarray  # of the effects
    unscaled: np.ndarray  # their covariance over σ²
    unseen: np.ndarray  # the projection onto the directions that no row informs
    rank: np.ndarray


def solve_normal_equations(gram: np.ndarray, cross: np.ndarray) -> Solved:
    """For columns that are orthonormal over all rows, so that squaring them costs no digits that matter."""
    values, axes = np.linalg.eigh(gram)
    is_informed = values > _UNINFORMED
    unscaled = (axes * (is_informed / np.where(is_informed, values, 1))[:, None]) @ axes.mT
    unseen = (axes * ~is_informed[:, None]) @ axes.mT
    return Solved((unscaled @ cross[..., None])[..., 0], unscaled, unseen, is_informed.sum(1))


def _grams(q: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    rank = q.shape[1]
    gram = np.zeros((len(is_kept), rank, rank))
    for rows in np.array_split(np.arange(len(q)), len(q) * rank**2 // _BLOCK_DOUBLES + 1):
        gram += np.tensordot(1.0 * is_kept[:, rows], q[rows, :, None] * q[rows, None], 1)
    return gram


def keeps_rank(q: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Whether orthonormal columns stay independent on each set of rows `[b, n]`."""
    return np.all(np.linalg.eigvalsh(_grams(q, is_kept)) > _UNINFORMED, axis=1)


class Filled(NamedTuple):
    """Weighted responses `[b, n]`, whose missing values hold their own least-squares fit, and so have no residual."""

    y: np.ndarray
    is_kept: np.ndarray
    solved: Solved
    rss: np.ndarray


def filled(q: np.ndarray, y: np.ndarray) -> Filled:
    """From the orthonormal X, and responses with NaN where missing. One with an infinity keeps no row."""
    is_kept = ~np.isnan(y) & ~np.isinf(y).any(1, keepdims=True)
    y = np.where(is_kept, y, 0)
    solved = solve_normal_equations(_grams(q, is_kept), y @ q)
    fitted = solved.changes @ q.T
    y = np.where(is_kept, y, fitted)
    return Filled(y, is_kept, solved, np.sum((y - fitted) ** 2, axis=1))


def by_route(ways: Sequence[Callable[[np.ndarray], Any]], route: np.ndarray) -> Any:
    """Each way's results for the positions whose `route` is its number, put back in order."""
    positions = [np.flatnonzero(route == number) for number in range(len(ways))]
    results = [way(own) for way, own in zip(ways, positions, strict=True) if len(own)]
    if len(results) == 1:
        return results[0]
    back = np.argsort(np.concatenate(positions))
    return jax.tree.map(lambda *pieces: np.concatenate(pieces)[back], *results)
