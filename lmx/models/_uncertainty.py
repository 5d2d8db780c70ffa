"""The covariance of a fit's effects, and how well that covariance is itself known."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """Rows passed to the methods are linear functions of the effects, as `Basis.coordinates` gives them."""

    matrix: np.ndarray  # [rank, rank]
    scale_df: float  # the df of the residual variance, were the other parameters known
    # Derivatives of `matrix` along independent directions of the other parameters, one standard error each.
    make_slopes: Callable[[], np.ndarray] | None = None

    @cached_property
    def slopes(self) -> Any:
        """`[directions, rank, rank]`, or None where sigma is the only other parameter."""
        return self.make_slopes() if self.make_slopes else None

    def variance(self, rows: np.ndarray) -> np.ndarray:
        """The variance of each function."""
        return np.maximum(np.einsum("ij,ij->i", rows @ self.matrix, rows), 0)

    def df(self, rows: np.ndarray) -> np.ndarray:
        """Satterthwaite's df for each function: 2 v² / Var(v)."""
        if self.slopes is None:
            return np.full(len(rows), self.scale_df if self.scale_df > 0 else np.nan, float)
        variance = np.maximum(self.variance(rows), np.finfo(float).tiny)
        wobble = sum((np.einsum("ij,ij->i", rows @ slope, rows) / variance) ** 2 for slope in self.slopes)
        return 2 / (wobble + np.full(len(rows), 2 / self.scale_df))

    def joint(self, rows: np.ndarray) -> tuple[float, float]:
        """The factor on the Wald F of independent rows, and its denominator df (Fai and Cornelius)."""
        if not np.isfinite(self.matrix).all():
            return 1.0, np.nan
        each = self.df(np.linalg.eigh(rows @ self.matrix @ rows.T).eigenvectors.T @ rows)
        if np.ptp(each) < 1e-8:
            return 1.0, float(each[0])
        if each.min() <= 2:
            return 1.0, 2.0
        mean = float(np.sum(each / (each - 2)))
        return 1.0, 2 * mean / (mean - len(each))
