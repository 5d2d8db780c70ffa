"""Variance functions. Each makes log sd linear in its parameters, so any of them can be multiplied."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing
from ...formula._design import Design
from ...formula._encoder import Factor, require_finite
from ...formula._table import Column, as_factor, as_numbers
from ...kernels.algebra._arrays import namespace
from ..core._basis import regress

_EXACT_FIT = 1e-24  # the residuals' share of the response's squares
_SPARE_ROWS = 3
_FARTHEST_CENTRE = 100  # in standard deviations of the column


class BoundVariance(NamedTuple):
    """A variance function on particular rows: log sd is linear in its parameters."""

    column: str
    factor: Factor | None  # None for a power or an exponent
    sd: float = 1.0
    is_power: bool = True

    @property
    def names(self) -> list[str]:
        """Its parameters' names."""
        if self.factor is None:
            return [f"{'power' if self.is_power else 'exponent'}({self.column})"]
        return [f"sd_ratio({self.column}[{level}])" for level in self.factor.levels[1:]]

    def log_sd(self, column: Column) -> np.ndarray:
        """The columns that its parameters multiply."""
        if self.factor is not None:
            return 1.0 * (self.factor.codes(column)[:, None] == np.arange(1, len(self.factor.levels)))
        return (_log_size if self.is_power else as_numbers)(column, self.column)[:, None] / self.sd

    def value(self, x: np.ndarray) -> np.ndarray:
        """The reported parameters."""
        return x / self.sd if self.factor is None else namespace(x).exp(x)

    def parameters(self, values: np.ndarray) -> np.ndarray:
        """The reverse."""
        return values * self.sd if self.factor is None else np.log(values)

    def slopes(self, x: np.ndarray) -> np.ndarray:
        """Their derivatives."""
        return np.diag(np.full(len(x), 1 / self.sd) if self.factor is None else np.exp(x))


def _log_size(column: Column, name: str) -> np.ndarray:
    values = np.abs(as_numbers(column, name))
    if not np.all((values > 0) & np.isfinite(values)):
        raise LmxError(f"VarPower needs '{name}' to be finite and never zero. Shift it, or choose another column.")
    return np.log(values)


def levels_without_variance(design: Design, levels: pd.Categorical) -> list[Any]:
    """Those whose rows the fixed effects can fit exactly, though there are rows to spare."""

    def is_exact(rows: np.ndarray, spare: int) -> bool:
        y, ones = (design.y - design.offset)[rows], np.ones(len(rows))
        fit = regress(design.x[rows], y, ones, design.formula.fixed.intercept)
        return len(rows) - fit.basis.rank >= spare and fit.rss <= _EXACT_FIT * (y @ y)

    members = np.split(np.argsort(levels.codes, kind="stable"), np.cumsum(np.bincount(levels.codes))[:-1])
    few = design.x.shape[1] + _SPARE_ROWS  # so many settle nearly every level at once
    pairs = zip(levels.categories, members, strict=True)
    return [level for level, rows in pairs if is_exact(rows[:few], 0) and is_exact(rows, _SPARE_ROWS)]


@dataclass(frozen=True)
class VarByGroup:
    """A standard deviation for each level of a column. sigma is the first level's; the rest are ratios to it.

    Parameters
    ----------
    column : str
        Its name.
    """

    column: str

    def _bind(self, design: Design) -> BoundVariance:
        groups = as_factor(design.column(self.column, "column"), self.column)
        if len(groups.categories) < 2:
            raise LmxError(f"VarByGroup needs '{self.column}' to have at least two levels.")
        if exact := levels_without_variance(design, groups):
            raise LmxError(
                f"The response has no variance at {self.column} = {listing(exact)}: it is constant there, or the fixed "
                "effects fit it exactly, as a change from baseline is at baseline. Leave those rows out, with subset=."
            )
        return BoundVariance(self.column, Factor(self.column, groups.categories, np.bincount(groups.codes), None))


@dataclass(frozen=True)
class VarPower:
    """The standard deviation is sigma × |column|^power.

    Parameters
    ----------
    column : str
        Its name. It may not hold a zero.
    """

    column: str

    def _bind(self, design: Design) -> BoundVariance:
        sd = float(_log_size(design.column(self.column, "column"), self.column).std())
        if sd < 1e-12:
            raise LmxError(f"VarPower needs '{self.column}' to vary.")
        return BoundVariance(self.column, None, sd)


@dataclass(frozen=True)
class VarExp:
    """The standard deviation is sigma × exp(exponent × column).

    Parameters
    ----------
    column : str
        Its name.
    """

    column: str

    def _bind(self, design: Design) -> BoundVariance:
        values = as_numbers(design.column(self.column, "column"), self.column)
        require_finite(values, self.column, design.index)
        if not values.std() * _FARTHEST_CENTRE > abs(values.mean()):
            raise LmxError(f"VarExp needs '{self.column}' to vary, and not far from zero, where sigma is. Centre it.")
        return BoundVariance(self.column, None, float(values.std()), is_power=False)


VarianceFunction = VarByGroup | VarPower | VarExp
