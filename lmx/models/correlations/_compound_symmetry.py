"""One correlation between any two rows of a group."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.gls._correlations import Exchangeable
from ...runtime._sizes import bucket
from ._bound import BoundCorrelation, Lineage, Structure


@dataclass(frozen=True, eq=False)
class CompoundSymmetry(Structure):
    """Any two errors in one group have the same correlation, `rho`, which may be negative.

    Parameters
    ----------
    group : str, list of str or array
        Rows in different groups are independent.
    """

    group: Any

    def _bind(self, design: Design, groups: np.ndarray, residuals: np.ndarray) -> BoundCorrelation:
        sizes = np.bincount(groups).astype(float)
        if len(sizes) < 2 or sizes.max() < 2:
            raise LmxError("CompoundSymmetry needs at least two groups, and one with at least two rows.")
        pairs = (np.sum(np.bincount(groups, residuals) ** 2) - residuals @ residuals) / (sizes @ (sizes - 1))
        guess = np.clip(pairs / np.mean(residuals**2), 0, 0.9)
        start, curvature = np.log([(1 + (sizes.max() - 1) * guess) / (1 - guess)]), np.array([1.0 * len(sizes)])
        return BoundExchangeable(
            Exchangeable(groups, sizes), groups, start, curvature, ["rho"], Lineage("compound", (), None)
        )


@dataclass(frozen=True, eq=False)
class BoundExchangeable(BoundCorrelation):
    def padded(self, rows: int, kept: np.ndarray | None = None) -> Exchangeable:
        group, spare = self.kernel.group, len(self.kernel.sizes)
        sizes = np.bincount(group, kept, bucket(spare + 1, 32, steps=2)).astype(float)
        return Exchangeable(np.append(group, np.full(rows - len(group), spare)), sizes)
