"""The random effects of many refits, from their responses and estimates.

A replicate's search never forms them, so they are solved for afterwards, as one block-diagonal system.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ...formula._design import Design
from ...formula._groups import Grouping
from ._terms import parametrise


def conditional_modes(design: Design, y: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Each factor's effects in turn, flattened, for responses `[b, n]` and their estimates."""
    count, width = len(y), design.fixed.width
    roots = parametrise(design.groupings, design.weights).covariance_roots(values[:, width:])
    loadings = _loadings(design.groupings, roots)
    fixed = np.nan_to_num(values[:, :width]) @ design.x.T + design.offset
    u = _solved(loadings, design.weights / values[:, -1:] ** 2, y - fixed)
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
