"""Tests and intervals that hold for a whole family of contrasts."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_choice
from ..models.core._distributions import f_p_value, f_quantile, level_of_each
from ._dunnett import LargestT
from ._studentized_range import range_quantile, range_tail

METHODS = ("none", "bonferroni", "holm", "sidak", "fdr", "dunnett", "tukey", "scheffe")
_SIGNS = {"two-sided": 0, "greater": 1, "less": -1}


def false_discovery_rates(p: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjusted p-values. NaN does not count."""
    order, result = np.argsort(p)[: np.count_nonzero(~np.isnan(p))], np.full(len(p), np.nan)
    scaled = p[order] * len(order) / np.arange(1, len(order) + 1)
    result[order] = np.minimum.accumulate(scaled[::-1])[::-1]
    return result


class Multiplicity(NamedTuple):
    """How some contrasts are tested together."""

    method: str
    alternative: str = "two-sided"

    def notes(self, by: Sequence[str]) -> list[str]:
        """What a table says of it, if it is applied at each level of `by`."""
        notes = [f"The tests and intervals are one-sided ({self.alternative})."] * (self.alternative != "two-sided")
        scope = f", within each level of {':'.join(by)}" if by else ""
        if self.method == "fdr":
            return [*notes, f"P-values control the false discovery rate{scope}. The intervals are Bonferroni's."]
        adjustment = f"P-values and intervals are adjusted by the {self.method.capitalize()} method{scope}."
        return notes + [adjustment] * (self.method != "none")

    def adjusted(
        self, table: pd.DataFrame, weights: np.ndarray, covariance: Callable[[np.ndarray], np.ndarray], level: float
    ) -> pd.DataFrame:
        """A table of t tests, adjusted; NaN rows do not count.

        `weights` are its rows as contrasts of means, and `covariance` gives that of some of its rows.
        """
        check_choice("adjust", self.method, METHODS)
        check_choice("alternative", self.alternative, _SIGNS)
        usable, sign = table["statistic"].notna().to_numpy(), _SIGNS[self.alternative]
        if (self.method == "none" and not sign) or not usable.any():
            return table
        estimate, se, df, t = (table[name].to_numpy()[usable] for name in ("estimate", "se", "df", "statistic"))
        t, sides = (sign * t, 1) if sign else (np.abs(t), 2)
        if self.method in ("tukey", "scheffe"):
            if sign:
                raise LmxError(f"adjust='{self.method}' is two-sided. Use 'dunnett', 'sidak' or 'holm' for one side.")
            p, multiplier = (_tukey if self.method == "tukey" else _scheffe)(t, df, weights[usable], level)
        elif self.method == "dunnett":
            matrix = covariance(usable)
            largest = LargestT(matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))), sides)
            p, multiplier = largest.tail(t, df), largest.quantile(level, df)
        else:
            # Holm's method and the false discovery rate have no intervals of their own, so they take Bonferroni's.
            each = level_of_each(level, 1 if self.method == "none" else len(t), self.method)
            p = _from_p_values(sides * special.stdtr(df, -t), self.method)
            multiplier = -special.stdtrit(df, (1 - each) / sides)
        lower = estimate - (np.inf if sign < 0 else multiplier * se)
        upper = estimate + (np.inf if sign > 0 else multiplier * se)
        result = table.copy()
        result.loc[usable, ["p_value", "lower", "upper"]] = np.column_stack([p, lower, upper])
        return result


def _tukey(t: np.ndarray, df: np.ndarray, weights: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    if np.any(np.count_nonzero(weights, axis=1) != 2) or not np.allclose(weights.sum(1), 0):
        raise LmxError("Tukey's method is for differences of two means. Use adjust='scheffe', 'holm' or 'bonferroni'.")
    means = int(weights.any(0).sum())
    return range_tail(np.sqrt(2) * t, means, df), range_quantile(level, means, df) / np.sqrt(2)


def _scheffe(t: np.ndarray, df: np.ndarray, weights: np.ndarray, level: float) -> tuple[np.ndarray, np.ndarray]:
    rank = np.linalg.matrix_rank(weights)
    return f_p_value(t**2 / rank, rank, df), np.sqrt(rank * f_quantile(level, rank, df))


def _from_p_values(p: np.ndarray, method: str) -> np.ndarray:
    if method == "fdr":
        return false_discovery_rates(p)
    if method == "sidak":
        return -special.expm1(special.xlog1py(len(p), -p))
    if method == "holm":
        order = np.argsort(p, kind="stable")
        return np.minimum(np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))[np.argsort(order)], 1)
    return np.minimum(len(p) * p, 1) if method == "bonferroni" else p
