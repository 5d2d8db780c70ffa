"""The bootstrap of a statistic that reads the group effects."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError
from ..models._fit import Fit
from ..models._interface import FAILED, GroupEffects, Outcome, Replicates, optional_part
from ..runtime._batches import Options
from ..runtime._jobs import Job
from ._simulate import simulate
from ._statistic import Statistic

_ROWS_AT_ONCE = 200_000


class WithEffects(NamedTuple):
    """Group effects need each replicate's rows, and not just their sums. So the responses are drawn, and refitted."""

    groups: GroupEffects
    statistic: Statistic
    responses: np.ndarray  # [replicates, n]

    @classmethod
    def of(cls, fit: Fit, function: Callable[[Any], Any], names: list[str], **drawing: Any) -> "WithEffects":
        """`drawing` is for `simulate`."""
        if (groups := optional_part(fit, GroupEffects)) is None:
            raise LmxError(f"statistic reads group effects, but a fit from {fit.maker} has none.")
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

    def of_replicates(self, outcome: Outcome, index: pd.Index) -> pd.DataFrame:
        """NaN where a refit failed, or a coefficient is infinite."""
        count, fixed = len(index), len(self.groups.fit.coef)
        is_usable = (outcome.status != FAILED) & ~np.isinf(outcome.values[:, :fixed]).any(1)
        usable = np.flatnonzero(is_usable & np.isfinite(self.responses[:count]).all(1))
        size, pieces = max(_ROWS_AT_ONCE // self.responses.shape[1], 1), []
        for at in np.split(usable, range(size, len(usable), size)) if len(usable) else ():
            modes = self.groups.modes_of(self.responses[at], outcome.values[at])
            pieces.append(self.statistic(pd.DataFrame(np.hstack([outcome.values[at], modes]), index[at])))
        return (pd.concat(pieces) if pieces else pd.DataFrame(columns=self.statistic.columns)).reindex(index)
