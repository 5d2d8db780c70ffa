"""Tail probabilities and quantiles, from `scipy.special`, which imports far faster than `scipy.stats`."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from ..._errors import check_probability
from ...printing._results import TestResult


def t_multiplier(level: float, df: Any) -> Any:
    """The half-width of a two-sided interval, in standard errors."""
    check_probability("level", level)
    return -special.stdtrit(df, (1 - level) / 2)


def level_of_each(level: float, count: int, adjust: str) -> float:
    """The level at which so many intervals hold together, by "sidak" or else by Bonferroni's inequality."""
    return level ** (1 / count) if adjust == "sidak" else 1 - (1 - level) / count


def t_p_value(statistic: Any, df: Any) -> Any:
    """Two-sided."""
    return 2 * special.stdtr(df, -np.abs(statistic))


def f_p_value(statistic: Any, df: Any, den_df: Any) -> Any:
    """The upper tail of F, which with infinite `den_df` is χ² over its df."""
    statistic = np.maximum(statistic, 0)
    return np.where(np.isinf(den_df), special.chdtrc(df, df * statistic), special.fdtrc(df, den_df, statistic))[()]


def f_quantile(level: float, df: Any, den_df: Any) -> Any:
    """The point of F with `level` below it."""
    check_probability("level", level)
    return np.where(np.isinf(den_df), special.chdtri(df, 1 - level) / df, special.fdtri(df, den_df, level))[()]


def f_critical(alpha: float, df: float, den_df: float) -> float:
    """The point of F with `alpha` above it. 1 − alpha is never formed, as a tiny alpha would round away."""
    return float(1 / special.fdtri(den_df, df, alpha))


def f_test(name: str, statistic: float, df: float, den_df: float, note: str = "") -> TestResult:
    """An F test."""
    return TestResult(name, "F", float(statistic), df, den_df, float(f_p_value(statistic, df, den_df)), note)


def chi_square_test(name: str, statistic: float, df: float, note: str = "") -> TestResult:
    """A chi-square test."""
    return TestResult(name, "χ²", float(statistic), df, None, float(special.chdtrc(df, max(statistic, 0))), note)


def t_table(estimate: Any, se: Any, df: Any, level: float, index: Any, null: Any = 0.0) -> pd.DataFrame:
    """Estimates with their t tests and intervals."""
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = (estimate - null) / se
    df = np.where(np.isnan(estimate), np.nan, df)
    half = t_multiplier(level, df) * se
    columns = {"estimate": estimate, "se": se, "df": df, "statistic": statistic, "p_value": t_p_value(statistic, df)}
    return pd.DataFrame(columns | {"lower": estimate - half, "upper": estimate + half}, index=index, dtype=float)
