"""What every fit offers to its user. Analyses see it through its parts (`_part.py`)."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_choice, listing, warn
from ...driver._single import SearchEnd
from ...formula._build import checked_weights
from ...formula._design import Design, NewRows
from ...formula._syntax import Node
from ...formula._table import as_table
from ...printing._render import Paragraph, Printable, Section
from ._analysis_parts import Selection
from ._basis import Basis
from ._distributions import f_quantile, level_of_each, t_multiplier, t_table
from ._foreign_names import OWN_NAME, ForeignName
from ._model import Model
from ._uncertainty import Asymptotic, Uncertainty, Variance


@dataclass(frozen=True, repr=False, eq=False)
class Fit(Printable):
    """A fitted model. It is a frozen value: each property hands out a fresh copy."""

    maker: ClassVar[str]
    _parts_module: ClassVar[str] = "lmx.models.core._linear_part"
    _model: Model
    _basis: Basis
    _coef: np.ndarray  # zero where aliased
    _effects: np.ndarray  # the coefficients in the coordinates of the basis
    _uncertainty: Uncertainty
    sigma: float
    loglik: float
    steps: pd.DataFrame | None = field(default=None, kw_only=True)  # the moves that led here, if `step` chose this fit
    _selection: Selection | None = field(default=None, kw_only=True)  # and the rules of that search

    if not TYPE_CHECKING:  # a type checker would take any name for an attribute

        def __getattr__(self, name: str) -> Any:
            if name in OWN_NAME:
                raise ForeignName(f"A fit has no '{name}'. In lmx, use {OWN_NAME[name]}.")
            return object.__getattribute__(self, name)

    @property
    def _design(self) -> Design:
        return self._model.design

    def _search_end(self) -> SearchEnd | None:
        """Where the driver's search for it ended, if it took one."""
        return None

    def _options(self) -> dict[str, Any]:
        """The arguments that its maker took, beyond those that its design keeps."""
        raise NotImplementedError

    @property
    def _kind(self) -> str:
        """How a refusal names this kind of fit."""
        return f"a fit from {self.maker}"

    @property
    def formula(self) -> str:
        """The formula, as given."""
        return self._design.text

    @property
    def nobs(self) -> int:
        """The count of rows fitted."""
        return self._design.n

    @property
    def rank(self) -> int:
        """The count of coefficients that are not aliased."""
        return self._basis.rank

    @property
    def df_resid(self) -> int:
        """Rows less rank."""
        return self.nobs - self.rank

    @property
    def n_parameters(self) -> int:
        """The parameters that AIC and BIC count: coefficients, variance parameters and sigma."""
        return self.rank + len(self._variance_estimates)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * self.loglik + 2 * self.n_parameters

    @property
    def bic(self) -> float:
        """Schwarz's criterion."""
        return -2 * self.loglik + float(np.log(self.nobs)) * self.n_parameters

    @property
    def aliased(self) -> list[str]:
        """The columns that depend on earlier ones."""
        return [name for name, kept in zip(self._design.fixed.names, self._basis.kept, strict=True) if not kept]

    @property
    def model_matrix(self) -> pd.DataFrame:
        """X."""
        return pd.DataFrame(self._design.x, self._design.index, self._design.fixed.names, copy=True)

    @property
    def weights(self) -> pd.Series:
        """The precision weights; ones if none were given."""
        return self._by_row(self._design.weights, "weights")

    @property
    def coef(self) -> pd.Series:
        """The coefficients; NaN where aliased."""
        return self._by_column(self._coef, "estimate")

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard errors."""
        return self._by_column(np.sqrt(self._uncertainty.variance(self._basis.to_coef)), "se")

    @property
    def vcov(self) -> pd.DataFrame:
        """The coefficients' covariance matrix."""
        return self._vcov(self._uncertainty)

    def _vcov(self, uncertainty: Uncertainty) -> pd.DataFrame:
        to_coef, names = self._basis.to_coef_or_nan, self._design.fixed.names
        to_coef = np.where(np.isnan(uncertainty.variance(to_coef))[:, None], np.nan, to_coef)
        return pd.DataFrame(to_coef @ uncertainty.matrix @ to_coef.T, names, names)

    @property
    def fitted(self) -> pd.Series:
        """The fitted values, offsets and random effects included."""
        return self._by_row(self._design.y - self._residuals(), "fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response less the fitted values."""
        return self._by_row(self._residuals(), "residuals")

    def summary(self) -> Self:
        """Give the fit itself, which prints as its summary.

        Returns
        -------
        Fit
            This one.
        """
        return self

    def table(self, level: float = 0.95, ddf: str = "satterthwaite") -> pd.DataFrame:
        """Test each coefficient.

        Parameters
        ----------
        level : float
            The confidence level.
        ddf : {"satterthwaite", "kenward-roger", "asymptotic"}
            How the df of a mixed or `gls` model are found. The second needs a fit by REML. The last gives z tests.

        Returns
        -------
        DataFrame
            Estimates, standard errors, df, statistics, p-values and confidence limits.

        Raises
        ------
        LmxError
            If Kenward and Roger's method does not suit the fit.
        """
        uncertainty, rows = self._uncertainty_by(ddf), self._basis.to_coef
        se = np.where(self._basis.kept, np.sqrt(uncertainty.variance(rows)), np.nan)
        return t_table(self.coef.to_numpy(), se, uncertainty.df(rows), level, self._design.fixed.names)

    def confint(self, level: float = 0.95) -> pd.DataFrame:
        """Give the coefficients' Wald intervals. `profile` and `bootstrap` give others.

        Parameters
        ----------
        level : float
            The confidence level.

        Returns
        -------
        DataFrame
            `lower` and `upper`.
        """
        return self.table(level)[["lower", "upper"]]

    def predict(
        self,
        data: Any = None,
        interval: str | None = None,
        level: float = 0.95,
        weights: Any = None,
        adjust: str = "none",
    ) -> Any:
        """Predict the response.

        Parameters
        ----------
        data : table, optional
            New rows; by default the fitted ones.
        interval : str, optional
            "confidence" or "prediction". For the mean, or for a new response.
        level : float
            The confidence level.
        weights : str or array, optional
            The new rows' precisions, for a prediction interval; by default 1.
        adjust : {"none", "bonferroni", "sidak", "scheffe"}
            Makes the intervals simultaneous.

        Returns
        -------
        Series or DataFrame
            A value for each row, or with `interval` the columns `fit se lower upper`, where `se` is that of the
            interval. NaN where missing.

        Raises
        ------
        LmxError
            If `data` lacks a column, or has a level that the fit has not seen.
        """
        check_prediction(interval, weights, adjust)
        new = self._encode(data)
        mean = new.x @ self._coef + new.offset
        if interval is None:
            return self._prediction(new, mean, None, level, adjust)
        rows = self._basis.coordinates(new.x)
        variance = self._uncertainty.variance_with_slopes(rows)
        if interval == "prediction":
            variance += self._noise(new, data, weights)
        # Each new row's own noise, and each group's effect, is a further dimension to cover.
        dimensions = self.rank if interval == "confidence" else None
        return self._prediction(new, mean, variance, level, adjust, dimensions)

    def _uncertainty_by(self, ddf: str) -> Uncertainty:
        method = ddf.lower().replace("_", "-") if isinstance(ddf, str) else ddf
        check_choice("ddf", method, ("satterthwaite", "kenward-roger", "asymptotic"))
        if method == "asymptotic":
            return Asymptotic.of(self._uncertainty)
        if method == "kenward-roger" and self._uncertainty.label:
            raise LmxError("A robust fit has its own df. Leave ddf out, or use the fit that it was made from.")
        return self._kenward_roger() if method == "kenward-roger" else self._uncertainty

    def _kenward_roger(self) -> Uncertainty:
        """With sigma the only variance parameter, the usual tests are exact and the method changes nothing."""
        return self._uncertainty

    def _encode(self, data: Any, also: Sequence[Node] = ()) -> NewRows:
        design = self._design
        if data is None:
            return NewRows(design.index, np.ones(design.n, bool), design.values, design.x, design.offset)
        return design.encode(data, also)

    def _noise(self, new: NewRows, data: Any, weights: Any) -> Variance:
        """The residual variance of new rows."""
        with np.errstate(divide="ignore"):
            variance = self.sigma**2 / self._new_weights(new, data, weights)
        return Variance(variance, self._log_variance_slopes()[:, None] * np.nan_to_num(variance, posinf=0))

    def _noise_at(self, new: NewRows, data: Any, own: np.ndarray, varcomp: np.ndarray) -> np.ndarray:
        """What their `own` variances become at other parameters `[b, v]`: `[rows, b]`."""
        return np.outer(own, (varcomp[:, -1] / self.sigma) ** 2)

    def _grouped_rows(self, data: Any, others_are_new: bool) -> tuple[NewRows, list[Any]]:
        """New rows, and the `GroupedRows` of each grouping factor."""
        return self._encode(data), []

    def _check_prediction(self, interval: Any, weights: Any, adjust: Any, scale: Any) -> None:
        check_prediction(interval, weights, adjust)

    def _log_variance_slopes(self) -> np.ndarray:
        """The slopes of log σ² along the directions of `Uncertainty.slopes`."""
        return np.zeros(0)

    def _new_weights(self, new: NewRows, data: Any, weights: Any) -> np.ndarray:
        design = self._design
        if weights is not None:
            if data is None:
                weights, data = design.column(weights, "weights"), pd.DataFrame(index=new.index)
            return checked_weights(as_table(data), weights, new.complete)[new.complete]
        if data is None:
            return design.weights
        if design.weights_of is not None:
            return design.weights_of(data)[new.complete]
        if np.any(design.weights != 1) and len(new.x):
            warn("The fit is weighted, but the new rows were given the weight 1. Pass their precisions as weights=.")
        return np.ones(len(new.x))

    def _prediction(
        self,
        new: NewRows,
        mean: np.ndarray,
        variance: Variance | None,
        level: float,
        adjust: str,
        dimensions: int | None = None,
    ) -> Any:
        """The means, with intervals if they have a `variance`. By default each row adds a dimension to a band."""
        if not (estimable := self._basis.estimable(new.x)).all():
            warn(
                f"The prediction is NaN for row {listing(new.index[new.complete][~estimable], 5)}: it is not "
                f"estimable, since it depends on the aliased {listing(self.aliased)}."
            )
            mean = np.where(estimable, mean, np.nan)
        if variance is None:
            return pd.Series(new.with_missing(mean), new.index, name="fit")
        se, count = np.where(estimable, np.sqrt(variance.value), np.nan), max(len(mean), 1)
        # Below one df, t's quantiles grow beyond all use, and an interval on one df already covers too often.
        df = np.maximum(variance.df(self._uncertainty.scale_df), 1)
        multiplier = t_multiplier(level, df)
        if adjust in ("bonferroni", "sidak"):
            multiplier = t_multiplier(level_of_each(level, count, adjust), df)
        elif adjust == "scheffe":
            dimensions = dimensions or count
            multiplier = np.sqrt(dimensions * f_quantile(level, dimensions, df))
        table = np.column_stack([mean, se, mean - multiplier * se, mean + multiplier * se])
        return pd.DataFrame(new.with_missing(table), new.index, ["fit", "se", "lower", "upper"])

    def _orthonormal(self) -> np.ndarray:
        """Q of √w X."""
        return self._basis.orthonormal(self._design.x, self._design.weights)

    def _residuals(self) -> np.ndarray:
        return self._design.y - self._design.offset - self._design.x @ self._coef

    def _weighted_residuals(self) -> np.ndarray:
        return self._residuals() * np.sqrt(self._design.weights)

    @cached_property
    def _variance_estimates(self) -> pd.Series:
        """The parameters other than the coefficients, with sigma last."""
        return pd.Series({"sigma": self.sigma})

    def _estimates(self) -> pd.Series:
        """All parameters, as resampling reports them."""
        others = self._variance_estimates
        values = np.append(np.where(self._basis.kept, self._coef, np.nan), others)
        return pd.Series(values, [*self._design.fixed.names, *others.index])

    def _heading(self) -> np.ndarray | None:
        """How `_estimates` go on for ever under separation. None for a model that cannot separate."""
        return None

    def _estimates_root(self) -> np.ndarray:
        """How `_estimates` move along independent directions of one standard error. NaN where that is unknown."""
        values, axes = np.linalg.eigh(np.nan_to_num(self._uncertainty.matrix))
        coef = self._basis.to_coef_or_nan @ (axes * np.sqrt(np.maximum(values, 0)))
        coef = coef if np.isfinite(self._uncertainty.matrix).all() else np.nan * coef
        others = self._variance_root()
        return np.block([[coef, np.zeros((len(coef), others.shape[1]))], [np.zeros((len(others), self.rank)), others]])

    def _variance_root(self) -> np.ndarray:
        """The same for `_variance_estimates` alone, which are independent of the coefficients in large samples."""
        return np.array([[self.sigma / np.sqrt(2 * self.df_resid) if self.df_resid else np.nan]])

    def _by_column(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(np.where(self._basis.kept, values, np.nan), self._design.fixed.names, name=name)

    def _by_row(self, values: np.ndarray, name: str) -> pd.Series:
        return pd.Series(values, self._design.index, name=name, copy=True)

    def _coefficient_parts(self, heading: str, columns: list[str]) -> list[Paragraph]:
        parts: list[Paragraph] = [Section(heading, self.table()[columns])]
        if self.steps is not None:
            parts.append(Section("Steps", self.steps, labelled=False))
        if self.aliased:
            parts.append(f"Aliased, so not estimated: {listing(self.aliased)}")
        if self._uncertainty.label and (self.se.isna() & self.coef.notna()).any():
            parts.append("NaN: each cluster has coefficients of its own, and nothing shows how those vary.")
        return parts


def check_prediction(interval: Any, weights: Any, adjust: Any) -> None:
    """Refuse unknown choices, and point out those that this kind of prediction does not use."""
    check_choice("interval", interval, (None, "confidence", "prediction"))
    check_choice("adjust", adjust, ("none", "bonferroni", "sidak", "scheffe"))
    if weights is not None and interval != "prediction":
        warn("weights is not used: it is for interval='prediction'.")
    if adjust != "none" and interval is None:
        warn("adjust is not used: it needs an interval.")


def quartiles(heading: str, values: np.ndarray) -> Section:
    """The five-number summary of residuals."""
    numbers = np.quantile(values, [0, 0.25, 0.5, 0.75, 1])
    return Section(heading, pd.DataFrame([numbers], columns=["Min", "1Q", "Median", "3Q", "Max"]), labelled=False)
