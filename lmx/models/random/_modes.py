"""The random effects of many refits, from their responses and estimates.

A replicate's search never forms them, so they are solved for afterwards, as one block-diagonal system.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...formula._design import Design
from ...formula._groups import Grouping
from ..families._family import Family
from ._terms import parametrise

_MOST_STEPS = 200
_SETTLED = 1e-9  # a step of the spherical effects


def conditional_modes(design: Design, y: np.ndarray, values: np.ndarray, family: Family | None = None) -> np.ndarray:
    """Each factor's effects in turn, flattened, for responses `[b, n]` and their estimates. NaN if unsettled."""
    count, width = len(y), design.fixed.width
    roots = parametrise(design.groupings, design.weights).covariance_roots(values[:, width:])
    loadings = _loadings(design.groupings, roots)
    fixed = np.nan_to_num(values[:, :width]) @ design.x.T + design.offset
    if family is None:
        u = _solved(loadings, design.weights / values[:, -1:] ** 2, y - fixed)
    else:
        u = _by_scoring(family, loadings, design.weights, y, fixed, values[:, -1:])
    ends = np.cumsum([grouping.count * grouping.z.shape[1] for grouping in design.groupings])
    pairs = zip(np.split(u, ends[:-1], axis=1), roots, strict=True)
    return np.hstack([(own.reshape(count, -1, root.shape[1]) @ root.mT).reshape(count, -1) for own, root in pairs])


def _loadings(groupings: Sequence[Grouping], roots: Sequence[np.ndarray]) -> sparse.csr_array:
    """ZΛ of each refit, along the diagonal."""
    columns, total = [], 0
    for grouping in groupings:
        k = grouping.z.shape[1]
        columns.append(total + k * grouping.codes[:, None].astype(np.int64) + np.arange(k))
        total += k * grouping.count
    entries = np.concatenate([grouping.z @ root for grouping, root in zip(groupings, roots, strict=True)], axis=2)
    count, rows, width = entries.shape
    places = np.hstack(columns) + total * np.arange(count)[:, None, None]
    starts = width * np.arange(count * rows + 1)
    return sparse.csr_array((entries.ravel(), places.ravel(), starts), (count * rows, count * total))


def _solved(loadings: sparse.csr_array, weights: np.ndarray, response: np.ndarray) -> np.ndarray:
    """Penalised least squares for the spherical effects `[b, q]`."""
    weighted = loadings.T * weights.ravel()
    matrix = sparse.csc_array(weighted @ loadings + sparse.eye_array(loadings.shape[1]))
    return spsolve(matrix, weighted @ response.ravel(), "MMD_AT_PLUS_A").reshape(len(response), -1)


def _by_scoring(
    family: Family,
    loadings: sparse.csr_array,
    weights: np.ndarray,
    y: np.ndarray,
    fixed: np.ndarray,
    last: np.ndarray,
) -> np.ndarray:
    """`last` is the final estimate, which is the family's shape or sigma if it has one."""
    phi = 1 / last if family.has_shape else 1.0
    weights = weights / last**2 if family.has_dispersion else weights
    u, moved = np.zeros((len(y), loadings.shape[1] // len(y))), np.zeros_like(y)
    for _ in range(_MOST_STEPS):
        eta = fixed + moved
        working = moved + family.working_residuals(y, eta)
        step = _solved(loadings, weights * family.working_weights(eta, phi), working) - u  # type: ignore[arg-type]
        change = (loadings @ step.ravel()).reshape(y.shape)
        # No row's η moves by more than one, or by more than half the way to the edge of its range.
        reach = np.abs(eta) / 2 if family.edge else 1.0
        share = 1 / np.maximum(np.max(np.abs(change) / reach, axis=1, keepdims=True), 1)
        u, moved = u + share * step, moved + share * change
        if np.all(np.abs(step) < _SETTLED):
            break
    return np.where(np.all(np.abs(step) < 1e3 * _SETTLED, axis=1, keepdims=True), u, np.nan)
