"""One test for each of many responses."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError
from ..inference._adjust import false_discovery_rates
from ..inference._anova import term_hypotheses
from ..inference._hypothesis import independent_hypothesis
from ..inference._spans import echelon
from ..models.core._distributions import f_p_value
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..models.core._resampling_parts import Contrasts, Replicates
from ..printing._results import NotedTable, noted
from ..runtime._batches import Options
from ..runtime._devices import Devices
from ..runtime._jobs import collect


class Given(NamedTuple):
    """What `refit` was given. Tests need each optimum's Hessian, which costs as much again, so they refit."""

    fit: Fit
    y: np.ndarray  # [n, responses]
    progress: bool | None

    def tests(self, term: Any, index: pd.Index, devices: Devices) -> NotedTable:
        """As `Refitted.tests` describes."""
        if name := linear(self.fit).robust:
            raise LmxError(f"tests uses each response's own model, not a {name} covariance. Refit the plain fit.")
        (rows, null), options = _hypothesis(self.fit, term), Options(self.progress, devices, count=len(index))
        job = part_of(self.fit, Replicates, "tests").contrasts_given(rows, options)
        found = collect(job, lambda first, stop: self.y[:, first:stop].T, options)
        table = _table(found, null).set_axis(index)
        single = "z" if np.isinf(table["df"].dropna()).all() else "t"
        kind = single if len(rows) == 1 else f"F ({len(rows)} df)"
        heading = f"{kind} tests of {term}" if isinstance(term, str) else f"{kind} tests"
        lost = int(table["p_value"].isna().sum())
        return noted(table, heading, [f"NaN: {lost:,} responses failed, or cannot estimate this."] if lost else [])


def _hypothesis(fit: Fit, term: Any) -> tuple[np.ndarray, np.ndarray]:
    """Independent functions of the effects, and their values under the null."""
    part = linear(fit)
    if not isinstance(term, str) or term not in part.design.fixed.slices:
        rows, departures = independent_hypothesis(fit, term, 0)
        return rows, rows @ part.effects - departures
    found = term_hypotheses(fit, 3).get(term)
    if found is None or len(found.rows) < found.df:
        raise LmxError(f"'{term}' cannot be tested: the design has empty cells, or aliases it.")
    rows = found.rows
    if len(rows) == 1:  # in the units of the term's own coefficient
        function = echelon(rows @ part.basis.r, part.basis.scales)
        own = function[0, part.design.fixed.slices[term]]
        rows = part.basis.coordinates(function / (own[np.argmax(np.abs(own))] or 1))
    return rows, np.zeros(len(rows))


def _table(found: Contrasts, null: np.ndarray) -> pd.DataFrame:
    departures, count = found.estimate - null, len(null)
    is_usable = np.isfinite(found.covariance).all((1, 2)) & np.isfinite(departures).all(1) & ~np.isnan(found.df)
    precision = np.linalg.pinv(np.where(is_usable[:, None, None], found.covariance, 0), 1e-15, hermitian=True)
    wald = np.where(is_usable, np.einsum("bi,bij,bj->b", departures, precision, departures) / count, np.nan)
    estimate, se, statistic = np.nan * wald, np.nan * wald, wald
    if count == 1:
        estimate, se = found.estimate[:, 0], np.sqrt(np.abs(found.covariance[:, 0, 0]))
        statistic = np.sign(departures[:, 0]) * np.sqrt(np.abs(wald))
    p = f_p_value(wald, count, found.df)
    columns = {"estimate": estimate, "se": se, "df": found.df, "statistic": statistic, "p_value": p}
    return pd.DataFrame(columns | {"q_value": false_discovery_rates(p)})
