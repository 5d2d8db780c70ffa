"""Tests and intervals that hold for a whole family of contrasts."""

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice
from ..models._distributions import f_p_value, f_quantile, t_multiplier
from ._studentized_range import range_quantile, range_tail

METHODS = ("none", "bonferroni", "holm", "tukey", "scheffe")


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values. NaN does not count."""
    order, result = np.argsort(p)[: np.count_nonzero(~np.isnan(p))], np.full(len(p), np.nan)
    scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
    result[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return result


def adjusted(table: pd.DataFrame, weights: np.ndarray, method: str, level: float) -> pd.DataFrame:
    """A table of t tests, adjusted. `weights` are its rows as contrasts of means; NaN rows do not count."""
    check_choice("adjust", method, METHODS)
    usable = table["statistic"].notna().to_numpy()
    if method == "none" or not usable.any():
        return table
    weights, tests = weights[usable], int(usable.sum())
    estimate, se, df, t, p = (
        table[name].to_numpy()[usable] for name in ("estimate", "se", "df", "statistic", "p_value")
    )
    if method == "tukey":
        if np.any(np.count_nonzero(weights, axis=1) != 2) or not np.allclose(weights.sum(1), 0):
            raise LmxError(
                "Tukey's method is for differences of two means. Use adjust='scheffe', 'holm' or 'bonferroni'."
            )
        means = int(weights.any(0).sum())
        p, multiplier = range_tail(np.sqrt(2) * np.abs(t), means, df), range_quantile(level, means, df) / np.sqrt(2)
    elif method == "scheffe":
        rank = np.linalg.matrix_rank(weights)
        p, multiplier = f_p_value(t**2 / rank, rank, df), np.sqrt(rank * f_quantile(level, rank, df))
    else:
        # Holm's method has no intervals of its own, so it takes Bonferroni's.
        multiplier, order = t_multiplier(1 - (1 - level) / tests, df), np.argsort(p, kind="stable")
        stepped = np.maximum.accumulate(p[order] * np.arange(tests, 0, -1))[np.argsort(order)]
        p = np.minimum(stepped if method == "holm" else tests * p, 1)
    result = table.copy()
    result.loc[usable, ["p_value", "lower", "upper"]] = np.column_stack(
        [p, estimate - multiplier * se, estimate + multiplier * se]
    )
    return result
