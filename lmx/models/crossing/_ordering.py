"""Choose what to eliminate in each round, so that little of a sparse matrix fills in."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from ...runtime._sizes import require_memory

_SCATTER_COST = 30  # of a scattered number, in the multiplications of a matrix product


class Round(NamedTuple):
    """Fronts that do not touch each other, as rows of matrices with a column for each unknown."""

    pivots: sparse.csr_array
    border: sparse.csr_array


def indicator(labels: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A row for each distinct label, which marks its columns."""
    distinct, rows = np.unique(labels, return_inverse=True)
    return sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(len(distinct), width))


def shares_border(border: sparse.csr_array) -> bool:
    """Whether one dense border for all these fronts costs less than scattering each one's own."""
    own, union = np.diff(border.indptr).astype(float), np.count_nonzero(np.bincount(border.indices))
    return len(own) * float(union) ** 2 <= _SCATTER_COST * (own @ own) and len(own) * union <= 6 * own.sum()


def elimination_rounds(graph: sparse.csr_array, factor: np.ndarray, group: np.ndarray) -> Iterator[Round]:
    """Whole factors go first, while their groups do not touch. Each unknown has a `factor` and a `group` in it."""
    left = np.ones(len(factor), bool)
    while left.any():
        members, labels = _next_fronts(graph, left, factor, group)
        left[members] = False
        pivots, kept = indicator(labels, members, len(left)), sparse.diags_array(left, dtype=bool, format="csr")
        border = (pivots @ graph @ kept).tocsr()
        border.sort_indices()
        sizes = np.diff(pivots.indptr) + np.diff(border.indptr).astype(float)
        need = min(sizes @ sizes, float(left.sum()) ** 2 + np.diff(pivots.indptr) @ sizes)
        require_memory(16 * need, "The elimination of the crossed factors", "Use fewer crossed levels or effects.")
        yield Round(pivots, border)
        graph = (kept @ graph @ kept + border.T @ border).tocsr()


def _next_fronts(
    graph: sparse.csr_array, left: np.ndarray, factor: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    for candidate in np.unique(factor[left]):
        members = np.flatnonzero(left & (factor == candidate))
        among = graph[members][:, members].tocoo()
        if np.array_equal(group[members[among.row]], group[members[among.col]]):
            return members, group[members]
    members = np.flatnonzero(left)
    _, labels = csgraph.connected_components(graph[members][:, members], directed=False)
    sizes = np.bincount(labels).astype(float)
    # Pieces that are padded to the largest must not cost more than one matrix of them all.
    return members, labels if len(sizes) * sizes.max() ** 3 < sizes.sum() ** 3 / 2 else 0 * labels
