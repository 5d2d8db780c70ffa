"""The correlations and variance functions that `gls` takes, and what each makes of the data."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...formula._encoder import Factor, require_finite
from ...formula._table import Column, as_factor, as_numbers
from ...kernels._correlations import Autoregressive, Exchangeable
from ._bound import BoundAutoregressive, BoundCorrelation, BoundExchangeable


def _groups(design: Design, group: Any) -> np.ndarray:
    return (
        np.zeros(design.n, int)
        if group is None
        else as_factor(design.column(group, "group"), "group").codes.astype(int)
    )


@dataclass(frozen=True, eq=False)
class AR1:
    """Errors in one `group` (by default, all rows) have the correlation φ^|difference in `time`|.

    Without `time`, rows follow each other within their group. Unless some rows are an odd whole number
    of at most three units apart, time is continuous and φ is positive.
    """

    group: Any = None
    time: Any = None

    def _bind(self, design: Design, residuals: np.ndarray) -> BoundCorrelation:
        groups, times = _groups(design, self.group), np.arange(design.n, dtype=float)
        if self.time is not None:
            times = as_numbers(design.column(self.time, "time"), self.time if isinstance(self.time, str) else "time")
            require_finite(times, "time", design.index)
        order = np.lexsort((times, groups))
        follows = groups[order[1:]] == groups[order[:-1]]
        later, earlier = order[1:][follows], order[:-1][follows]
        lags = np.ones(len(later)) if self.time is None else times[later] - times[earlier]
        if not len(lags):
            raise LmxError("AR1 needs a group with at least two rows.")
        if not lags.all():
            first = np.argmin(lags)
            raise LmxError(
                f"AR1 needs distinct times within a group, but {self.time if isinstance(self.time, str) else 'time'} = "
                f"{times[later[first]]:g} is repeated in rows {design.index[earlier[first]]} and "
                f"{design.index[later[first]]}. Check group= and time=."
            )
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
        return BoundAutoregressive(
            Autoregressive(previous, kind, distinct, counts.astype(float), order), groups, start, unit
        )


@dataclass(frozen=True, eq=False)
class CompoundSymmetry:
    """Any two errors in one `group` have the same correlation ρ, which may be negative."""

    group: Any

    def _bind(self, design: Design, residuals: np.ndarray) -> BoundCorrelation:
        groups = _groups(design, self.group)
        sizes = np.bincount(groups).astype(float)
        if len(sizes) < 2 or sizes.max() < 2:
            raise LmxError("CompoundSymmetry needs at least two groups, and one with at least two rows.")
        pairs = (np.sum(np.bincount(groups, residuals) ** 2) - residuals @ residuals) / (sizes @ (sizes - 1))
        guess = np.clip(pairs / np.mean(residuals**2), 0, 0.9)
        return BoundExchangeable(
            Exchangeable(groups, sizes), groups, np.log((1 + (sizes.max() - 1) * guess) / (1 - guess))
        )


class BoundVariance(NamedTuple):
    """A variance function on particular rows: log sd is linear in its parameters."""

    column: str
    factor: Factor | None  # None for a power
    spread: float = 1.0

    @property
    def names(self) -> list[str]:
        """Its parameters' names."""
        if self.factor is None:
            return [f"power({self.column})"]
        return [f"sd_ratio({self.column}[{level}])" for level in self.factor.levels[1:]]

    def log_sd(self, column: Column) -> np.ndarray:
        """The columns that its parameters multiply."""
        if self.factor is not None:
            return 1.0 * (self.factor.codes(column)[:, None] == np.arange(1, len(self.factor.levels)))
        return _log_size(column, self.column)[:, None] / self.spread

    def value(self, x: np.ndarray) -> np.ndarray:
        """The reported parameters."""
        return x / self.spread if self.factor is None else np.exp(x)


def _log_size(column: Column, name: str) -> np.ndarray:
    values = np.abs(as_numbers(column, name))
    if not np.all((values > 0) & np.isfinite(values)):
        raise LmxError(f"VarPower needs '{name}' to be finite and never zero. Shift it, or choose another column.")
    return np.log(values)


@dataclass(frozen=True)
class VarByGroup:
    """A standard deviation for each level of `column`. sigma is the first level's; the rest are ratios to it."""

    column: str

    def _bind(self, design: Design) -> BoundVariance:
        groups = as_factor(design.column(self.column, "column"), self.column)
        if len(groups.categories) < 2:
            raise LmxError(f"VarByGroup needs '{self.column}' to have at least two levels.")
        return BoundVariance(self.column, Factor(self.column, groups.categories, np.bincount(groups.codes), None))


@dataclass(frozen=True)
class VarPower:
    """The standard deviation is sigma × |`column`|^power."""

    column: str

    def _bind(self, design: Design) -> BoundVariance:
        spread = float(_log_size(design.column(self.column, "column"), self.column).std())
        if spread < 1e-12:
            raise LmxError(f"VarPower needs '{self.column}' to vary.")
        return BoundVariance(self.column, None, spread)
