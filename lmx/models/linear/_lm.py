"""The linear model."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_choice, listing
from ...driver._single import Searcher
from ...formula._build import build_design
from ...formula._design import Design
from ...formula._evaluate import Functions
from ...kernels.linear._gaussian import deviance
from ...kernels.linear._least_squares import leverages
from ...printing._render import Paragraph, number
from ...printing._results import TestResult
from ..core._basis import Basis, Regression, regress
from ..core._distributions import f_test
from ..core._fit import Fit, quartiles
from ..core._model import Parameters
from ..core._uncertainty import Robust, Uncertainty
from ..likelihood._model import LikelihoodModel

FULL_LEVERAGE = 1 - 1e-10


@dataclass(frozen=True, repr=False, eq=False)
class LinearFit(Fit):
    """What `lm` returns."""

    maker: ClassVar[str] = "lm"
    _parts_module: ClassVar[str] = "lmx.models.linear._parts"
    _model: "LinearModel"
    rss: float
    _raw_residuals: np.ndarray

    @property
    def cov(self) -> str:
        """The kind of the coefficients' covariance."""
        return self._model.cov

    @property
    def r_squared(self) -> float:
        """The share of variation explained: about the mean, or about zero without an intercept."""
        explained = float(np.sum(self._effects[self._design.formula.fixed.intercept :] ** 2))
        return explained / (explained + self.rss) if explained + self.rss > 0 else np.nan

    @property
    def adj_r_squared(self) -> float:
        """R², adjusted for the count of coefficients."""
        total_df = self.nobs - self._design.formula.fixed.intercept
        return 1 - (1 - self.r_squared) * total_df / self.df_resid if self.df_resid else np.nan

    @property
    def f_test(self) -> TestResult:
        """The test that all coefficients but the intercept are zero."""
        tested = slice(int(self._design.formula.fixed.intercept), None)
        effects, statistic = self._effects[tested], np.nan
        if len(effects) and self.sigma > 0:
            statistic = effects @ np.linalg.pinv(self._uncertainty.matrix[tested, tested]) @ effects / len(effects)
        scale, den_df = 1.0, float(self.df_resid)
        if len(effects) and self._uncertainty.label:
            scale, den_df = self._uncertainty.joint(np.eye(self.rank)[tested])
        return f_test(
            "Global test", scale * statistic, len(effects), den_df if self._uncertainty.label else self.df_resid
        )

    @property
    def leverage(self) -> pd.Series:
        """The diagonal of the hat matrix."""
        return self._by_row(self._leverage, "leverage")

    @cached_property
    def _leverage(self) -> np.ndarray:
        blocks = np.array_split(self._design.x, self.nobs // 4096 + 1)
        squares = [leverages(q, is_root=True) for q in map(self._basis.coordinates, blocks)]
        return np.minimum(np.concatenate(squares) * self._design.weights, 1)

    def _residuals(self) -> np.ndarray:
        return self._raw_residuals

    def _options(self) -> dict[str, Any]:
        return {"cov": self.cov}

    def _parts(self) -> list[Paragraph]:
        design, robust = self._design, "" if self.cov == "classical" else f" ({self.cov} standard errors)"
        columns = ["estimate", "se", "statistic", "p_value"]
        if self._uncertainty.label:
            robust, columns = f" ({self._uncertainty.label})", ["estimate", "se", "df", "statistic", "p_value"]
        parts = [
            "Linear model fit by least squares",
            f"Formula: {self.formula}",
            design.size_text(),
            quartiles("Weighted residuals" if design.weighted else "Residuals", self._weighted_residuals()),
            *self._coefficient_parts("Coefficients" + robust, columns),
            f"Residual standard error: {number(self.sigma)} on {self.df_resid} degrees of freedom",
            f"R²: {number(self.r_squared)}, adjusted R²: {number(self.adj_r_squared)}, "
            f"AIC: {self.aic:.1f}, BIC: {self.bic:.1f}",
        ]
        if self.df_resid == 0:
            return [*parts, "No residual degrees of freedom are left, so there are no standard errors or tests."]
        if self.sigma <= 1e-14 * np.sqrt(np.mean(design.weights * design.y**2)):
            parts.append("The fit is essentially perfect: the standard errors and tests reflect rounding alone.")
        if (test := self.f_test).df:
            parts.append(repr(test))
        return parts


def lm(
    formula: str,
    data: Any,
    weights: Any = None,
    contrasts: Any = None,
    cov: str = "classical",
    *,
    offset: Any = None,
    functions: Functions | None = None,
    subset: Any = None,
) -> LinearFit:
    """Fit a linear model by least squares.

    Parameters
    ----------
    formula : str
        As in R, such as "y ~ log(x) + a * b". It is never evaluated as Python.
    data : table
        A pandas, polars or pyarrow table, or a dict of arrays. Rows with a missing value are dropped.
    weights : str or array, optional
        Precisions: Var(eᵢ) = σ² / wᵢ. Rows of weight zero are dropped.
    contrasts : str, matrix or dict, optional
        The coding of all factors, or of each by name: "treatment", "last", "sum", "weighted_sum", "helmert" or
        "poly".
    cov : {"classical", "HC0", "HC1", "HC2", "HC3"}
        The last four give standard errors that are robust to unequal variances, which every test then uses.
    offset : str or array, optional
        Added to the fitted values with the coefficient 1, as `offset()` in the formula is.
    functions : dict, optional
        Further functions that the formula may call, by name. Each must treat every row alone.
    subset : str or array, optional
        The rows to use: a condition such as "age > 8 & sex == 'f'", or a mask.

    Returns
    -------
    LinearFit
        A column that depends on earlier ones has the coefficient NaN.

    Raises
    ------
    LmxError
        If the formula cannot be read, names no column of the data or has a random term, or a value is infinite.

    Examples
    --------
    >>> fit = lmx.lm("dist ~ speed", lmx.datasets.load("cars"))
    >>> fit.coef.round(3).to_dict()
    {'Intercept': -17.579, 'speed': 3.932}
    """
    check_choice("cov", cov, ("classical", "HC0", "HC1", "HC2", "HC3"))
    design = build_design(formula, data, weights, contrasts, functions, offset, subset=subset)
    refuse_random_terms(design, "lm")
    return LinearModel(design, cov).fit()


def refuse_random_terms(design: Design, function: str) -> None:
    """For models without random effects."""
    if design.formula.random:
        raise LmxError(f"{function} cannot fit the random term {design.formula.random[0].text()}. Use lmer.")


def regress_design(design: Design) -> Regression:
    """Least squares on a design's fixed part."""
    return regress(design.x, design.y - design.offset, design.weights, design.formula.fixed.intercept)


def linear_loglik(rss: Any, weights: np.ndarray, restricted_to: Basis | None = None) -> Any:
    """The maximised log-likelihood of a linear model; the restricted one, if given the basis of X."""
    logdet, df = -np.log(weights).sum(), len(weights)
    if restricted_to is not None:
        logdet, df = logdet + restricted_to.logdet, df - restricted_to.rank
    with np.errstate(divide="ignore"):
        return -deviance(rss, logdet, df) / 2


@dataclass(frozen=True, eq=False)
class LinearModel(LikelihoodModel):
    """Independent errors, whose variances the weights give."""

    cov: str = "classical"

    def _fit(self, given: Parameters | None, search: Searcher) -> LinearFit:
        design = self.design
        regression = regress_design(design)
        basis, df = regression.basis, design.n - regression.basis.rank
        rss = regression.rss if df else 0.0
        variance = rss / df if df else np.nan
        if given is not None:
            effects, residuals = basis.r @ given.coef, design.y - design.offset - design.x @ given.coef
            regression = regression._replace(coef=basis.to_coef @ effects, effects=effects, residuals=residuals)
            rss, variance = float(design.weights @ residuals**2), given.varcomp[-1] ** 2
        uncertainty = Uncertainty(variance * np.eye(basis.rank), df)
        if self.cov != "classical" and df:
            uncertainty = Robust(_sandwich(design, regression, self.cov), df, model=uncertainty)
        return LinearFit(
            _model=self,
            _basis=basis,
            _coef=regression.coef,
            _effects=regression.effects,
            _uncertainty=uncertainty,
            sigma=float(np.sqrt(variance)),
            loglik=float(linear_loglik(rss, design.weights)),
            rss=rss,
            _raw_residuals=regression.residuals,
        )


def _sandwich(design: Design, regression: Regression, cov: str) -> np.ndarray:
    scores = regression.basis.coordinates(design.x)
    inflation: Any = design.n / (design.n - regression.basis.rank) if cov == "HC1" else 1.0
    if cov in ("HC2", "HC3"):
        leverage = design.weights * leverages(scores, is_root=True)
        if (exact := leverage > FULL_LEVERAGE).any():
            raise LmxError(
                f"{cov} is undefined, as row {listing(design.index[exact], 5)} has leverage 1. Use HC0 or HC1."
            )
        inflation = (1 - leverage) ** (-1 if cov == "HC2" else -2)
    scores *= (design.weights * regression.residuals * np.sqrt(inflation))[:, None]
    return scores.T @ scores
