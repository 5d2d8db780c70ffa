"""Pad a design's sizes up to buckets, with groups and columns that change nothing, so that models share programs."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from ....kernels.linear._gaussian import Units
from ....kernels.mixed._dense import MixedDesign, MixedResponse
from ....kernels.mixed._reduction import Projection
from ....kernels.mixed._sampling import DrawnStatistics, Slots
from ....kernels.mixed._tail import DenseTail, SparseTail, Tail
from ....kernels.sampling._rows import Product
from ....runtime._sizes import bucket, padded, padded_rows
from ...core._drawing import coordinate_form
from ...core._lane import Lane
from ._pairs import cell_type, with_pairs_pooled

_LEAST_PAIRED_COLUMNS = 6
_FEW_GROUPS = 64
_FEW_LEVELS, _MANY_LEVELS = 32, 256  # of a crossed factor
_SMALL_MODEL_GROUPS = 2048


def _crossed_bucket(levels: int) -> int:
    """Their cost grows as the cube, so the steps get finer."""
    return bucket(levels, 8, steps=2 if levels < _FEW_LEVELS else 4 if levels <= _MANY_LEVELS else 16)


def _with_products(tail: DenseTail) -> DenseTail:
    if tail.values.shape[1] < _LEAST_PAIRED_COLUMNS or not tail.shares_products():
        return tail
    return tail.with_products(lambda pairs: bucket(pairs, steps=8))


def fixed_columns(design: MixedDesign) -> int:
    """How many of the shared columns are X's."""
    depth = len(design.parents)
    crossed = zip(design.patterns[depth + 1 :], design.levels[depth:], strict=True)
    return len(design.within) - sum(len(pattern) * levels for pattern, levels in crossed)


@dataclass(frozen=True, eq=False)
class Padding:
    """The sizes to which the design `exact`, and what goes with it, are padded."""

    exact: MixedDesign
    k: int
    groups: int
    levels: tuple[int, ...]
    width: int  # of X
    slots: int  # of the parameters
    is_sweep: bool = False  # whether so many lanes will share the design that it pays to prepare for them

    @classmethod
    def for_fit(cls, design: MixedDesign) -> "Padding":
        """A single fit's time goes to compiling, so its buckets are wide."""
        k, _, groups = design.root.shape
        is_small, depth = groups <= _SMALL_MODEL_GROUPS, len(design.parents)
        levels = [bucket(m, 32) if i < depth and is_small else _crossed_bucket(m) for i, m in enumerate(design.levels)]
        if groups <= _FEW_GROUPS and not levels:
            k = max(k, 2)  # intercepts then share the program of slopes
        # Uncorrelated effects share that of correlated ones.
        slots = sum(size * (size + 1) // 2 for size in (k, *map(len, design.patterns[1:])))
        width = bucket(fixed_columns(design), 8 if is_small else 4, steps=2)
        return cls(design, k, bucket(groups, _FEW_GROUPS, 1 if is_small else 8), tuple(levels), width, slots)

    @classmethod
    def for_batch(cls, design: MixedDesign, is_small_job: bool, width: int = 0) -> "Padding":
        """Every lane pays for the padding, so a large job gets little of it."""
        k, _, groups = design.root.shape
        slots, width = design.patterns[0].shape[-1], max(width, fixed_columns(design))
        if not is_small_job:
            return cls(design, k, bucket(groups, steps=16), design.levels, width, slots, is_sweep=True)
        levels = tuple(map(_crossed_bucket, design.levels))
        return cls(design, k, bucket(groups, 8, steps=2), levels, bucket(width, 4, steps=2), slots)

    def widened_to(self, other: "Padding") -> "Padding":
        """With the other's sizes, if they hold this design, so that both take one program. Else as it is."""
        own, theirs = ([*map(len, each.exact.patterns[1:]), len(each.exact.parents)] for each in (self, other))
        if own != theirs or type(self.exact.tail) is not type(other.exact.tail):
            return self
        needs, capacity = ([each.k, each.groups, each.width, each.slots, *each.levels] for each in (self, other))
        return replace(other, exact=self.exact) if np.all(np.less_equal(needs, capacity)) else self

    @cached_property
    def _places(self) -> tuple[np.ndarray, int]:
        """Where each shared column goes, and the count of all."""
        depth, places, start = len(self.exact.parents), [], 0
        crossed = zip(self.exact.patterns[depth + 1 :], self.exact.levels[depth:], self.levels[depth:], strict=True)
        for pattern, levels, capacity in crossed:
            places.append(start + (capacity * np.arange(len(pattern))[:, None] + np.arange(levels)).ravel())
            start += len(pattern) * capacity
        places.append(start + np.arange(fixed_columns(self.exact)))
        return np.concatenate(places), start + self.width

    def _scattered(self, array: np.ndarray, axis: int) -> np.ndarray:
        """An array with an entry for each shared column along `axis`."""
        places, columns = self._places
        result = np.zeros((*array.shape[:axis], columns, *array.shape[axis + 1 :]))
        result[(slice(None),) * axis + (places,)] = array
        return result

    @cached_property
    def design(self) -> MixedDesign:
        """The padded design."""
        exact, k, groups = self.exact, self.k, self.groups
        sizes = k, *map(len, exact.patterns[1:])
        within = self._scattered(self._scattered(exact.within, 0), 1)
        empty = np.arange(len(within) - self.width + fixed_columns(exact), len(within))
        within[empty, empty] = 1  # so that an empty column of X changes no determinant
        return replace(
            exact,
            patterns=tuple(padded(p, (size, size, self.slots)) for p, size in zip(exact.patterns, sizes, strict=True)),
            root=padded(exact.root, (k, k, groups)),
            count=padded(exact.count, [groups]),
            ancestors=padded(exact.ancestors, (k, exact.ancestors.shape[1], groups)),
            parents=tuple(padded(p, [size]) for p, size in zip(exact.parents, (groups, *self.levels), strict=False)),
            tail=self._tail(exact.tail),
            within=within,
            levels=self.levels,
        )

    def _tail(self, tail: Tail) -> Tail:
        places, columns = self._places
        if isinstance(tail, DenseTail):
            dense = DenseTail(padded(self._scattered(tail.values, 1), (self.k, columns, self.groups)))
            return _with_products(dense) if self.is_sweep else dense
        if self.is_sweep:  # with 200 subjects who each meet 15 of 100 items, a replicate is about 1.5 times as fast
            tail = with_pairs_pooled(tail, self.exact.root, len(places))
        entries, (runs, length) = bucket(len(tail.group), steps=8), tail.pair_cell.shape
        runs, places = bucket(runs, steps=16), places.astype(cell_type(columns))
        row, column = np.divmod(tail.pair_cell, len(places))
        return SparseTail(
            group=padded(tail.group, [entries]),
            column=padded(places[tail.column], [entries]),
            values=padded(tail.values, (self.k, entries)),
            run_group=padded(tail.run_group, [runs]),
            pair_cell=padded(places[row] * columns + places[column], (runs, length)),
            pair_values=padded(tail.pair_values, (self.k, self.k, runs, length)),
        )

    def lane(self, response: MixedResponse, units: Units) -> Lane:
        """The padded design, with one response and its units."""
        return Lane(self.design, *self.response(response, units))

    def response(self, exact: MixedResponse, units: Units) -> tuple[MixedResponse, Units]:
        """The statistics and units of some responses, for the padded design."""
        lanes = len(exact.squares)
        between = padded(exact.between, (self.k, self.groups, lanes))
        units = Units(padded(units.origin, (self.width, lanes)), units.scale)
        return MixedResponse(between, self._scattered(exact.within, 0), exact.squares), units

    def projection(self, exact: Projection) -> Projection:
        """For the kernels, on `padded_rows`."""
        rows = padded_rows(len(exact.fixed))
        fixed = padded(exact.fixed, (rows, self.width))
        return Projection(fixed, self._onto_groups(exact.groups, rows), self._crossed(exact.crossed, rows))

    def _onto_groups(self, exact: Any, rows: int) -> Any:
        if isinstance(exact, Product):
            rotation, sums = exact
            return Product(padded(rotation, (self.groups, sums.shape[0])), coordinate_form(sums, (sums.shape[0], rows)))
        groups = coordinate_form(exact, (self.k * self.groups, rows))
        coordinate, group = np.divmod(groups.rows, len(self.exact.count))
        return replace(groups, rows=coordinate * self.groups + group)

    def _crossed(self, exact: Any, rows: int) -> Any:
        places, columns = self._places
        if isinstance(exact, Product):
            plain, mixing = exact
            mixing = self._scattered(padded(mixing, (len(mixing), len(places))), 1)[:, : columns - self.width]
            return Product(coordinate_form(plain, (rows, len(mixing))), mixing)
        crossed = coordinate_form(exact, (rows, columns - self.width))
        return replace(crossed, columns=places[crossed.columns].astype(np.int32))

    def statistics(self, exact: DrawnStatistics) -> DrawnStatistics:
        """A source that makes the same draws for the padded design."""
        by_group, slots = (self.k, self.groups), exact.slots
        effects = [(len(means), levels) for means, levels in zip(exact.effect_means, self.levels, strict=True)]
        is_widened = self._places[1] > len(self.exact.within)
        directions = self._places[1] if is_widened else len(exact.within_root)
        within_root = padded(self._scattered(exact.within_root, 1), (directions, self._places[1]))
        return exact._replace(
            slots=Slots(
                between=padded(slots.between, by_group),
                within=padded(slots.within, [directions]),
                effects=tuple(map(padded, slots.effects, effects)),
                chi_square=slots.chi_square,
            ),
            mean=padded(exact.mean, by_group),
            between_root=padded(exact.between_root, (self.k, *by_group)),
            normal=padded(exact.normal, by_group),
            chi=padded(exact.chi, by_group),
            effect_means=tuple(map(padded, exact.effect_means, effects)),
            within_root=within_root,
            within_used=padded(exact.within_used, [directions]),
        )
