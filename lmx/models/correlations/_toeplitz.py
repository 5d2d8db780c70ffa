"""A correlation for each lag."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.gls._patterned import ByLag, Patterned
from ._bound import BoundCorrelation, Lineage, Structure
from ._times import BoundByVisit, find_visits, lag_one_correlation, pair_counts, times_within, whole_steps

_MOST_LAGS = 60


@dataclass(frozen=True, eq=False)
class Toeplitz(Structure):
    """Errors in one group have a correlation for each lag. `varcomp` calls them `rho(1)`, `rho(2)`, ....

    Parameters
    ----------
    group : str, list of str or array, optional
        Rows in different groups are independent. By default all rows are one group; in `lmer`, the innermost groups.
    time : str or array, optional
        Whole numbers, or a factor of consecutive times; by default rows follow each other within their group.
    """

    group: Any = None
    time: Any = None

    def _bind(self, design: Design, groups: np.ndarray, residuals: np.ndarray) -> BoundCorrelation:
        times = times_within(design, groups, self.group, self.time, "Toeplitz")
        steps = whole_steps(times, groups, "Toeplitz")
        spacing = int(np.gcd.reduce(steps))
        steps, lags = steps // spacing, np.arange(1, steps.max() // spacing + 1)
        if len(lags) > _MOST_LAGS:
            raise LmxError(f"Toeplitz would need {len(lags):,} correlations, and takes {_MOST_LAGS}. Use ARMA.")
        visits = find_visits(groups, steps, len(lags) + 1)
        cell = np.abs(np.subtract.outer(*[np.arange(len(lags) + 1)] * 2))
        pairs = np.bincount(cell.ravel(), pair_counts(visits, groups).ravel())[1:] / 2
        unseen = lags[pairs == 0]
        kernel = Patterned(visits, ByLag(cell), 1.0 * (cell == unseen[:, None, None]) if len(unseen) else None)
        start = np.arctanh(lag_one_correlation(groups, steps, residuals)) * (lags == 1)
        names, lineage = [f"rho({lag * spacing})" for lag in lags], Lineage("Toeplitz", (), times.values)
        return BoundByVisit(
            kernel,
            groups,
            start,
            2 * pairs + 8,
            names,
            lineage,
            limits=[(-1, 1)] * len(lags),
            unseen=tuple(names[lag - 1] for lag in unseen),
        )
