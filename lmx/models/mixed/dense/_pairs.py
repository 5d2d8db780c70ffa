"""List the pairs of shared columns that meet in each group, for a crossing in which few do."""

import numpy as np
from scipy import sparse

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

    # Each group's pairs fill whole runs, and the last of them is filled up with zeros.
    entries = np.bincount(group, minlength=groups)
    pairs = entries * (entries + 1) // 2
    length = int(np.clip(bucket(int(pairs.mean())) // _RUNS_IN_A_GROUP, 1, _LONGEST_RUN))
    runs = -(-pairs // length)
    unused = length * runs - pairs
    place = np.arange(len(second)) + np.repeat(np.cumsum(unused) - unused, pairs)

    products = np.zeros((k, k, runs.sum() * length))
    products[..., place] = np.repeat(values, partners, axis=1)[:, None] * values[None, :, second]
    products[..., place[own_pair]] /= 2
    cell: np.ndarray = np.zeros(runs.sum() * length, cell_type(columns))
    cell[place] = np.repeat(column.astype(cell.dtype) * columns, partners) + column[second]
    run_group = np.repeat(np.arange(groups, dtype=np.int32), runs)
    return SparseTail(group, column, values, run_group, cell.reshape(-1, length), products.reshape(k, k, -1, length))


def _entries_by_group(between: sparse.sparray, k: int, groups: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The group, column and k values of each entry, sorted by group and column."""
    entries, columns = sparse.coo_array(between), between.shape[1]
    coordinate, group = np.divmod(entries.row, groups)
    cells, position = np.unique(group.astype(np.int64) * columns + entries.col, return_inverse=True)
    values = np.zeros((k, len(cells)))
    values[coordinate, position] = entries.data
    group, column = np.divmod(cells, columns)
    return group.astype(np.int32), column.astype(np.int32), values
