"""List the pairs of shared columns that meet in each group, for a crossing in which few do."""

import numpy as np
from scipy import sparse

from ....kernels.algebra._arrays import sum_by_index
from ....kernels.mixed._tail import SparseTail
from ....runtime._sizes import bucket

_RUNS_IN_A_GROUP = 16  # about; shorter runs waste less on the last of each group
_LONGEST_RUN = 64


def cell_type(columns: int) -> type:
    """The integers that can number the cells of a square of this side."""
    return np.int32 if columns < 2**15 else np.int64


def sparse_tail(between: sparse.sparray, k: int, groups: int) -> SparseTail:
    """From Q' times the shared columns, `[k × groups, columns]`."""
    columns = between.shape[1]
    group, column, values = _entries_by_group(between, k, groups)
    # Each entry pairs with itself and with the later entries of its group.
    partners = np.searchsorted(group, group, side="right") - np.arange(len(group))
    own_pair = np.cumsum(partners) - partners
    second = np.arange(partners.sum()) - np.repeat(own_pair - np.arange(len(group)), partners)

    products = np.repeat(values, partners, axis=1)[:, None] * values[None, :, second]
    products[..., own_pair] /= 2
    cells = np.repeat(column.astype(cell_type(columns)) * columns, partners) + column[second]
    entries = np.bincount(group, minlength=groups)
    return SparseTail(group, column, values, *_in_runs(entries * (entries + 1) // 2, cells, products))


def with_pairs_pooled(tail: SparseTail, root: np.ndarray, columns: int) -> SparseTail:
    """Groups with equal `root` have equal weights, so the first of them can hold the sum of their pairs."""
    k, _, groups = root.shape
    _, first, kind = np.unique(np.round(root.reshape(-1, groups), 12), return_index=True, return_inverse=True, axis=1)
    is_real = tail.pair_values.any((0, 1))
    keys = first[kind][tail.run_group, None] * columns**2 + tail.pair_cell
    distinct, position = np.unique(keys[is_real], return_inverse=True)
    products = sum_by_index(tail.pair_values[..., is_real].reshape(k * k, -1).T, position, len(distinct))
    group, cells = np.divmod(distinct, columns**2)
    pairs = np.bincount(group, minlength=groups)
    runs = _in_runs(pairs, cells.astype(cell_type(columns)), products.T.reshape(k, k, -1))
    return SparseTail(tail.group, tail.column, tail.values, *runs)


def _in_runs(pairs: np.ndarray, cells: np.ndarray, products: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each group's count of `pairs` fills whole runs, and the last of them is filled up with zeros."""
    k, usual = len(products), len(cells) // max(int(np.count_nonzero(pairs)), 1)
    length = int(np.clip(bucket(usual) // _RUNS_IN_A_GROUP, 1, _LONGEST_RUN))
    runs = -(-pairs // length)
    unused = length * runs - pairs
    place = np.arange(len(cells)) + np.repeat(np.cumsum(unused) - unused, pairs)

    placed_cells, placed = np.zeros(runs.sum() * length, cells.dtype), np.zeros((k, k, runs.sum() * length))
    placed_cells[place], placed[..., place] = cells, products
    run_group = np.repeat(np.arange(len(pairs), dtype=np.int32), runs)
    return run_group, placed_cells.reshape(-1, length), placed.reshape(k, k, -1, length)


def _entries_by_group(between: sparse.sparray, k: int, groups: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The group, column and k values of each entry, sorted by group and column."""
    entries, columns = sparse.coo_array(between), between.shape[1]
    coordinate, group = np.divmod(entries.row, groups)
    cells, position = np.unique(group.astype(np.int64) * columns + entries.col, return_inverse=True)
    values = np.zeros((k, len(cells)))
    values[coordinate, position] = entries.data
    group, column = np.divmod(cells, columns)
    return group.astype(np.int32), column.astype(np.int32), values
