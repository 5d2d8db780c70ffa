"""The part that averages a fit's mean response over some rows."""

from typing import Any, NamedTuple

import numpy as np

from ._fit import Fit
from ._part import Part


class ChangedColumns(NamedTuple):
    """Those of the fitted rows, with some predictor changed; or their slopes along it."""

    x: np.ndarray
    offset: np.ndarray
    z: list[np.ndarray]  # of each grouping factor
    sides: dict[str, np.ndarray]  # of each further formula


class Average(NamedTuple):
    """One for each of the part's `outcomes`, with how it moves with the parameters."""

    value: np.ndarray
    functions: np.ndarray  # its slopes along the coefficients, `[outcomes, p]`
    others: np.ndarray  # and those that the other parameters add, along independent directions of one standard error

    def less(self, other: "Average") -> "Average":
        """The difference."""
        return Average(*(own - its for own, its in zip(self, other, strict=True)))


class Averaging(Part):
    """Here the mean is linear in the coefficients, and random effects average to nothing."""

    fit: Fit
    is_linear = True

    @property
    def outcomes(self) -> list[Any] | None:
        """The response's levels, if each has a chance of its own to average."""
        return None

    def shares(self) -> np.ndarray:
        """How much each row counts, unless the user says. A precision does not make a row stand for more."""
        return np.ones(self.fit.nobs)

    def mean(self, columns: ChangedColumns, shares: np.ndarray) -> Average:
        """With `shares` that add up to one."""
        functions = (shares @ columns.x)[None]
        return Average(functions @ self.fit._coef + shares @ columns.offset, functions, np.zeros((1, 0)))

    def slope(self, columns: ChangedColumns, change: ChangedColumns, shares: np.ndarray) -> Average:
        """That of the `mean`, as the columns `change`."""
        return self.mean(change, shares)

    def variance(self, average: Average) -> np.ndarray | None:
        """None where the coefficients' covariance alone gives it."""
        return None
