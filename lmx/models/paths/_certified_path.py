"""What the paths of penalties that select columns share."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ..._errors import LmxError, warn
from ._path import Path, tuning_values
from ._predictors import Predictors


@dataclass(frozen=True, repr=False, eq=False)
class CertifiedPath(Path):
    """Each solution comes with its duality gap."""

    _lambdas: np.ndarray
    _gap: np.ndarray
    _tolerance: float

    @property
    def lambdas(self) -> np.ndarray:
        """The penalties; with `bounds`, those that solve the same problems."""
        return self._lambdas.copy()

    @property
    def family(self) -> str:
        """The response's family."""
        return self._family.name if self._family else "gaussian"

    @property
    def gap(self) -> pd.Series:
        """The duality gaps, as shares of the objective with all penalised coefficients at zero."""
        return self._by_value(self._gap, "gap")

    @property
    def converged(self) -> pd.Series:
        """Whether each gap is within the tolerance."""
        return self._by_value(self._gap <= self._tolerance, "converged")

    @property
    def nonzero(self) -> pd.Series:
        """The count of coefficients that are not zero, the intercept aside."""
        return self._by_value(np.count_nonzero(self._coef[:, 1:], axis=1), "nonzero")

    def _summary(self) -> dict[str, np.ndarray]:
        return {"nonzero": self.nonzero.to_numpy(), "gap": self._gap}


def penalties(given: object, largest: Callable[[], float], predictors: Predictors) -> pd.Index:
    """Those given; or by default 100, from the `largest`, which zeroes everything."""
    if given is not None:
        return pd.Index(tuning_values("lambdas (the penalties)", given), name="lambda")
    if not (first := largest()) > 0:
        raise LmxError("No penalised column is correlated with the response, so there is no path. Is either constant?")
    return pd.Index(first * np.geomspace(1, 1e-4 if predictors.n > len(predictors.names) else 1e-2, 100), name="lambda")


def warn_if_short(gap: np.ndarray, tolerance: float) -> None:
    """Of the solutions whose gaps are open."""
    if short := int(np.sum(~(gap <= tolerance))):
        warn(
            f"The solver stopped short at {short} of {len(gap)} penalties: the largest duality gap is {gap.max():.1e}, "
            f"against tol={tolerance:g}. Raise max_iter, or leave out the smallest penalties."
        )
