"""The part that fixes one quantity of a likelihood: for profiles, and for the tests that calibrate them."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ...runtime._batches import Options
from ...runtime._jobs import Job
from ._part import Part

ICC = "icc"


class Quantities(NamedTuple):
    """Linear functions of the coefficients, then the rows of `varcomp`, then perhaps the ICC. Positions count so."""

    functions: pd.DataFrame  # one in each row; NaN where the data do not determine it
    has_icc: bool


class DrawnRises(NamedTuple):
    """The rise of the deviance in responses that were drawn where the fixed value is true."""

    rise: np.ndarray  # not finite if a refit failed
    is_separated: np.ndarray


class Profiling(Part, ABC):
    """Without `quantities` they are the fit's parameters, and the likelihood is the fit's own.

    With them it is the restricted one, if the model has that. A search sees a quantity on a scale of its own.
    """

    def __init__(self, fit: Any, quantities: Quantities | None = None) -> None:
        super().__init__(fit)
        self.is_for_tests = quantities is not None
        names, kept = fit._design.fixed.names, fit._basis.kept
        each = pd.DataFrame(np.where(kept[:, None], np.eye(len(names)), np.nan), names)
        functions, self.has_icc = quantities or Quantities(each, False)
        self.labels, self.functions = functions.index, functions.to_numpy()
        self.rows = self.functions @ fit._basis.to_coef  # as functions of the effects

    def for_tests(self, quantities: Quantities) -> "Profiling":
        """The same for these quantities."""
        return type(self)(self.fit, quantities)

    def components(self) -> pd.Series:
        """The parameters other than the coefficients, at the maximum."""
        return self.fit._variance_estimates

    def estimates(self) -> pd.Series:
        """All quantities at the maximum."""
        components, icc = self.components(), [self.fit.icc] if self.has_icc else []
        values = [*(self.functions @ self.fit._coef), *components, *icc]
        return pd.Series(values, [*self.labels, *components.index, *([ICC] if self.has_icc else [])], dtype=float)

    @abstractmethod
    def rise(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        """That of the deviance, when the quantities at these positions are fixed, each by itself, at these values."""

    @abstractmethod
    def drawn_rises(self, which: int, value: float, key: np.ndarray, options: Options) -> Job:
        """Gives the `DrawnRises` of replicates of the best fit that has this value. The items are their numbers."""

    def function_steps(self) -> np.ndarray:
        """About a standard error of each function."""
        return np.sqrt(self.fit._uncertainty.classical.variance(self.rows))

    def component_limits(self) -> list[tuple[float, float, float]]:
        """For each of the `components`: its least and greatest values, and a step."""
        sigma = self.components().iloc[-1]
        return [(1e-6 * sigma, np.inf, sigma / np.sqrt(2 * self.fit.nobs))]

    def limits(self) -> np.ndarray:
        """The same for all quantities."""
        limits = [(-np.inf, np.inf, step) for step in self.function_steps()] + self.component_limits()
        if self.has_icc:
            groups = min(grouping.count for grouping in self.fit._design.groupings)
            ratio = np.sqrt(self.fit.icc / (1 - self.fit.icc))
            limits.append((0, np.inf, (ratio + np.sqrt(groups / self.fit.nobs)) / np.sqrt(2 * groups)))
        return np.array(limits, float)

    def reciprocals(self) -> list[int]:
        """The quantities that may be infinite, and whose reciprocals a search sees."""
        return []

    def is_icc(self, which: Any) -> Any:
        """A search sees it as the groups' standard deviation over the residual one."""
        return which == len(self.labels) + len(self.components())

    @np.errstate(all="ignore")
    def searched(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        """From the user's scale to that of `rise` and the `limits`."""
        values = np.where(self.is_icc(which), np.sqrt(values / (1 - values)), values)
        return np.where(np.isin(which, self.reciprocals()), 1 / values, values)

    @np.errstate(all="ignore")
    def reported(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The reverse."""
        values = np.where(self.is_icc(which), 1 / (1 + 1 / values**2), values)
        return np.where(np.isin(which, self.reciprocals()), 1 / values, values)
