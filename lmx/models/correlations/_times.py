"""When each row was seen within its group, and the patterns that the groups' visits form."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import LmxError
from ...formula._design import Design
from ...formula._encoder import require_finite
from ...formula._table import Text, as_numbers
from ...formula._time_order import doubt_of_steps, in_time_order, warn_of_steps
from ...kernels.gls._visits import Reordering, Visits, shuffle_for
from ...runtime._memory import require_memory
from ...runtime._sizes import bucket, padded
from ..core._clusters import cluster_sums
from ._bound import BoundCorrelation


class Times(NamedTuple):
    """A factor's levels count as consecutive times, whether or not anyone attended them."""

    values: np.ndarray
    levels: pd.Index | None

    def labels(self) -> dict[float, str]:
        """Each distinct time as the data have it, with enough digits to tell it from the others."""
        distinct = np.unique(self.values)
        if self.levels is not None:
            return {value: str(self.levels[int(value)]) for value in distinct}
        for digits in range(6, 18):
            labels = {value: f"{value:.{digits}g}" for value in distinct}
            if len(set(labels.values())) == len(distinct):
                break
        return labels


def read_times(design: Design, time: Any, needs_order: bool = True) -> Times:
    """Numbers as they are, and a factor's levels as consecutive times."""
    column, name = design.column(time, "time"), time if isinstance(time, str) else "time"
    if not isinstance(column, pd.Categorical):
        values = as_numbers(column, name)
        require_finite(values, "time", design.index)
        return Times(values, None)
    order = in_time_order(column)
    if needs_order:
        warn_of_steps(name, order, doubt_of_steps(order, isinstance(column, Text), "give the times as numbers"))
    column = pd.Categorical(column).reorder_categories(order)
    return Times(column.codes.astype(float), column.categories)


def times_within(
    design: Design, groups: np.ndarray, group: Any, time: Any, structure: str, needs_order: bool = True
) -> Times:
    """Distinct within each group. Without `time`, rows follow each other."""
    if time is None:
        return Times(pd.Series(groups).groupby(groups).cumcount().to_numpy(float) + 1, None)
    times = read_times(design, time, needs_order)
    order = np.lexsort((times.values, groups))
    is_repeat = (np.diff(groups[order]) == 0) & (np.diff(times.values[order]) == 0)
    if is_repeat.any():
        first, second = order[np.argmax(is_repeat) :][:2]
        whose = f" for {group} = {design.column(group, 'group')[first]}" if isinstance(group, str) else ""
        arguments = "subject= and visit=" if structure == "mmrm" else "group= and time="
        raise LmxError(
            f"{structure} needs distinct times within a group, but {time if isinstance(time, str) else 'time'} = "
            f"{times.labels()[times.values[first]]} is repeated in rows {design.index[first]} and "
            f"{design.index[second]}{whose}. Check {arguments}."
        )
    return times


def whole_steps(times: Times, groups: np.ndarray, structure: str) -> np.ndarray:
    """Each row's time since its group's first."""
    steps = times.values - pd.Series(times.values).groupby(groups).transform("min").to_numpy()
    if np.any(np.abs(steps - steps.round()) > 1e-9):
        raise LmxError(f"{structure} needs times that are whole numbers apart, or a factor. Otherwise use AR1.")
    if not steps.any():
        raise LmxError(f"{structure} needs a group with at least two rows.")
    return steps.round().astype(np.int64)


def lag_one_correlation(groups: np.ndarray, steps: np.ndarray, residuals: np.ndarray) -> float:
    """That of each row with the one before it, kept clear of ±1."""
    order = np.lexsort((steps, groups))
    products = (residuals[order[1:]] * residuals[order[:-1]])[np.diff(groups[order]) == 0]
    return float(np.clip(products.mean() / np.mean(residuals**2), -0.9, 0.9))


def find_visits(groups: np.ndarray, visit: np.ndarray, count: int, keys: np.ndarray | None = None) -> Visits:
    """Groups share a pattern if they have the same visits, and the same `keys` `[n, k]` at them."""
    size = int(groups.max()) + 1
    require_memory(40.0 * count * size, f"A table of {count:,} times by {size:,} groups", "Check group= and time=.")
    table = np.zeros((size, count, 1 + (0 if keys is None else keys.shape[1])))
    table[groups, visit] = 1 if keys is None else np.column_stack([np.ones(len(groups)), keys])
    rows = np.ascontiguousarray(table.reshape(size, -1) + 0.0)
    pattern, _ = pd.factorize(np.array([row.tobytes() for row in rows], object))
    patterns = int(pattern.max()) + 1
    is_seen = np.zeros((count, bucket(patterns, steps=4), 1))
    is_seen[visit, pattern[groups]] = 1
    pattern = padded(pattern.astype(np.int32), [bucket(size, steps=8)])
    place = (visit * len(pattern) + groups).astype(np.int32)
    return Visits(Reordering(np.zeros(0, np.int32), place), pattern, is_seen, np.zeros(is_seen.shape[1]))


@dataclass(frozen=True, eq=False)
class BoundByVisit(BoundCorrelation):
    """A correlation whose kernel has `visits`. Their shuffle and counts are filled in when it is `padded`."""

    def work(self, columns: int) -> float:
        count, patterns, _ = self.kernel.visits.is_seen.shape
        return count**2 * (len(self.kernel.visits.pattern) * (1 + columns / 2) + patterns * min(2 * count, 60))

    def is_informed(self, is_kept: np.ndarray) -> np.ndarray:
        """Where the visits' cells name the parameters, each needs a group that was seen at such a pair."""
        cell, visits = getattr(getattr(self.kernel, "shape", None), "cell", None), self.kernel.visits
        if cell is None:
            return super().is_informed(is_kept)
        table = np.zeros((1 + len(is_kept), len(cell) * len(visits.pattern)))
        table[:, visits.shuffle.place] = np.vstack([np.ones(is_kept.shape[1]), is_kept])
        by_visit = table.reshape(len(table), len(cell), -1)
        is_met = cluster_sums(cell.ravel(), (by_visit @ by_visit.mT).reshape(len(table), -1).T) > 0
        return np.all(is_met[:, 1:] == is_met[:, :1], axis=0)

    def padded(self, rows: int, kept: np.ndarray | None = None) -> Any:
        visits, groups = self.kernel.visits, self.groups
        assert groups is not None
        is_kept = np.bincount(groups, kept, len(visits.pattern)) > 0
        shuffle = shuffle_for(visits.shuffle.place, len(visits.is_seen) * len(visits.pattern), rows)
        counts = np.bincount(visits.pattern, is_kept, len(visits.counts)).astype(float)
        return replace(self.kernel, visits=visits._replace(shuffle=shuffle, counts=counts))


def pair_counts(visits: Visits, groups: np.ndarray) -> np.ndarray:
    """How many groups were seen at each pair of visits."""
    is_seen = visits.is_seen[:, visits.pattern[: groups.max() + 1], 0]
    return is_seen @ is_seen.T
