"""Choose what to eliminate in each round, so that little of a sparse matrix fills in."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....runtime._memory import require_memory

_SCATTER_COST = 30  # of a scattered number, in the multiplications of a matrix product
_ALWAYS_DENSE = 300  # unknowns
_LEAST_CLUSTER = 32
_LEAST_INSIDE = 0.6
_NEARLY_AS_CLOSE = 0.5
_MOST_BUNDLED = 0.25  # of the unknowns. More than that are worth a stage


class Round(NamedTuple):
    """Fronts that do not touch each other, as rows of matrices with a column for each unknown."""

    pivots: sparse.csr_array
    border: sparse.csr_array


def indicator(labels: np.ndarray, columns: np.ndarray, width: int) -> sparse.csr_array:
    """A row for each distinct label, which marks its columns."""
    distinct, rows = np.unique(labels, return_inverse=True)
    return sparse.csr_array((np.ones(len(rows), np.float32), (rows, columns)), shape=(len(distinct), width))


def shares_border(border: sparse.csr_array) -> bool:
    """Whether one dense border for all these fronts costs less than scattering each one's own."""
    own, union = np.diff(border.indptr).astype(float), np.count_nonzero(np.bincount(border.indices))
    return len(own) * float(union) ** 2 <= _SCATTER_COST * (own @ own) and len(own) * union <= 6 * own.sum()


def elimination_rounds(graph: sparse.csr_array, factor: np.ndarray, group: np.ndarray) -> Iterator[Round]:
    """Whole factors go first, while their groups do not touch. Each unknown has a `factor` and a `group` in it.

    The graph's weights say how closely two unknowns belong together: the count of fronts that joined them.
    """
    left = np.ones(len(factor), bool)
    while left.any():
        members, labels = _next_fronts(graph, left, factor, group)
        left[members] = False
        pivots, kept = indicator(labels, members, len(left)), sparse.diags_array(left, dtype=np.float32, format="csr")
        border = (pivots @ graph @ kept).tocsr()
        border.eliminate_zeros()
        border.sort_indices()
        border.data[:] = 1
        sizes = np.diff(pivots.indptr) + np.diff(border.indptr).astype(float)
        need = min(sizes @ sizes, float(left.sum()) ** 2 + np.diff(pivots.indptr) @ sizes)
        require_memory(16 * need, "The elimination of the crossed factors", "Use fewer crossed levels or effects.")
        yield Round(pivots, border)
        graph = (kept @ graph @ kept + border.T @ border).tocsr()
        graph.eliminate_zeros()


def _next_fronts(
    graph: sparse.csr_array, left: np.ndarray, factor: np.ndarray, group: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    for candidate in np.unique(factor[left]):
        members = np.flatnonzero(left & (factor == candidate))
        among = graph[members][:, members].tocoo()
        if np.array_equal(group[members[among.row]], group[members[among.col]]):
            return members, group[members]
    members = np.flatnonzero(left)
    labels, is_inside = _dissect(graph[members][:, members])
    return members[is_inside], labels[is_inside]


def _dissect(graph: sparse.csr_array) -> tuple[np.ndarray, np.ndarray]:
    """Clusters of unknowns, and which unknowns lie inside theirs, touching no other's inside.

    The clusters grow until most unknowns are inside. If that never happens, all form one dense front.
    """
    size = graph.shape[0]
    labels, limit, edges = np.arange(size), _LEAST_CLUSTER, sparse.triu(graph, 1, format="coo")
    while size > _ALWAYS_DENSE and limit <= size / 3 and edges.nnz < size**2 / 6:
        labels = _merged(graph, labels, limit)
        is_cut = labels[edges.row] != labels[edges.col]
        first, second = edges.row[is_cut], edges.col[is_cut]
        # Of each cut edge, the end in the later cluster waits for the next round. So a cut has one separator.
        is_inside = np.ones(size, bool)
        is_inside[np.where(labels[first] > labels[second], first, second)] = False
        if is_inside.mean() >= _LEAST_INSIDE:
            return _bundled(labels, np.append(first, second)), is_inside
        limit = int(1.5 * limit)
    return np.zeros(size, int), np.ones(size, bool)


def _bundled(labels: np.ndarray, on_a_cut: np.ndarray) -> np.ndarray:
    """Join tiny clusters that touch no other, such as groups that only pad. They would need a stage of their own."""
    sizes = np.bincount(labels)
    is_tiny = sizes <= sizes.max() / 4
    is_tiny[labels[on_a_cut]] = False
    if not 0 < sizes[is_tiny].sum() <= _MOST_BUNDLED * len(labels):
        return labels
    bundles = len(sizes) + np.cumsum(sizes * is_tiny) // (sizes.max() // 2)
    return np.where(is_tiny, bundles, np.arange(len(sizes)))[labels]


def _merged(graph: sparse.csr_array, labels: np.ndarray, limit: int) -> np.ndarray:
    """Join clusters that are about each other's closest, again and again, while they stay within the limit."""
    between, sizes = _contracted(graph, labels), np.bincount(labels)
    while True:
        count = len(sizes)
        row, column = np.repeat(np.arange(count), np.diff(between.indptr)), between.indices
        is_open = (row != column) & (sizes[row] + sizes[column] <= limit)
        if not is_open.any():
            return labels
        row, column = row[is_open], column[is_open]
        # A symmetric jitter breaks ties, so that many pairs choose each other.
        jitter = 1 + 0.05 * np.sin(np.minimum(row, column) * 12.9898 + np.maximum(row, column) * 78.233)
        closeness, best = between.data[is_open] * jitter / (sizes[row] * sizes[column]), np.zeros(count)
        np.maximum.at(best, row, closeness)
        is_near_best = closeness >= _NEARLY_AS_CLOSE * np.maximum(best[row], best[column])
        partner = _matched(row[is_near_best], column[is_near_best], closeness[is_near_best], count)
        distinct, joined = np.unique(np.minimum(partner, np.arange(count)), return_inverse=True)
        if len(distinct) == count:
            return labels
        labels, sizes = joined[labels], np.bincount(joined, sizes)
        between = _contracted(between, joined)


def _contracted(graph: sparse.csr_array, labels: np.ndarray) -> sparse.csr_array:
    """The graph of the clusters, whose edges sum their members'. A product adds them up without sorting."""
    members = indicator(labels, np.arange(len(labels)), len(labels))
    return members @ sparse.csr_array(
        (graph.data, labels[graph.indices], graph.indptr), (len(labels), members.shape[0])
    )


def _matched(row: np.ndarray, column: np.ndarray, closeness: np.ndarray, count: int) -> np.ndarray:
    """Each cluster's partner, or itself. Pairs that choose each other go first, and the rest choose again."""
    partner = own = np.arange(count)
    while len(row):
        best, choice = np.zeros(count), own.copy()
        np.maximum.at(best, row, closeness)
        is_best = closeness == best[row]
        choice[row[is_best]] = column[is_best]
        is_mutual = (choice[choice] == own) & (choice != own)
        if not is_mutual.any():
            break
        partner, is_left = np.where(is_mutual, choice, partner), ~(is_mutual[row] | is_mutual[column])
        row, column, closeness = row[is_left], column[is_left], closeness[is_left]
    return partner
