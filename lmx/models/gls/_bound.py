"""Correlations on particular rows: each one's kernel, and all that the host must know of it."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ...kernels._correlations import Autoregressive, Correlation, Exchangeable, Known
from ...runtime._sizes import bucket, padded


@dataclass(frozen=True, eq=False)
class BoundCorrelation:
    """A known correlation. Those with a parameter extend it."""

    name: ClassVar[str | None] = None  # of its parameter
    kernel: Correlation
    groups: np.ndarray | None  # rows in different groups are independent; None if all rows are
    start: float = 1.0

    def value(self, t: np.ndarray) -> np.ndarray:
        """The reported correlation `[..., 1]`, or nothing `[..., 0]`."""
        return t[..., :0]

    def rough_curvature(self) -> float:
        """The criterion's, along the parameter, from the count of rows that inform it."""
        return 2.0

    def padded(self, rows: int, kept: np.ndarray | None = None) -> Correlation:
        """The kernel for so many rows. Those beyond the data, and whole groups not `kept`, count for nothing."""
        assert isinstance(self.kernel, Known)
        if self.kernel.lower is None:
            return self.kernel
        lower, size = np.eye(rows), len(self.kernel.lower)
        lower[:size, :size] = self.kernel.lower
        if kept is not None:
            left_out = np.flatnonzero(~kept)
            lower[left_out] = np.eye(rows)[left_out]
        return Known(lower)


@dataclass(frozen=True, eq=False)
class BoundAutoregressive(BoundCorrelation):
    name: ClassVar[str] = "phi"
    kernel: Autoregressive
    unit: float = 1  # one unit of the data's time, in the kernel's

    def value(self, t: np.ndarray) -> np.ndarray:
        return self.kernel.value(t, self.unit)

    def rough_curvature(self) -> float:
        return 2 * self.kernel.counts.sum()

    def padded(self, rows: int, kept: np.ndarray | None = None) -> Autoregressive:
        kernel, kinds = self.kernel, bucket(len(self.kernel.lags), 4)
        counts = np.bincount(kernel.kind, kept, kinds + 1)[1:].astype(float)
        order = np.append(kernel.order, np.arange(len(kernel.order), rows))
        previous, kind = padded(kernel.previous, [rows]), padded(kernel.kind, [rows])
        return Autoregressive(previous, kind, np.resize(kernel.lags, kinds), counts, order)


@dataclass(frozen=True, eq=False)
class BoundExchangeable(BoundCorrelation):
    name: ClassVar[str] = "rho"
    kernel: Exchangeable

    def value(self, t: np.ndarray) -> np.ndarray:
        return self.kernel.value(t)

    def rough_curvature(self) -> float:
        return len(self.kernel.sizes)

    def padded(self, rows: int, kept: np.ndarray | None = None) -> Exchangeable:
        group, spare = self.kernel.group, len(self.kernel.sizes)
        sizes = np.bincount(group, kept, bucket(spare + 1, 32, steps=2)).astype(float)
        return Exchangeable(np.append(group, np.full(rows - len(group), spare)), sizes)
