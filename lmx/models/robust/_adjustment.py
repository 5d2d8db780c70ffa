"""The CR2 adjustment of Bell and McCaffrey, with the pseudo-inverse of Pustejovsky and Tipton.

With V = SS, and G the covariance that V gives a cluster's residuals, those are multiplied by A = S (S G S)^−½ S.
Only A U is needed, where U = WX. G differs from V by a matrix of low rank, so A U lies in the span of U, X, VU,
VX, V²U, .... That span closes at once for a linear model, and after one step for a mixed one. Otherwise it
grows until A U settles. So a large cluster gets no matrix the square of its size.
"""

from collections.abc import Callable

import numpy as np

from ..core._clusters import like_sized, taken
from ..core._marginal import Marginal
from ._independent import inverse_root_times

_NEW_DIRECTION = 1e-9  # the length that is left of a unit vector
_FITTED_EXACTLY = 1e-10  # the share of a direction's variance that its residuals keep
_SETTLED = 1e-10
_FEW_ROWS = 2  # for each column: the span then holds a whole cluster at once


def adjusted_columns(codes: np.ndarray, x: np.ndarray, u: np.ndarray, marginal: Marginal) -> np.ndarray:
    """A U, `[n, p]`, where U'X = I."""
    variance, result, diagonal = u.T @ marginal.covariance_times(u), np.empty_like(u), marginal.variances()
    for _, rows in like_sized(codes):
        is_real, adjusted = rows >= 0, None

        def times_block(block: np.ndarray, rows: np.ndarray = rows, is_real: np.ndarray = is_real) -> np.ndarray:
            if diagonal is not None:
                return diagonal[rows, None] * block
            whole = np.zeros((len(x), block.shape[2]))
            whole[rows[is_real]] = block[is_real]
            return taken(marginal.covariance_times(whole), rows)

        # On 73,000 rows in 200 unequal clusters this takes a twentieth of the time that the span takes to settle.
        if diagonal is not None and rows.shape[1] > _FEW_ROWS * x.shape[1]:
            adjusted = _of_independent_rows(diagonal[rows] * is_real, taken(u, rows), variance)
        if adjusted is None:
            adjusted = _adjusted(taken(x, rows), taken(u, rows), variance, times_block)
        result[rows[is_real]] = adjusted[is_real]
    return result


def _of_independent_rows(variances: np.ndarray, u: np.ndarray, variance: np.ndarray) -> np.ndarray | None:
    root, sd = np.linalg.cholesky(variance), np.sqrt(variances)[..., None]
    found = inverse_root_times(variances, sd * u @ np.linalg.inv(root).T)
    return None if found is None else sd * found @ root.T


def _new_directions(candidates: np.ndarray, basis: np.ndarray) -> np.ndarray:
    """What they add to each cluster's basis: orthonormal columns, and zeros where a cluster gains fewer."""
    lengths = np.linalg.norm(candidates, axis=1, keepdims=True)
    candidates = candidates / np.where(lengths > 0, lengths, 1)
    candidates -= basis @ (basis.mT @ candidates)
    if not np.any(np.linalg.norm(candidates, axis=1) > _NEW_DIRECTION):
        return candidates[..., :0]
    directions, values, _ = np.linalg.svd(candidates, full_matrices=False)
    is_new = values > _NEW_DIRECTION
    directions = (directions * is_new[:, None])[..., is_new.any(0)]
    return directions - basis @ (basis.mT @ directions)


def _adjusted(
    x: np.ndarray, u: np.ndarray, variance: np.ndarray, times_v: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """For a stack of clusters, `[clusters, rows, p]`."""
    basis = _new_directions(u, u[..., :0])
    basis = np.concatenate([basis, _new_directions(x, basis)], axis=2)
    images = newest = times_v(basis)
    before, checked = np.zeros_like(u), 0
    while True:
        directions = _new_directions(newest, basis)
        if not directions.size or basis.shape[2] > 1.5 * checked:
            result = basis @ _in_coordinates(basis.mT @ images, basis.mT @ x, basis.mT @ u, variance)
            checked = basis.shape[2]
            if not directions.size or np.abs(result - before).max() <= _SETTLED * np.abs(result).max():
                return result
            before = result
        newest = times_v(directions)
        basis, images = np.concatenate([basis, directions], axis=2), np.concatenate([images, newest], axis=2)


def _in_coordinates(v: np.ndarray, x: np.ndarray, u: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """A U, from small dense matrices. `variance` is U'VU over all rows."""
    diagonal = np.einsum("cii->ci", v)
    v = v + np.eye(v.shape[1]) * ((diagonal == 0) * np.maximum(diagonal.max(1, keepdims=True), 1e-100))[:, None]
    values, axes = np.linalg.eigh(v)
    root = np.sqrt(values)[..., None]
    x, u = axes.mT @ x / root, axes.mT @ u * root
    # In these units G is the identity, less what the fit takes.
    shares, directions = np.linalg.eigh(np.eye(v.shape[1]) - x @ u.mT - u @ x.mT + x @ variance @ x.mT)
    is_free = shares > _FITTED_EXACTLY
    left, singular_values, _ = np.linalg.svd(values[..., None] * directions * np.sqrt(shares * is_free)[:, None])
    is_kept = np.arange(v.shape[1]) < is_free.sum(1, keepdims=True)
    return axes @ (root * ((left * (is_kept / np.where(is_kept, singular_values, 1))[:, None]) @ (left.mT @ u)))
