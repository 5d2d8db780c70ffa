"""A cluster-robust covariance, and the df of its tests."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ..core._clusters import LoneDirections
from ..core._uncertainty import Robust, Variance

_BLOCK_DOUBLES = 2**22


class SandwichMoments(NamedTuple):
    """What the working model says of CR2's sampling distribution. With E = A U, each is `[clusters, p, p]`."""

    own: np.ndarray  # E'VE
    on_x: np.ndarray  # X'E
    on_u: np.ndarray  # U'VE
    variance: np.ndarray  # U'VU over all rows, `[p, p]`

    def parts(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """L and KL, `[rows, clusters, 2p]`. Clusters' scores have the covariance LKL', plus `own` on the diagonal."""
        a, b = ((each @ rows.T).transpose(2, 0, 1) for each in (self.on_x, self.on_u))
        return np.concatenate([a, b], axis=2), np.concatenate([a @ self.variance - b, -a], axis=2)

    def satterthwaite(self, rows: np.ndarray) -> np.ndarray:
        """Each row's df."""
        left, right = self.parts(rows)
        own, shared = np.einsum("cir,ri->rc", self.own @ rows.T, rows), np.sum(left * right, axis=2)
        inner = left.mT @ right
        squares = np.sum(own * (own + 2 * shared), axis=1) + np.sum(inner * inner.mT, axis=(1, 2))
        with np.errstate(invalid="ignore", divide="ignore"):
            return np.sum(own + shared, axis=1) ** 2 / squares

    def hotelling(self, rows: np.ndarray) -> float:
        """The df of the Wishart distribution that has the same total variance as the standardised covariance."""
        left, right = self.parts(rows)
        expected = rows @ self.own.sum(0) @ rows.T + np.einsum("sck,tck->st", left, right)
        values, axes = np.linalg.eigh(expected)
        if not values[0] > 1e-12 * values[-1]:
            return np.nan
        rows = (axes / np.sqrt(values)).T @ rows
        (left, right), own = self.parts(rows), rows @ self.own @ rows.T
        shared, traces = np.einsum("sck,tck->cst", left, right), np.einsum("css->c", own)
        total = np.sum(own * (own + 2 * shared)) + traces @ (traces + 2 * np.einsum("css->c", shared))
        for one_left, one_right in zip(left, right, strict=True):
            pairs = left.mT @ one_right
            total += np.sum(pairs * (pairs.mT + right.mT @ one_left))
        return len(rows) * (len(rows) + 1) / total


@dataclass(frozen=True, eq=False)
class Sandwich(Robust):
    """Without `moments`, the df are the clusters less one.

    Where each cluster has coefficients of its own, whatever depends on those has no variance that can be estimated.
    """

    kind: str = field(kw_only=True)
    codes: np.ndarray = field(kw_only=True)
    lone: LoneDirections = field(kw_only=True)
    cluster: Any = field(kw_only=True)  # as the user named it
    moments: SandwichMoments | None = field(kw_only=True)

    @property
    def label(self) -> str:
        return f"{self.kind} standard errors, {self._count:,} clusters"

    @property
    def clusters(self) -> np.ndarray:
        return self.codes

    @property
    def _count(self) -> int:
        return int(self.codes.max()) + 1

    def _is_unknown(self, rows: np.ndarray) -> np.ndarray:
        return self.lone.bear_on(rows) & self.lone.in_every_cluster

    def variance(self, rows: np.ndarray) -> np.ndarray:
        return np.where(self._is_unknown(rows), np.nan, super().variance(rows))

    def df(self, rows: np.ndarray) -> np.ndarray:
        df = np.full(len(rows), self._count - 1.0)
        if self.moments is not None:
            size = len(rows) * max(self._count, rows.shape[1]) * rows.shape[1]
            blocks = np.array_split(rows, size // _BLOCK_DOUBLES + 1)
            df = np.concatenate([self.moments.satterthwaite(block) for block in blocks])
        return np.where(self._is_unknown(rows), np.nan, df)

    def variance_with_slopes(self, rows: np.ndarray) -> Variance:
        """One further direction, apart from the model's own, gives each variance its df."""
        variance = self.variance(rows)
        own = variance * np.sqrt(np.maximum(2 / self.df(rows) - 2 / self.scale_df, 0))
        return Variance(variance, np.vstack([0 * self.model.variance_with_slopes(rows).slopes, np.nan_to_num(own)]))

    def joint(self, rows: np.ndarray) -> tuple[float, float]:
        """Under CR2, the approximate Hotelling test of Tipton and Pustejovsky."""
        if self._is_unknown(rows).any():
            return np.nan, np.nan
        if self.moments is None:
            return (1.0, self._count - 1.0) if len(rows) < self._count else (np.nan, np.nan)
        df = self.moments.hotelling(rows)
        den_df = df - len(rows) + 1
        return (den_df / df, den_df) if den_df > 0 else (np.nan, np.nan)
