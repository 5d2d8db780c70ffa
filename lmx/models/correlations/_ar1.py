"""First-order autoregression, in whole or continuous time."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.gls._correlations import Autoregressive
from ...kernels.gls._criterion import value_slopes
from ...runtime._compile import call
from ...runtime._sizes import bucket, padded
from ._bound import BoundCorrelation, Lineage, Structure
from ._times import times_within


@dataclass(frozen=True, eq=False)
class AR1(Structure):
    """Errors in one group have the correlation φ^|difference in time|. `varcomp` calls it `phi`.

    Parameters
    ----------
    group : str, list of str or array, optional
        Rows in different groups are independent. By default all rows are one group; in `lmer`, the innermost groups.
    time : str or array, optional
        Numbers, or a factor of consecutive times; by default rows follow each other within their group. Unless
        some rows are an odd whole number of at most three units apart, time is continuous and φ is positive.
    """

    group: Any = None
    time: Any = None

    def _bind(self, design: Design, groups: np.ndarray, residuals: np.ndarray) -> BoundCorrelation:
        times = times_within(design, groups, self.group, self.time, "AR1").values
        order = np.lexsort((times, groups))
        follows = groups[order[1:]] == groups[order[:-1]]
        later, earlier = order[1:][follows], order[:-1][follows]
        lags = times[later] - times[earlier]
        if not len(lags):
            raise LmxError("AR1 needs a group with at least two rows.")
        distinct, kinds, counts = np.unique(lags, return_inverse=True, return_counts=True)
        previous, kind = np.zeros(design.n, np.int32), np.zeros(design.n, np.int32)
        previous[later], kind[later] = earlier, kinds + 1
        guess = residuals[later] @ residuals[earlier] / len(lags) / np.mean(residuals**2)
        unit: Any
        if not np.any(distinct % 1) and np.isin([1, 3], distinct).any():
            distinct, unit = np.minimum(distinct, 2**30).astype(np.int32), 1
            start = np.arctanh(np.copysign(np.clip(abs(guess), 0.01, 0.95) ** (1 / distinct[0]), guess))
        else:
            unit = 1 / np.median(lags)
            distinct, start = distinct * unit, -np.log(-np.log(np.clip(guess, 0.1, 0.95)))
        kernel = Autoregressive(previous, kind, distinct, counts.astype(float), order)
        lineage = Lineage("ARMA", (1, 0), times)
        return BoundAutoregressive(
            kernel, groups, np.array([start]), np.array([2.0 * len(lags)]), ["phi"], lineage, unit
        )


@dataclass(frozen=True, eq=False)
class BoundAutoregressive(BoundCorrelation):
    kernel: Autoregressive
    unit: float = 1  # one unit of the data's time, in the kernel's

    def value(self, t: np.ndarray) -> np.ndarray:
        return self.kernel.value(t, self.unit)

    def slopes(self, t: np.ndarray, rows: int) -> np.ndarray:
        return call(value_slopes, self.padded(rows), t, np.asarray(self.unit), quick=True)

    def padded(self, rows: int, kept: np.ndarray | None = None) -> Autoregressive:
        kernel, kinds = self.kernel, bucket(len(self.kernel.lags), 4)
        counts = np.bincount(kernel.kind, kept, kinds + 1)[1:].astype(float)
        order = np.append(kernel.order, np.arange(len(kernel.order), rows))
        previous, kind = padded(kernel.previous, [rows]), padded(kernel.kind, [rows])
        return Autoregressive(previous, kind, np.resize(kernel.lags, kinds), counts, order)
