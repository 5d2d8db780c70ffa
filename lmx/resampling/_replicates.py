"""The result of many refits, and the intervals it gives."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_choice, check_probability, listing, warn
from ..models.core._interface import SEPARATED, STATUSES, Outcome, Replicates
from ..models.core._linear_part import linear
from ..report._render import Part, Printable, Section
from ..report._results import NotedTable, noted
from ..runtime._devices import Devices
from ._response_tests import Given

_HUGE = 1e300


def status_counts(status: pd.Series) -> str:
    """The counts of singular, failed and separated refits."""
    singular, failed, separated = (int((status == kind).sum()) for kind in STATUSES[1:])
    text = f"{len(status):,} refits: {singular:,} singular (kept), {failed:,} failed"
    if failed:
        text += " (left out)"
    return f"{text}, {separated:,} separated (NaN where a coefficient is infinite)" if separated else text


@dataclass(frozen=True, repr=False, eq=False)
class Refitted(Printable):
    """What `refit` returns. A failed refit has NaN in `draws` and `loglik`."""

    draws: pd.DataFrame
    loglik: pd.Series
    status: pd.Series
    _given: Given | None = field(default=None, kw_only=True)

    def tests(self, term: Any, *, devices: Devices = None) -> NotedTable:
        """Test one term in each response, on the rows that it has.

        Parameters
        ----------
        term : str
            A term, which gets its type 3 hypothesis; or anything that `hypothesis` takes as C, such as a
            coefficient's name.
        devices : optional
            As for `bootstrap`.

        Returns
        -------
        NotedTable
            A row for each response: `estimate se df statistic p_value q_value`. The df are Satterthwaite's, and the
            q-values Benjamini and Hochberg's. A term of several df gets F, with no estimate. A response that
            failed, or cannot estimate the term, has NaN and does not count towards the q-values.
        """
        if self._given is None:
            raise LmxError("tests is for the result of refit. A bootstrap has confint and table.")
        return self._given.tests(term, self.status.index, devices)

    def _parts(self) -> list[Part]:
        summary = pd.DataFrame({"mean": self.draws.mean(), "sd": _sd(self.draws)})
        return [Section("Refits", summary), status_counts(self.status)]


def labelled(outcome: Outcome, index: pd.Index, model: Replicates) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """`draws`, `loglik` and `status`."""
    values = outcome.values
    if outcome.heading is not None and (outcome.status == SEPARATED).any():
        values = np.where(outcome.heading == 0, values, np.nan)
    return (
        pd.DataFrame(values, index, linear(model.fit).estimates().index, copy=False),
        pd.Series(outcome.loglik, index, name="loglik"),
        pd.Series(pd.Categorical.from_codes(outcome.status, model.statuses), index, name="status"),
    )


def _quantiles(values: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Those of each column, without its NaN. One that an infinite value touches is infinite."""
    limits = np.nanquantile(np.clip(values, -_HUGE, _HUGE), tails, axis=0)
    return np.where(np.abs(limits) > _HUGE * 1e-20, np.copysign(np.inf, limits), limits)


def _sd(draws: pd.DataFrame) -> pd.Series:
    with np.errstate(invalid="ignore"):  # a shape may be infinite
        return draws.std()


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Refitted):
    """What `bootstrap` returns. `estimate` holds the parent fit's values, and `seed` repeats the run."""

    estimate: pd.Series
    method: str
    seed: int
    _se: np.ndarray  # the parent's standard errors of the coefficients
    _replicate_se: np.ndarray | Callable[[], np.ndarray]  # or the means to find them, where they cost much
    _infinite: np.ndarray | None = None  # the sign of each draw that separation made infinite, else 0

    @cached_property
    def _pivots(self) -> np.ndarray:
        se, p = self._replicate_se() if callable(self._replicate_se) else self._replicate_se, len(self._se)
        return (self.draws.to_numpy()[:, :p] - self.estimate.to_numpy()[:p]) / se

    def _with_infinite(self) -> np.ndarray:
        """The draws, with each separated one at the end where it belongs."""
        draws = self.draws.to_numpy()
        if self._infinite is None:
            return draws
        return np.where(self._infinite != 0, np.copysign(np.inf, self._infinite), draws)

    def confint(self, level: float = 0.95, method: str = "percentile") -> NotedTable:
        """Give an interval for each estimate.

        Parameters
        ----------
        level : float
            The confidence level.
        method : {"percentile", "basic", "normal", "studentized"}
            "normal" is corrected for bias. "studentized" is for the coefficients only, and covers best with few
            groups.

        Returns
        -------
        NotedTable
            `lower` and `upper`, with failed replicates counted in its `notes`.
        """
        check_probability("level", level)
        check_choice("method", method, ("percentile", "basic", "normal", "studentized"))
        draws, estimate, tails = self.draws.to_numpy(), self.estimate.to_numpy(), np.array([1 - level, 1 + level]) / 2
        if failed := int((self.status == "failed").sum()):
            warn(f"{failed:,} of {len(draws):,} refits failed, and the intervals leave them out.")
        if self._infinite is not None and method in ("normal", "studentized"):
            warn(f"The {method} intervals leave out the coefficients that are infinite. Percentile ones count them.")
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # aliased columns are all NaN
            if method == "normal":
                centre, se = 2 * estimate - np.nanmean(draws, axis=0), np.nanstd(draws, axis=0, ddof=1)
                limits = centre + special.ndtri(tails)[:, None] * se
            elif method == "studentized":
                limits = estimate[: len(self._se)] - np.nanquantile(self._pivots, tails[::-1], axis=0) * self._se
            else:
                limits = _quantiles(self._with_infinite(), tails)
                limits = limits if method == "percentile" else 2 * estimate - limits[::-1]
        table = pd.DataFrame(limits.T, self.draws.columns[: limits.shape[1]], ["lower", "upper"])
        return noted(table, f"{100 * level:g}% {method} intervals", self._notes())

    def table(self, level: float = 0.95, method: str = "percentile") -> NotedTable:
        """Give the estimates with their bootstrap standard errors and intervals.

        Parameters
        ----------
        level : float
            The confidence level.
        method : str
            As for `confint`.

        Returns
        -------
        NotedTable
            A row for each estimate.
        """
        limits = self.confint(level, method)
        summary = pd.DataFrame({"estimate": self.estimate, "se": _sd(self.draws)}).iloc[: len(limits)]
        heading = f"{self.method.capitalize()} bootstrap (seed {self.seed}), {limits.heading}"
        return noted(summary.assign(lower=limits.lower, upper=limits.upper), heading, limits.notes)

    def _notes(self) -> list[str]:
        undefined = np.isnan(self._with_infinite())[(self.status != "failed").to_numpy()].sum(0)
        undefined[np.isnan(self.estimate.to_numpy())] = 0
        counts = [f"{name} in {count:,}" for name, count in zip(self.draws.columns, undefined, strict=True) if count]
        notes = [status_counts(self.status)]
        if counts:
            notes.append(f"Undefined, and left out of its interval: {listing(counts)}")
        return notes

    def _parts(self) -> list[Part]:
        return self.table()._parts()
