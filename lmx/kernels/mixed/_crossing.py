"""Z, for models whose rows have new weights at every step: products with it, and the factor of I + Λ'Z'WZΛ.

Rows lie in r *runs* of l, each within one group of the first factor, so that most sums are plain ones along
an axis. The spherical effects u `[q, b]` run through the factors, an effect at a time. This runs on NumPy too.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from ..algebra._arrays import namespace
from ..algebra._index import Index
from ..algebra._stacks import identity_like, matmul, matvec, transpose
from ..algebra._types import Array, Float
from . import _fronts
from ._factor import Curve, factor_root
from ._fronts import Eliminated, Stage


class GroupingFactor(NamedTuple):
    """One grouping factor."""

    z: Float[Array, "k l r 1"]
    groups: Index
    pattern: Float[Array, "k k d"]  # Λ is this times the parameters
    reach: Float[Array, "k g 1"]  # the largest size of z in each group
    curves: tuple[Curve, ...] = ()  # what is added to that linear Λ


class Crossing(NamedTuple):
    """The maps are None where they would change nothing."""

    factors: tuple[GroupingFactor, ...]
    meetings: tuple[Index, ...]  # for each pair of factors, the pair of groups that each row is in
    stages: tuple[Stage, ...]
    cells: Index | None  # the entry of the factors' blocks and the meetings' that is in each cell
    blank: Float[Array, "cells 1"] | None  # the cells without them: zero, but for a 1 in a pivot that only pads
    order: Index | None  # the effect behind each unknown of the stages
    places: Index | None  # the reverse

    @property
    def size(self) -> int:
        """q."""
        return sum(len(factor.z) * factor.groups.count for factor in self.factors)

    def roots(self, x: Float[Array, "d b"]) -> list[Float[Array, "k k 1 b"]]:
        """Each factor's Λ."""
        return [factor_root(factor.pattern, factor.curves, x)[:, :, None] for factor in self.factors]

    def effects(self, roots: list[Array], u: Float[Array, "q b"]) -> list[Float[Array, "k g b"]]:
        """Λu, a factor at a time."""
        effects, start = [], 0
        for factor, root in zip(self.factors, roots, strict=True):
            end = start + len(root) * factor.groups.count
            effects.append(matvec(root, u[start:end].reshape(len(root), factor.groups.count, -1)))
            start = end
        return effects

    def times(self, effects: list[Array]) -> Float[Array, "l r b"]:
        """Z effects."""
        pairs = zip(self.factors, effects, strict=True)
        return sum((factor.z * factor.groups.look_up(own)).sum(0) for factor, own in pairs)

    def transposed_times(self, roots: list[Array], rows: Float[Array, "l r b"]) -> Float[Array, "q b"]:
        """Λ'Z' rows."""
        pairs = zip(self.factors, roots, strict=True)
        parts = [matvec(transpose(root), factor.groups.add_up(factor.z * rows)) for factor, root in pairs]
        return namespace(*parts).concatenate([part.reshape(-1, part.shape[-1]) for part in parts])

    def scaled(self, roots: list[Array], right: Float[Array, "q c b"]) -> Float[Array, "q c b"]:
        """Λ' right."""
        parts, start = [], 0
        for factor, root in zip(self.factors, roots, strict=True):
            end = start + len(root) * factor.groups.count
            part = matvec(transpose(root), right[start:end].reshape(len(root), -1, right.shape[-1]))
            parts.append(part.reshape(end - start, right.shape[1], -1))
            start = end
        return namespace(*parts).concatenate(parts)

    def with_columns(self, z: Sequence[Array]) -> "Crossing":
        """The same pattern, with other values of each factor's z."""
        return self._replace(factors=tuple(f._replace(z=own) for f, own in zip(self.factors, z, strict=True)))

    def with_patterns(self, patterns: Sequence[Array]) -> "Crossing":
        """The same, taking other parameters."""
        return self._replace(
            factors=tuple(f._replace(pattern=own) for f, own in zip(self.factors, patterns, strict=True))
        )

    def without_rows(self) -> "Crossing":
        """All that is needed once the rows are summed."""
        factors = (f._replace(z=f.z[:, :0, :0], groups=Index(None, None, f.groups.count)) for f in self.factors)
        return self._replace(
            factors=tuple(factors), meetings=tuple(Index(None, None, at.count) for at in self.meetings)
        )

    @property
    def variances(self) -> int:
        """The count of its parameters."""
        return self.factors[0].pattern.shape[-1]

    def pairs(self) -> list[tuple[int, int, Index]]:
        """Each factor with itself, then each pair of them."""
        others = zip(itertools.combinations(range(len(self.factors)), 2), self.meetings, strict=True)
        return [(f, f, factor.groups) for f, factor in enumerate(self.factors)] + [(*two, at) for two, at in others]

    def cross_products(self, weights: Float[Array, "l r b"]) -> list[Float[Array, "k k g b"]]:
        """The blocks of Z'WZ, for the `pairs`."""
        z = [factor.z for factor in self.factors]
        return [index.add_up(z[first][:, None] * z[second][None] * weights) for first, second, index in self.pairs()]

    def copies_of_effects(self, copies: Float[Array, "l r b"]) -> Float[Array, "q b"]:
        """From those of the rows, which are the same within a group, and zero in the padding."""
        xp, parts = namespace(copies), []
        for factor in self.factors:
            own = factor.groups.add_up(copies) / xp.maximum(factor.groups.add_up(xp.sign(copies)), 1)
            parts += [own] * len(factor.z)
        return xp.concatenate(parts)

    def factorise(
        self, roots: list[Array], blocks: list[Array], copies: Float[Array, "q b"] | None = None
    ) -> tuple[list[Eliminated], Float[Array, " b"]]:
        """I + Λ'Z'WZΛ from the `cross_products`, and its log-determinant, over any `copies` of whole clusters."""
        entries, counts = [], None if copies is None else self.as_unknowns(copies)
        for (first, second, _), block in zip(self.pairs(), blocks, strict=True):
            block = matmul(transpose(roots[first]), matmul(block, roots[second]))
            block = block + identity_like(block) if first == second else block
            entries.append(block.reshape(-1, block.shape[-1]))
        if self.cells is None:
            return _fronts.factorise(self.stages, entries[0], counts)
        cells = self.blank + _copied(self.cells, namespace(*entries).concatenate(entries))
        return _fronts.factorise(self.stages, cells, counts)

    def as_unknowns(self, right: Float[Array, "q c b"]) -> Array:
        """Right-hand sides in the order of the stages."""
        return right if self.order is None else _copied(self.order, right)

    def solve(self, steps: list[Eliminated], right: Float[Array, "q c b"]) -> Float[Array, "q c b"]:
        """The factorised matrix's inverse times `right`."""
        solution = _fronts.solve(steps, self.as_unknowns(right))
        return solution if self.places is None else _copied(self.places, solution)


def _copied(index: Index, values: Array) -> Array:
    """The values that the index names along their first axis. One past the last is zero."""
    xp, flat = namespace(values), values.reshape(len(values), -1)
    return index.look_up(xp.concatenate([flat, xp.zeros_like(flat[:1])])).reshape(-1, *values.shape[1:])
