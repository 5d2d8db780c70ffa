"""Tests of a linear model's assumptions."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_choice, check_positive, warn
from ..formula._groups import cell_codes
from ..formula._structure import factor_codes
from ..formula._table import as_factor
from ..models.core._analysis_parts import Residuals, SumsOfSquares
from ..models.core._basis import regress
from ..models.core._distributions import chi_square_test, f_test, t_p_value
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.families._part import Generalised
from ..models.linear._lm import LinearFit
from ..printing._results import TestResult
from ._influence import influence

_MOST_EXACT_ROWS = 500


@dataclass(frozen=True, repr=False, eq=False)
class OutlierTest(TestResult):
    """`row` labels the most extreme row. `table` has every row, the most extreme first."""

    row: Any = field(kw_only=True)
    table: pd.DataFrame = field(kw_only=True)


def _residuals(fit: Fit, function: str) -> np.ndarray:
    """Weighted, or for `gls` normalised."""
    part = part_of(fit, Residuals, function)
    if not fit.sigma > 0:
        raise LmxError(f"{function} needs residuals, and this fit is exact.")
    return part.scaled()


def outlier_test(fit: Fit) -> OutlierTest:
    """Test the largest studentised residual, with Bonferroni's p-value.

    Parameters
    ----------
    fit : Fit
        Of any kind.

    Returns
    -------
    OutlierTest
        Names the `row`, and has all rows in its `table`.

    Raises
    ------
    LmxError
        If fewer than two residual df are left.
    """
    studentized, df = influence(fit)["studentized"].dropna(), fit.df_resid - 1.0
    if (generalised := optional_part(fit, Generalised)) and np.isinf(linear(fit).uncertainty.scale_df):
        df = np.inf
    if generalised and generalised.counts_cases:
        warn("The weights count cases, so a common outcome has a large residual. To test cases, repeat the rows.")
    if studentized.empty:
        raise LmxError("outlier_test needs at least two residual degrees of freedom.")
    studentized = studentized.iloc[np.argsort(-studentized.abs().to_numpy(), kind="stable")]
    p = t_p_value(studentized.to_numpy(), df)
    table = studentized.to_frame().assign(unadjusted=p, p_value=np.minimum(len(p) * p, 1))
    (statistic, _, adjusted), row = table.iloc[0], table.index[0]
    return OutlierTest(
        "Bonferroni outlier test", "t", statistic, df, None, adjusted, f"row {row}", row=row, table=table
    )


def lack_of_fit(fit: LinearFit, sigma: float | None = None) -> TestResult:
    """Test a linear model's form against the pure error among rows with equal predictors.

    Parameters
    ----------
    fit : LinearFit
        From `lm`.
    sigma : float, optional
        A known standard deviation of the errors, to test against instead.

    Returns
    -------
    TestResult
        F, or χ² with a known `sigma`.

    Raises
    ------
    LmxError
        If there are no replicates and no `sigma`, or the model has a parameter for each combination.
    """
    part_of(fit, SumsOfSquares, "lack_of_fit")
    linear(fit).warn_if_robust("lack_of_fit")
    residuals, design = _residuals(fit, "lack_of_fit"), linear(fit).design
    if sigma is not None:
        check_positive("sigma", sigma)
        return chi_square_test("Lack of fit", fit.rss / sigma**2, fit.df_resid, f"against sigma = {sigma:g}")
    names = design._columns_of(node for term in design.formula.fixed.terms for node in term)
    cells = cell_codes([np.zeros(design.n, int), *(as_factor(design.column(name, name), name).codes for name in names)])
    pure_df = design.n - int(cells.max()) - 1
    if not pure_df:
        raise LmxError(
            "lack_of_fit needs replicates: no two rows have the same predictors. Pass a known sigma= instead."
        )
    if pure_df >= fit.df_resid:
        raise LmxError(
            "The model already has a parameter for each combination of its predictors, so it cannot lack fit."
        )
    root_weights = np.sqrt(design.weights)
    means = np.bincount(cells, root_weights * residuals) / np.bincount(cells, design.weights)
    lack, pure = np.sum(design.weights * means[cells] ** 2), np.sum((residuals - root_weights * means[cells]) ** 2)
    return f_test(
        "Lack of fit",
        lack / (fit.df_resid - pure_df) / (pure / pure_df) if pure else np.inf,
        fit.df_resid - pure_df,
        pure_df,
    )


def levene(fit: Fit, groups: Any = None, center: str = "median") -> TestResult:
    """Test for equal variances among groups.

    Parameters
    ----------
    fit : Fit
        With normal errors.
    groups : str, list of str or array, optional
        By default, the cells of the model's factors.
    center : {"median", "mean"}
        What the residuals' distances are taken from. The median is Brown and Forsythe's test.

    Returns
    -------
    TestResult
        An F test.

    Raises
    ------
    LmxError
        If there are fewer than two groups, or none of three rows.
    """
    residuals = pd.Series(_residuals(fit, "levene"))
    check_choice("center", center, ("median", "mean"))
    codes = (
        list(factor_codes(linear(fit).design).values())
        if groups is None
        else [as_factor(linear(fit).design.column(groups, "groups"), "groups").codes]
    )
    cells = cell_codes([np.zeros(fit.nobs, int), *codes])
    if not cells.any() or np.bincount(cells).max() < 3:
        raise LmxError("levene needs two or more groups, and one of at least three rows. Name a column as groups=.")
    distances, count = (residuals - residuals.groupby(cells).transform(center)).abs(), int(cells.max()) + 1
    means = distances.groupby(cells).transform("mean")
    between, within = np.sum((means - distances.mean()) ** 2), np.sum((distances - means) ** 2)
    statistic = between / (count - 1) / (within / (fit.nobs - count)) if within else np.nan
    return f_test(f"Levene's test about the {center}", statistic, count - 1, fit.nobs - count)


def breusch_pagan(fit: Fit, on: str | None = None) -> TestResult:
    """Test whether the variance depends on the predictors, in Koenker's studentised form.

    Parameters
    ----------
    fit : Fit
        With normal errors.
    on : str, optional
        A right-hand side such as "x + z"; by default the model's own.

    Returns
    -------
    TestResult
        A χ² test.

    Raises
    ------
    LmxError
        If there is no predictor, or the fit is exact.
    """
    squares, ones = _residuals(fit, "breusch_pagan") ** 2, np.ones(fit.nobs)
    regression = regress(
        np.column_stack([ones, linear(fit).design.x if on is None else linear(fit).design.further_design(on, "on").x]),
        squares,
        ones,
        True,
    )
    if regression.basis.rank < 2:
        raise LmxError("breusch_pagan needs a predictor for the variance to depend on. Name one as on=.")
    explained = np.sum(regression.effects[1:] ** 2)
    return chi_square_test(
        "Breusch-Pagan", fit.nobs * explained / (explained + regression.rss), regression.basis.rank - 1
    )


def durbin_watson(fit: LinearFit, alternative: str = "greater") -> TestResult:
    """Test for autocorrelation of successive rows.

    Parameters
    ----------
    fit : LinearFit
        From `lm`, with its rows in the order of time.
    alternative : str
        "greater", "less" or "two-sided". How the autocorrelation differs from zero.

    Returns
    -------
    TestResult
        The p-value is exact up to 500 rows. Beyond, it is normal with the exact mean and variance.

    Raises
    ------
    LmxError
        If the fit is exact.
    """
    part_of(fit, SumsOfSquares, "durbin_watson")
    residuals = _residuals(fit, "durbin_watson")
    check_choice("alternative", alternative, ("greater", "less", "two-sided"))
    statistic, q = float(np.sum(np.diff(residuals) ** 2) / (residuals @ residuals)), linear(fit).orthonormal()
    below = (_exact_lower_tail if fit.nobs <= _MOST_EXACT_ROWS else _normal_lower_tail)(statistic, q)
    p = {"greater": below, "less": 1 - below, "two-sided": 2 * min(below, 1 - below)}[alternative]
    return TestResult("Durbin-Watson", "d", statistic, None, None, p, f"alternative: {alternative}")


def _exact_lower_tail(statistic: float, q: np.ndarray) -> float:
    """Imhof's integral for P(Σ (λ − d) χ² < 0), by the trapezoid rule in log u."""
    differences = np.diff(np.linalg.qr(q, mode="complete").Q[:, q.shape[1] :], axis=0)
    scaled = np.exp(np.arange(-40, 40, 0.02))[:, None] * (np.linalg.eigvalsh(differences.T @ differences) - statistic)
    integrand = np.sin(np.arctan(scaled).sum(1) / 2) * np.exp(-np.log1p(scaled**2).sum(1) / 4)
    return float(np.clip(0.5 - 0.02 * integrand.sum() / np.pi, 0, 1))


def _normal_lower_tail(statistic: float, q: np.ndarray) -> float:
    (n, p), first = q.shape, np.diff(q, axis=0)
    inner, second = first.T @ first, np.diff(first, axis=0, prepend=0, append=0)
    trace, trace_of_square = 2 * (n - 1) - np.trace(inner), 2 * (3 * n - 4) - 2 * np.sum(second**2) + np.sum(inner**2)
    mean = trace / (n - p)
    return float(
        special.ndtr((statistic - mean) / np.sqrt(2 * (trace_of_square - trace * mean) / ((n - p) * (n - p + 2))))
    )
