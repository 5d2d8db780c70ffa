"""What every path offers, and one point of a path."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_choice
from ...printing._render import Paragraph, Printable, Section, number
from ...runtime._batches import Options
from ..families._exponential import ExponentialFamily
from ._predictors import Predictors
from ._standardise import Scaling, Standardised, from_scatters, is_wide, scatters_on_device, standardise


@dataclass(frozen=True, repr=False, eq=False)
class Path(Printable):
    """Fits at many values of a tuning parameter."""

    maker: ClassVar[str]
    _parts_module: ClassVar[str] = "lmx.models.paths._parts"
    standardize: bool
    _predictors: Predictors
    _values: pd.Index
    _coef: np.ndarray  # [values, 1 + p]

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._predictors.text

    @property
    def nobs(self) -> int:
        """The count of rows fitted."""
        return self._predictors.n

    @property
    def coef(self) -> pd.DataFrame:
        """A row for each value, in the data's units, with the intercept first."""
        return pd.DataFrame(self._coef, self._values, ["Intercept", *self._predictors.names], copy=True)

    def summary(self) -> "Path":
        """Give the path itself, which prints as its summary.

        Returns
        -------
        Path
            This one.
        """
        return self

    def predict(self, data: Any = None, *, scale: str = "response") -> pd.DataFrame:
        """Predict the response at each value of the path.

        Parameters
        ----------
        data : table or matrix, optional
            New rows, in the form that was fitted; by default the fitted ones.
        scale : {"response", "link"}
            They differ only in the binomial and Poisson families.

        Returns
        -------
        DataFrame
            A column for each value; NaN where missing.
        """
        check_choice("scale", scale, ("response", "link"))
        new = self._predictors.encode(data)
        eta = predictions(new.x, new.offset, self._coef)
        return pd.DataFrame(new.with_missing(eta if scale == "link" else self._mean(eta)), new.index, self._values)

    @property
    def _family(self) -> ExponentialFamily | None:
        """The family, if it is not the normal."""
        return None

    def _mean(self, eta: np.ndarray) -> np.ndarray:
        return self._family.mean(eta) if self._family else eta

    @property
    def _fold_doubles(self) -> float:
        """About the memory that one fold or replicate needs."""
        n, p = self._predictors.x.shape
        return 4.0 * min(n, p) ** 2 + 5.0 * len(self._values) * p + 3.0 * n

    def at(self, value: float) -> "PathPoint":
        """Solve at one value, which need not be on the path.

        Parameters
        ----------
        value : float
            A penalty, a bound or a count of components, as the path has.

        Returns
        -------
        PathPoint
            The exact fit there, never an interpolation.
        """
        if np.ndim(value):
            raise LmxError(f"at takes one {self._values.name}, not several.")
        return PathPoint(self._resolved([value]))

    def _resolved(self, values: Any) -> "Path":
        """The same model at other values."""
        raise NotImplementedError

    @property
    def _scaling(self) -> Scaling:
        return Scaling(np.zeros(len(self._predictors.names), bool), self.standardize)

    def _solve_folds(self, problems: Standardised, options: Options) -> tuple[np.ndarray, np.ndarray]:
        """The coefficients `[f, values, 1 + p]` on other rows, and which of them stopped short."""
        raise NotImplementedError

    def _solve_weighted(
        self, x: np.ndarray, offset: np.ndarray, weights: np.ndarray, options: Options
    ) -> tuple[np.ndarray, np.ndarray]:
        """`_solve_folds` for these columns, under each row of weights `[f, n]`."""
        y = self._predictors.y - offset
        if options.has_accelerator and not is_wide(x):  # on a CPU, BLAS forms only half of each product
            problems = from_scatters(scatters_on_device(x, y, weights, options), self._scaling)
        else:
            problems = standardise(x, y, weights, self._scaling)
        return self._solve_folds(problems, options)

    @property
    def _needs_rows(self) -> bool:
        """Whether cross-products would lose digits that matter, so that each fold must be solved from its rows."""
        return False

    @property
    def _suits_threads(self) -> bool:
        """Whether its solver spends its time outside Python."""
        return True

    def _complexity(self) -> np.ndarray:
        """Larger where the model is freer."""
        return -self._values.to_numpy() if self._values.name == "lambda" else self._values.to_numpy()

    def _title(self) -> str:
        raise NotImplementedError

    def _summary(self) -> dict[str, np.ndarray]:
        """The printed columns, with an entry for each value."""
        raise NotImplementedError

    def _parts(self) -> list[Paragraph]:
        title, table = self._title(), pd.DataFrame(self._summary(), self._values)
        shown = np.unique(np.linspace(0, len(table) - 1, 12).round().astype(int))
        heading = "Path" if len(shown) == len(table) else f"{len(shown)} of the path's {len(table)} values"
        return [title, f"Formula: {self.formula}", self._predictors.size_text(), Section(heading, table.iloc[shown])]

    def _by_value(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._values, name=name, copy=True)


@dataclass(frozen=True, repr=False, eq=False)
class PathPoint(Printable):
    """One fit of a path. `path` is the path of this one value."""

    _parts_module: ClassVar[str] = "lmx.models.paths._parts"
    path: Path
    _chosen: bool = False  # whether cross-validation on these same rows chose the value

    @property
    def value(self) -> float:
        """The penalty, bound or count of components."""
        return self.path._values.tolist()[0]

    @property
    def coef(self) -> pd.Series:
        """The coefficients, with the intercept first."""
        return self.path.coef.iloc[0].rename("estimate")

    @property
    def fitted(self) -> pd.Series:
        """The fitted values."""
        return self.predict().rename("fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response less the fitted values."""
        return (self.path._predictors.y - self.predict()).rename("residuals")

    def predict(self, data: Any = None, *, scale: str = "response") -> pd.Series:
        """Predict the response.

        Parameters
        ----------
        data : table or matrix, optional
            New rows, in the form that was fitted; by default the fitted ones.
        scale : {"response", "link"}
            They differ only in the binomial and Poisson families.

        Returns
        -------
        Series
            A value for each row; NaN where missing.
        """
        return self.path.predict(data, scale=scale).iloc[:, 0].rename("fit")

    def _parts(self) -> list[Paragraph]:
        title, coef = f"{self.path._title()} at {self.path._values.name} = {number(self.value)}", self.coef
        zeros = [f"{np.sum(coef == 0):,} more are exactly zero."] if np.any(coef == 0) else []
        return [title, f"Formula: {self.path.formula}", Section("Coefficients", coef[coef != 0].to_frame()), *zeros]


def predictions(x: np.ndarray, offset: np.ndarray, coef: np.ndarray) -> np.ndarray:
    """`[rows, values]`."""
    result = x @ coef[:, 1:].T
    result += coef[:, 0]
    if offset.any():
        result += offset[:, None]
    return result


def tuning_values(argument: str, values: Any) -> np.ndarray:
    """One or more finite numbers, none negative."""
    try:
        array = np.atleast_1d(np.array(values, float))
    except (TypeError, ValueError):
        raise LmxError(f"{argument} must be numbers, not {values!r}.") from None
    if array.ndim != 1 or not array.size:
        raise LmxError(f"{argument} must be one number or a list of them.")
    if (bad := ~(np.isfinite(array) & (array >= 0))).any():
        raise LmxError(f"{argument} must be finite and not negative, but it holds {array[bad][0]:g}.")
    return array
