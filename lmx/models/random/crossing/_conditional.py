"""The random effects' conditional covariance, from the factorisation that gave the likelihood."""

import itertools
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ....kernels.mixed._crossing import Crossing
from ....kernels.mixed._fronts import selected_inverse
from ._layout import CrossingLayout

_BLOCK_DOUBLES = 2**22


class Conditional:
    """(I + Λ'Z'WZΛ)⁻¹, for whitened roots `[k, k, 1, 1]` and the blocks of Z'WZ. It stays on the host."""

    def __init__(
        self, layout: CrossingLayout, crossing: Crossing, roots: list[np.ndarray], blocks: list[np.ndarray]
    ) -> None:
        self.layout, self.crossing, self.roots = layout, crossing, roots
        self.steps, _ = crossing.factorise(roots, blocks)

    def onto_effects(self, columns: np.ndarray) -> np.ndarray:
        """Λ'Z' columns, for `[n, c]`."""
        placed = (self.layout.placed(column, as_weights=True) for column in columns.T)
        return np.hstack([np.zeros((self.crossing.size, 0)), *(self._onto_effects(each) for each in placed)])

    def _onto_effects(self, placed: np.ndarray) -> np.ndarray:
        return self.crossing.transposed_times(self.roots, placed)

    def solve(self, right: np.ndarray) -> np.ndarray:
        """The inverse times `[q, c]`."""
        return self.crossing.solve(self.steps, right[..., None])[..., 0] if right.size else right

    @cached_property
    def _cells(self) -> np.ndarray:
        return selected_inverse(self.steps)[:, 0]

    def _entries(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Those of the inverse. Groups that never met have no cell, and cost a solve."""
        cells, size = self.layout.cells(rows, columns), self.crossing.size
        values, missing = self._cells[cells], np.flatnonzero(cells == self.layout.spare_cell)
        needed = np.unique(columns[missing])
        for block in np.array_split(needed, len(needed) * size // _BLOCK_DOUBLES + 1):
            solved = self.solve(1.0 * (np.arange(size)[:, None] == block))
            own = missing[np.isin(columns[missing], block)]
            values[own] = solved[rows[own], np.searchsorted(block, columns[own])]
        return values

    def loadings(self, z: Sequence[np.ndarray], codes: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """The unknowns and their weights `[terms, n]` in rows of whitened `z`, given in the formula's order."""
        unknowns, weights = [], []
        for position, (factor, root) in enumerate(zip(self.layout.order, self.roots, strict=True)):
            unknowns.append(self.layout.unknowns(position, np.maximum(codes[factor], 0)))
            weights.append((z[factor] @ root[..., 0, 0]).T * (codes[factor] >= 0))
        return np.concatenate(unknowns), np.concatenate(weights)

    def variance(self, unknowns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """That of each of the `loadings`."""
        total = np.zeros(unknowns.shape[1])
        for first, second in itertools.combinations_with_replacement(range(len(unknowns)), 2):
            product = weights[first] * weights[second] * (1 if first == second else 2)
            used = np.flatnonzero(product)
            total[used] += product[used] * self._entries(unknowns[first, used], unknowns[second, used])
        return total
