"""The bootstrap of a statistic that reads the random effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError
from ..models.core._analysis_parts import RandomEffects
from ..models.core._fit import Fit
from ..models.core._part import optional_part
from ..models.core._resampling_parts import FAILED, Outcome, Replicates
from ..runtime._batches import Options
from ..runtime._jobs import Job, select
from ._simulate import simulate
from ._statistic import Statistic

_ROWS_AT_ONCE = 200_000


class RandomEffectsJob(NamedTuple):
    """Random effects need each replicate's rows, and not just their sums. So the responses are drawn, and refitted."""

    groups: RandomEffects
    statistic: Statistic
    responses: np.ndarray  # [replicates, n]

    @classmethod
    def of(cls, fit: Fit, function: Callable[[Any], Any], names: list[str], **drawing: Any) -> "RandomEffectsJob":
        """`drawing` is for `simulate`."""
        if (groups := optional_part(fit, RandomEffects)) is None:
            raise LmxError(f"statistic reads random effects, but a fit from {fit.maker} has none.")
        shapes = {name: table.shape for name, table in groups.fit.ranef.items()}
        statistic = Statistic(function, names, len(fit.coef), shapes)
        return cls(groups, statistic, simulate(fit, progress=False, **drawing).to_numpy().T)

    def job(self, model: Replicates, options: Options) -> Job:
        """Its items are the replicates' `rows`."""
        return model.refit_given(options)

    def rows(self, first: int, stop: int) -> np.ndarray:
        return self.responses[first:stop]

    def of_parent(self, estimate: pd.Series) -> pd.Series:
        modes = [np.ravel(table) for table in self.groups.fit.ranef.values()]
        return self.statistic(pd.DataFrame([np.concatenate([estimate, *modes])])).iloc[0]

    def of_replicates(self, outcome: Outcome) -> tuple[np.ndarray, np.ndarray]:
        """As `Statistic.in_the_limit`; NaN where a refit failed."""
        shape = len(outcome.status), len(self.statistic.columns)
        values, signs = np.full(shape, np.nan), np.zeros(shape, np.int8)
        usable = np.flatnonzero((outcome.status != FAILED) & np.isfinite(self.responses[: shape[0]]).all(1))
        size = max(_ROWS_AT_ONCE // self.responses.shape[1], 1)
        for at in np.split(usable, range(size, len(usable), size)) if len(usable) else ():
            own = select(outcome, at)
            modes = self.groups.modes_of(self.responses[at], own.values)
            values[at], signs[at] = self.statistic.in_the_limit(np.hstack([own.values, modes]), own.heading)
        return values, signs
