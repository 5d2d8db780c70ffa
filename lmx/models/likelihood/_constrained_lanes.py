"""Searches with one quantity fixed, as lanes of the driver."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..._errors import listing, warn
from ...driver._batch import Lanes
from ...driver._task import Space, Task
from ...kernels.linear._constrained import Ratio, Responses, Restriction, Shares
from ...kernels.optimise._bfgs import Criterion
from ...kernels.optimise._lanes import Optima, Ready, Start
from ...runtime._batches import Options
from ...runtime._devices import home_device
from ...runtime._jobs import select
from ..core._constraint import Constraint

_LANES = 16
_LANES_FOR_A_PARAMETER = 20  # about how many an interval's two ends take
_FAR_BEYOND_ANY_INTERVAL = 30  # a rise of the deviance
NOTHING = -1  # the position of no parameter


class ConstrainedLanes(ABC):
    """The least value of a criterion on the fit's own response with a quantity fixed, less the least of all."""

    def __init__(self, task: Task, free: int, names: pd.Index) -> None:
        options = Options(devices=[home_device()], count=_LANES_FOR_A_PARAMETER * len(names))
        self.names, self.lanes = names, Lanes(task, Ready(), np.zeros(free), None, options, lanes=_LANES)
        self.lowest = np.inf
        self.lowest = self.optima(np.array([NOTHING]), np.zeros(1)).value.item()

    @abstractmethod
    def lanes_for(self, which: int, value: float) -> list[tuple[Any, Start]]:
        """The data and the start of each search that is tried."""

    def rise(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        """As `Profiling.rise`."""
        return self.optima(which, values).value - self.lowest

    def optima(self, which: np.ndarray, values: np.ndarray) -> Optima:
        """The best that is found for each."""
        tries = [self.lanes_for(*pair) for pair in zip(which, values, strict=True)]
        lanes = [lane for each in tries for lane in each]
        constraints, starts = jax.tree.map(lambda *leaves: np.array(leaves), *lanes)
        counts = list(map(len, tries))
        firsts = np.cumsum([0, *counts])[:-1]

        def is_settled(optima: Optima) -> np.ndarray:
            """A value is settled once one start has converged, or if it is too far out to be an interval's end."""
            is_far = np.fmin.reduceat(optima.value, firsts) > self.lowest + _FAR_BEYOND_ANY_INTERVAL
            return np.logical_or.reduceat(optima.done, firsts) | is_far

        optima = self.lanes(constraints, starts, lambda optima: np.repeat(is_settled(optima), counts))
        if (doubtful := ~is_settled(optima) & (which != NOTHING)).any():
            warn(f"The profile of {listing(dict.fromkeys(self.names[which[doubtful]]))} did not converge everywhere.")
        optima = optima._replace(value=self._values(optima))
        return select(optima, np.lexsort((optima.value, np.repeat(firsts, counts)))[firsts])

    def _values(self, optima: Optima) -> np.ndarray:
        return optima.value


def restriction_of(constraint: Constraint, shares: Shares | None, ratio: float | None) -> Restriction:
    """With `shares`, a `ratio` fixes the intraclass correlation too."""
    fixed = None if shares is None else Ratio(np.float64(-1), np.float64(1))
    if shares is not None and ratio is not None:
        fixed = Ratio(np.float64(ratio), shares.groups((constraint.linear @ constraint.starts[0])[:, None])[0])
    return Restriction(constraint.positive, constraint.linear, constraint.constant, fixed)


def in_all_lanes(constraints: Any) -> Any:
    """One lane's constraints, as those that all lanes share."""
    return jax.tree.map(lambda leaf: np.asarray(leaf)[..., None], constraints)


def constrained_values(
    free: Lanes, source: Any, criterion: Criterion, shared: tuple[Any, ...], start: Start, options: Options
) -> Any:
    """A function from replicates' numbers to the least values under one constraint, beside the `free` searches.

    An unfinished search gives too large a rise, which can only widen an interval. So none is taken further.
    """
    task = Task(criterion, shared, Space(), free.task.rows, free.task.lane_work, free.task.work)
    lanes = Lanes(task, Responses(source), *start, options, free.source_work)
    return lambda numbers: lanes(numbers, is_hopeless=lambda optima: ~optima.done).value
