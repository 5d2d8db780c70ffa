"""Tests and intervals that hold for a whole family of contrasts."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_choice
from ..models.core._distributions import f_p_value, f_quantile, level_of_each
from ._dunnett import LargestT
from ._spans import independent_rows
from ._studentised import StudentisedDraws
from ._studentized_range import range_quantile, range_tail
from ._tails import critical_values, drawn_p_values, warn_if_few, warn_if_undefined

METHODS = ("none", "bonferroni", "holm", "sidak", "fdr", "dunnett", "tukey", "scheffe", "max-t")
_BY_THE_LARGEST = ("dunnett", "tukey", "max-t")
_BY_EACH = ("bonferroni", "holm", "sidak", "fdr")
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

    def description(self, has_draws: bool) -> str:
        """The method's name."""
        if self.method == "max-t" or (has_draws and self.method in _BY_THE_LARGEST):
            return "the max-t method"
        others = {"none": "no adjustment", "fdr": "the false discovery rate"}
        return others.get(self.method, f"the {self.method.capitalize()} method")

    def notes(self, scope: str, has_draws: bool = False) -> list[str]:
        """What a table says of it. The `scope` ends its sentence."""
        notes = []
        if self.alternative != "two-sided":
            notes.append(f"The tests and intervals are one-sided ({self.alternative}).")
        if self.method == "fdr":
            notes.append(f"P-values control the false discovery rate{scope}. The intervals are Bonferroni's.")
        elif self.method != "none":
            notes.append(f"P-values and intervals are adjusted by {self.description(has_draws)}{scope}.")
        return notes

    def adjusted(self, table: pd.DataFrame, family: "ContrastFamily", level: float) -> pd.DataFrame:
        """A table of t tests, adjusted; NaN rows do not count."""
        check_choice("adjust", self.method, METHODS)
        check_choice("alternative", self.alternative, _SIGNS)
        usable, sign = table["statistic"].notna().to_numpy(), _SIGNS[self.alternative]
        if (self.method == "none" and not sign and family.draws is None) or not usable.any():
            return table
        if sign and self.method in ("tukey", "scheffe"):
            raise LmxError(f"adjust='{self.method}' is two-sided. Use 'dunnett', 'sidak' or 'holm' for one side.")
        estimate, se, df, t = (table[name].to_numpy()[usable] for name in ("estimate", "se", "df", "statistic"))
        family, t = family.some(usable), sign * t if sign else np.abs(t)
        # Holm's method and the false discovery rate have no intervals of their own, so they take Bonferroni's.
        each = level_of_each(level, len(t) if self.method in _BY_EACH else 1, self.method)
        if family.draws is None:
            p, multiplier = self._by_theory(t, df, family, each)
        else:
            p, multiplier = self._by_draws(t, se, family, each)
        lower = estimate - (np.inf if sign < 0 else multiplier * se)
        upper = estimate + (np.inf if sign > 0 else multiplier * se)
        result = table.copy()
        result.loc[usable, ["p_value", "lower", "upper"]] = np.column_stack([p, lower, upper])
        return result

    def _by_theory(self, t: np.ndarray, df: np.ndarray, family: "ContrastFamily", level: float) -> tuple[Any, Any]:
        sides = 1 if _SIGNS[self.alternative] else 2
        if self.method in ("tukey", "scheffe"):
            return (_tukey if self.method == "tukey" else _scheffe)(t, df, family.weights, level)
        if self.method in _BY_THE_LARGEST:
            matrix = family.coordinates @ family.covariance @ family.coordinates.T
            largest = LargestT(matrix / np.sqrt(np.outer(np.diag(matrix), np.diag(matrix))), sides)
            return largest.tail(t, df), largest.quantile(level, df)
        return _from_p_values(sides * special.stdtr(df, -t), self.method), -special.stdtrit(df, (1 - level) / sides)

    def _by_draws(self, t: np.ndarray, se: np.ndarray, family: "ContrastFamily", level: float) -> tuple[Any, Any]:
        assert family.draws is not None
        draws, functions, sign, unit = family.draws, family.functions, _SIGNS[self.alternative], 1.0
        if self.method == "scheffe":
            drawn = np.sqrt(draws.wald(functions[independent_rows(family.coordinates)]))
            unit = np.sqrt(draws.own_variances(functions)) / se
        else:
            drawn = sign * draws.t(functions, se) if sign else np.abs(draws.t(functions, se))
            drawn = drawn.max(0) if self.method in _BY_THE_LARGEST else drawn
        warn_if_few(total := drawn.shape[-1], level)
        multiplier = critical_values(drawn, level) * unit
        warn_if_undefined(np.isnan(drawn).sum(-1).max(), total, np.isinf(multiplier).any())
        return _from_p_values(drawn_p_values(drawn, t / unit), self.method), multiplier


class ContrastFamily(NamedTuple):
    """The rows of a table."""

    weights: np.ndarray  # as contrasts of means
    functions: np.ndarray  # of the coefficients
    coordinates: np.ndarray  # of the effects
    covariance: np.ndarray  # of the effects
    draws: StudentisedDraws | None

    def some(self, chosen: np.ndarray) -> "ContrastFamily":
        """Those rows."""
        return ContrastFamily(
            self.weights[chosen], self.functions[chosen], self.coordinates[chosen], self.covariance, self.draws
        )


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
