"""Find the pattern of a model's grouping factors once: the runs of rows, the groups that meet, and the stages."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from ....formula._groups import Grouping
from ....kernels.algebra._index import Index, members_of
from ....kernels.gls._visits import Reordering, shuffle_for
from ....kernels.mixed._crossing import Crossing, GroupingFactor
from ....kernels.mixed._fronts import Stage
from ....runtime._sizes import bucket, padded
from .._terms import RandomTerms
from ._ordering import elimination_rounds
from ._stages import Schedule

_RUN_LENGTHS = (1, 2, 3, 4, 5, 6, 8, 10, 12, 16, 24, 32)
_COST_OF_A_RUN = 1.5  # in rows
_MOST_LISTED = 4  # members for each row, with those that only pad uneven groups
_FEW = 2048  # so few runs or groups cost a single fit less than a compilation does


def _runs(codes: np.ndarray, lengths: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The row in each place `[l, r]`, and which places are real. The others repeat a row of their run."""
    sizes = np.bincount(codes)
    length = min(lengths, key=lambda length: np.sum(-(-sizes // length)) * (length + _COST_OF_A_RUN))
    runs = -(-sizes // length)
    group = np.repeat(np.arange(len(sizes)), runs)
    within = (np.arange(len(group)) - (np.cumsum(runs) - runs)[group]) * length + np.arange(length)[:, None]
    is_real = within < sizes[group]
    return np.argsort(codes, kind="stable")[(np.cumsum(sizes) - sizes)[group] + within * is_real], is_real


def _copying(source: np.ndarray, count: int, most: int) -> Index:
    """Each place copies one of `count` values, or a zero that follows them. None is copied more than `most` times."""
    return Index(source[None].astype(np.int32), members_of(source, source < count, (most, count + 1)), count + 1)


@dataclass(frozen=True, eq=False)
class CrossingLayout:
    """Rows, and factors from the largest down. `is_tight` pads little, as many lanes will pay for it."""

    groupings: Sequence[Grouping]
    rows: int
    is_tight: bool

    @cached_property
    def order(self) -> list[int]:
        """The formula's factors, in the order of the crossing."""
        return sorted(range(len(self.groupings)), key=lambda f: -self.groupings[f].count * self.groupings[f].z.shape[1])

    def _padded_count(self, count: int, is_crossed: bool = False) -> int:
        if self.is_tight or count > _FEW:
            return bucket(count, steps=16)
        if is_crossed:
            return bucket(count, 8, steps=4)
        return bucket(count, 32, steps=1 if self.rows <= 2 * _FEW else 4)

    @cached_property
    def _places(self) -> tuple[np.ndarray, np.ndarray]:
        codes = self.groupings[self.order[0]].codes if self.groupings else np.arange(self.rows)
        row, is_real = _runs(codes, _RUN_LENGTHS if self.is_tight or self.rows > 4 * _FEW else (2, 8))
        shape = len(row), self._padded_count(row.shape[1])
        return padded(row, shape).astype(np.int32), padded(is_real, shape)

    @property
    def row(self) -> np.ndarray:
        """The row of the data in each place, `[l, r]`."""
        return self._places[0]

    def placed(self, values: np.ndarray, as_weights: bool = False) -> np.ndarray:
        """A value for each row, as `[l, r, 1]`. Weights are zero in the padding."""
        row, is_real = self._places
        return (values[row] * is_real if as_weights else values[row])[..., None]

    def _index(self, codes: np.ndarray, count: int) -> Index:
        row, is_real = self._places
        group = codes[row].astype(np.int32)
        if np.all(group == group[:1]):
            group, is_real, runs = group[:1], is_real[:1], np.flatnonzero(is_real[0])
            if self.is_tight and count == row.shape[1] and np.array_equal(group[0, runs], runs):
                return Index(None, None, count)
        # A single fit lists no members, as their count would keep it from sharing a program.
        most = bucket(np.bincount(group[is_real]).max(), steps=4) if self.is_tight else 0
        if 0 < most * count <= _MOST_LISTED * row.size:
            return Index(group, members_of(group.ravel(), is_real.ravel(), (most, count)), count)
        return Index(group, None, count)

    @cached_property
    def shapes(self) -> list[tuple[int, int]]:
        """The effects and the padded groups of each factor of the crossing."""
        ordered = [self.groupings[f] for f in self.order]
        return [(g.z.shape[1], self._padded_count(g.count, position > 0)) for position, g in enumerate(ordered)]

    def unknowns(self, position: int, groups: np.ndarray) -> np.ndarray:
        """Where in u these groups' effects are, `[k, groups]`, for the factor at this position of the crossing."""
        k, count = self.shapes[position]
        return sum(k * count for k, count in self.shapes[:position]) + count * np.arange(k)[:, None] + groups

    def effects(self, roots: Sequence[np.ndarray], u: np.ndarray) -> list[np.ndarray]:
        """Each factor's Λu `[groups, k]`. It and the `roots` are in the formula's order."""
        pairs = enumerate(zip(self.groupings, roots, strict=True))
        return [(root @ u[self.unknowns(self.order.index(f), np.arange(g.count))]).T for f, (g, root) in pairs]

    def shuffle(self, rows: int) -> Reordering:
        """From the data's order, padded to so many rows, to the places."""
        row, is_real = self._places
        place = np.empty(self.rows, int)
        place[row[is_real]] = np.flatnonzero(is_real)
        return shuffle_for(place, row.size, rows)

    @cached_property
    def _meetings(self) -> tuple[list[Index], np.ndarray, np.ndarray]:
        """Each pair of factors' index; and the row and column of every entry of the blocks, −1 in the padding."""
        indices = []
        rows: list[np.ndarray] = []
        columns: list[np.ndarray] = []

        def add_block(first: int, second: int, left: np.ndarray, right: np.ndarray, count: int) -> None:
            block = np.broadcast_arrays(self.unknowns(first, left)[:, None], self.unknowns(second, right)[None])
            for entries, own in zip((rows, columns), block, strict=True):
                entries.append(padded(own + 1, (*own.shape[:2], count)).ravel() - 1)

        for position, (_, count) in enumerate(self.shapes):
            add_block(position, position, np.arange(count), np.arange(count), count)
        for first, second in itertools.combinations(range(len(self.order)), 2):
            left, right = (self.groupings[self.order[position]] for position in (first, second))
            pairs, codes = np.unique(left.codes * right.count + right.codes, return_inverse=True)
            indices.append(self._index(codes, self._padded_count(len(pairs))))
            add_block(first, second, *np.divmod(pairs, right.count), indices[-1].count)
        return indices, np.concatenate(rows), np.concatenate(columns)

    @cached_property
    def schedule(self) -> Schedule:
        """The stages that eliminate I + Λ'Z'WZΛ."""
        _, rows, columns = self._meetings
        factor = np.repeat(np.arange(len(self.shapes)), [k * count for k, count in self.shapes])
        group = np.concatenate([np.tile(np.arange(count), k) for k, count in self.shapes])
        real, size = rows >= 0, len(factor)
        graph = sparse.csr_array((np.ones(real.sum(), np.float32), (rows[real], columns[real])), shape=(size, size))
        return Schedule(elimination_rounds((graph + graph.T).tocsr(), factor, group), size)

    @property
    def spare_cell(self) -> int:
        """The one after all that hold an entry."""
        (k, count), *others = self.shapes
        return self.schedule.spare if others else k * k * count

    def cells(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Those of some pairs of unknowns; the `spare_cell` for groups that never met."""
        (k, count), *others = self.shapes
        if not others:
            return rows // count * k * count + columns
        return np.minimum(self.schedule.cell(rows, columns), self.schedule.cell(columns, rows)).astype(np.int64)

    @cached_property
    def _maps(self) -> tuple[Any, ...]:
        if len(self.shapes) == 1:  # its blocks are the cells as they stand
            (k, count), nowhere = self.shapes[0], np.zeros((0, 1), np.int32)
            return (Stage(nowhere, nowhere[:, :0, None], k, count),), None, None, None, None
        schedule, (_, rows, columns) = self.schedule, self._meetings
        straight, turned = schedule.cell(rows, columns), schedule.cell(columns, rows)
        # A factor's own blocks hold both of a mirrored pair already.
        turned[: sum(k * k * count for k, count in self.shapes)] = schedule.spare
        entry = np.full(schedule.spare + 1, len(rows))
        entry[straight] = entry[turned] = np.arange(len(rows))
        entry[schedule.spare] = len(rows)
        cells, blank = _copying(entry, len(rows), most=2), 1.0 * schedule.is_idle_pivot[:, None]
        order = _copying(schedule.order % (schedule.size + 1), schedule.size, most=1)
        return schedule.stages, cells, blank, order, _copying(schedule.places[:-1], len(schedule.order), most=1)

    def crossing(self, terms: RandomTerms) -> Crossing:
        """With each factor's columns whitened, and the terms' map to its Λ."""
        factors = []
        for f, (k, count) in zip(self.order, self.shapes, strict=True):
            grouping = self.groupings[f]
            z, reach = terms.whitening[f].T @ grouping.z.T, np.zeros((k, count))
            for own, column in zip(reach, z, strict=True):
                np.maximum.at(own, grouping.codes, np.abs(column))
            index = self._index(grouping.codes, count)
            factors.append(
                GroupingFactor(z[:, self.row, None], index, terms.patterns[f], reach[..., None], terms.curves[f])
            )
        return Crossing(tuple(factors), tuple(self._meetings[0]) if len(factors) > 1 else (), *self._maps)
