"""Traces of projections, from sparse cross-products: tr(C'PC) for each column of C, with nothing n × n."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ..runtime._memory import require_memory


def _whitening(gram: sparse.csr_array, lengths: np.ndarray) -> sparse.csr_array:
    """T with T gram T' = I on the range of `gram`. Columns that never meet are factored apart, by size in batches."""
    _, piece = sparse.csgraph.connected_components(gram, directed=False)
    sizes, order = np.bincount(piece), np.argsort(piece, kind="stable")
    require_memory(
        6.0 * (sizes @ sizes.astype(float)), f"A crossing of {sizes.max():,} random levels", "Use lmer instead."
    )
    parts = []
    for size in np.unique(sizes):
        members = order[sizes[piece[order]] == size].reshape(-1, size)
        entries = sparse.coo_array(gram[members.ravel()][:, members.ravel()])
        blocks = np.zeros((len(members), size, size))
        blocks[entries.row // size, entries.row % size, entries.col % size] = entries.data
        values, vectors = np.linalg.eigh(blocks)
        block, direction = np.nonzero(values > 1e-9 * lengths[members].max(1, keepdims=True))
        rows = vectors[block, :, direction] / np.sqrt(values[block, direction, None])
        layout = rows.ravel(), members[block].ravel(), np.arange(len(rows) + 1) * size
        parts.append(sparse.csr_array(layout, shape=(len(rows), len(lengths))))
    return sparse.vstack(parts, format="csr")


def projected_squares(spans: Sequence[sparse.csr_array], targets: sparse.csr_array) -> tuple[int, np.ndarray]:
    """The rank of the spans together, and the squared length of each target's projection onto them.

    Put the spans with most columns first: those are block diagonal, and what they leave is small.
    """
    basis = sparse.hstack(spans, format="csr")
    products = (basis.T @ sparse.hstack([basis, targets], format="csr")).tocsr()
    lengths, rank, squares = products.diagonal(), 0, np.zeros(targets.shape[1])
    for size in (span.shape[1] for span in spans):
        white = _whitening(products[:size, :size], lengths[:size]) @ products[:size, size:]
        left = len(lengths) - size
        rank, squares = rank + white.shape[0], squares + white.multiply(white).sum(axis=0)[left:]
        products, lengths = (products[size:, size:] - white[:, :left].T @ white).tocsr(), lengths[size:]
    return rank, squares
