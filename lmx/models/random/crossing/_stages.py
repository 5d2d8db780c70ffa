"""Turn rounds of elimination into the index arrays of `kernels/mixed/_fronts.py`."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from ....kernels.mixed._fronts import Stage
from ....runtime._sizes import bucket
from ._ordering import Round, shares_border

NOTHING = -1  # pads a list of unknowns
_WIDE_BORDER = 64  # from here, padding goes in finer steps, since a front's cost grows as the square
_WASTED_SHARE = 1 / 3
# Cells of padding, beyond which smaller fronts get a stage of their own. Each stage lengthens the compiling.
# On 150 schools, twice as many would slow a compiled fit by a tenth.
_WORTH_A_STAGE = 2.5e5


class _Fronts(NamedTuple):
    pivots: np.ndarray  # [k, f]
    border: np.ndarray  # [m, f], or [m, 1] if shared


def _listed(matrix: sparse.csr_array, length: int, count: int) -> np.ndarray:
    """Each row's columns, `[length, count]`."""
    sizes, table = np.diff(matrix.indptr), np.full((length, count), NOTHING)
    rows = np.repeat(np.arange(len(sizes)), sizes)
    table[np.arange(matrix.nnz) - matrix.indptr[rows], rows] = matrix.indices
    return table


def _of_like_size(each: Round) -> Iterator[np.ndarray]:
    """The fronts, in sets that waste little when padded to their largest."""
    cells = (np.diff(each.pivots.indptr) + np.diff(each.border.indptr)).astype(float) ** 2
    rest = np.argsort(cells, kind="stable")
    while len(rest):
        savings = np.arange(1, len(rest) + 1) * (cells[rest[-1]] - cells[rest])
        cut = int(np.argmax(savings)) + 1 if savings.max() > max(_WORTH_A_STAGE, _WASTED_SHARE * cells.sum()) else 0
        yield np.sort(rest[cut:])
        rest = rest[:cut]


def _padded_fronts(each: Round) -> Iterator[_Fronts]:
    is_shared = shares_border(each.border)
    for chosen in [np.arange(each.pivots.shape[0])] if is_shared and each.border.nnz else _of_like_size(each):
        pivots, border = each.pivots[chosen], each.border[chosen]
        count = len(chosen) if len(chosen) == each.pivots.shape[0] else bucket(len(chosen), steps=8)
        if is_shared:
            border = sparse.csr_array(np.bincount(border.indices, minlength=border.shape[1])[None] > 0)
        longest = int(np.diff(border.indptr).max())
        width = bucket(longest, steps=4 if longest < _WIDE_BORDER else 16) if longest else 0
        listed = _listed(pivots, int(np.diff(pivots.indptr).max()), count)
        yield _Fronts(listed, _listed(border, width, 1 if is_shared else count))


class Schedule:
    """The stages for a matrix of `size` unknowns, and where each of its entries is kept."""

    def __init__(self, rounds: Iterable[Round], size: int) -> None:
        self.size = size
        fronts = [own for each in rounds for own in _padded_fronts(each)]
        self.order = np.concatenate([*(own.pivots.ravel() for own in fronts), [NOTHING]])
        self.places = np.full(size + 1, len(self.order) - 1)
        self.places[self.order[self.order >= 0]] = np.flatnonzero(self.order >= 0)

        rows, columns = zip(*map(_cells, fronts), strict=True)
        self.row, self.column = (np.concatenate([*parts, [NOTHING]]) for parts in (rows, columns))
        self.is_idle_pivot = np.concatenate([*map(_idle_pivots, fronts), [False]])
        real = np.flatnonzero((self.row >= 0) & (self.column >= 0))
        # Cells count from one here, so that an entry which has none reads as zero.
        entries = self.row[real].astype(np.int32), self.column[real].astype(np.int32)
        self._table = sparse.csr_array((real + 1, entries), shape=(size + 1, size + 1))
        self._table.sort_indices()

        stages, unknowns = [], 0
        for pivots, border in fronts:
            unknowns += pivots.size
            target = self.cell(border[:, None], border[None])
            stages.append(
                Stage((self.places[border] - unknowns).astype(np.int32), target.astype(np.int32), *pivots.shape)
            )
        self.stages = tuple(stages)

    @property
    def spare(self) -> int:
        """The cell that stands for none."""
        return len(self.row) - 1

    def cell(self, row: np.ndarray, column: np.ndarray) -> np.ndarray:
        """Where these entries are kept. Outside a front's pivots, only one of a mirrored pair is."""
        row, column = np.broadcast_arrays(*(np.where(at < 0, self.size, at).astype(np.int32) for at in (row, column)))
        if not row.size:
            return np.zeros(row.shape, int)
        found = self._table[row.ravel(), column.ravel()].reshape(row.shape)
        return np.where(found > 0, found - 1, self.spare)


def _cells(fronts: _Fronts) -> tuple[np.ndarray, np.ndarray]:
    """The row and column of each of a stage's cells."""
    pivots, border = fronts
    blocks = [np.broadcast_arrays(pivots[:, None], columns[None]) for columns in (pivots, border)]
    rows, columns = (np.concatenate([block[side].ravel() for block in blocks]) for side in (0, 1))
    return rows, columns


def _idle_pivots(fronts: _Fronts) -> np.ndarray:
    """The cells on the diagonal that only pad a front, and so must be one."""
    k, count = fronts.pivots.shape
    is_idle = np.eye(k, dtype=bool)[..., None] & (fronts.pivots == NOTHING)
    return np.append(is_idle, np.zeros(k * len(fronts.border) * count, bool))
