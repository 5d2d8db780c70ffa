"""Autoregression with a moving average."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import LmxError, check_count
from ...formula._design import Design
from ...kernels.gls._arma import Arma
from ._bound import BoundCorrelation, Lineage, Structure
from ._times import BoundByVisit, find_visits, lag_one_correlation, times_within, whole_steps


@dataclass(frozen=True, eq=False)
class ARMA(Structure):
    """Errors follow e(t) = Σ φᵢ e(t − i) + a(t) + Σ θⱼ a(t − j). `varcomp` has `phi1`, ... and `theta1`, ....

    Parameters
    ----------
    p, q : int
        The orders of the autoregression and of the moving average.
    group : str, list of str or array, optional
        Rows in different groups are independent. By default all rows are one group; in `lmer`, the innermost groups.
    time : str or array, optional
        Whole numbers, or a factor of consecutive times; by default rows follow each other within their group.
    """

    p: int = 0
    q: int = 0
    group: Any = None
    time: Any = None

    def __post_init__(self) -> None:
        if not check_count("p", self.p, least=0) + check_count("q", self.q, least=0):
            raise LmxError("ARMA needs p or q to be at least 1.")

    def _bind(self, design: Design, groups: np.ndarray, residuals: np.ndarray) -> BoundCorrelation:
        p, q, times = int(self.p), int(self.q), times_within(design, groups, self.group, self.time, "ARMA")
        steps = whole_steps(times, groups, "ARMA")
        if (spacing := np.gcd.reduce(steps)) > 1:
            raise LmxError(
                f"ARMA counts lags in units of time, but all rows are multiples of {spacing} apart. Divide it."
            )
        if steps.max() < p + q:
            raise LmxError(f"ARMA({p}, {q}) needs rows that are at least {p + q} apart in time. Lower the orders.")
        start = np.zeros(p + q)
        start[0] = np.arctanh(lag_one_correlation(groups, steps, residuals))
        names = [f"phi{i + 1}" for i in range(p)] + [f"theta{j + 1}" for j in range(q)]
        limits = [(-(2.0**order) + 1, 2.0**order - 1) for order in (p, q) for _ in range(order)]
        kernel = Arma(find_visits(groups, steps, steps.max() + 1), p, q)
        curvature = np.full(p + q, 2.0 * np.sum(steps > 0))
        return BoundArma(kernel, groups, start, curvature, names, Lineage("ARMA", (p, q), times.values), limits=limits)


@dataclass(frozen=True, eq=False)
class BoundArma(BoundByVisit):
    def work(self, columns: int) -> float:
        return 3.0 * columns * self.kernel.size * len(self.kernel.visits.is_seen) * len(self.kernel.visits.pattern)
