"""The result of many refits, and the intervals it gives."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from .._errors import check_choice, check_probability, listing, warn
from ..models._interface import STATUSES, Outcome
from ..report._render import Part, Printable, Section
from ..report._results import NotedTable, noted


def status_counts(status: pd.Series) -> str:
    """The counts of singular and failed refits."""
    singular, failed = (int((status == kind).sum()) for kind in STATUSES[1:])
    return f"{len(status):,} refits: {singular:,} singular (kept), {failed:,} failed" + " (left out)" * bool(failed)


@dataclass(frozen=True, repr=False, eq=False)
class Refitted(Printable):
    """What `refit` returns. A failed refit has NaN in `draws` and `loglik`."""

    draws: pd.DataFrame
    loglik: pd.Series
    status: pd.Series

    def _parts(self) -> list[Part]:
        summary = pd.DataFrame({"mean": self.draws.mean(), "sd": self.draws.std()})
        return [Section("Refits", summary), status_counts(self.status)]


def labelled(outcome: Outcome, index: pd.Index, names: pd.Index) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """`draws`, `loglik` and `status`."""
    status = pd.Series(pd.Categorical.from_codes(outcome.status, STATUSES), index, name="status")
    return (
        pd.DataFrame(outcome.values, index, names, copy=False),
        pd.Series(outcome.loglik, index, name="loglik"),
        status,
    )


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Refitted):
    """What `bootstrap` returns. `estimate` holds the parent fit's values, and `seed` repeats the run."""

    estimate: pd.Series
    method: str
    seed: int
    _se: np.ndarray  # the parent's standard errors of the coefficients
    _replicate_se: np.ndarray

    def confint(self, level: float = 0.95, method: str = "percentile") -> NotedTable:
        """Intervals: "percentile", "basic", "normal" (corrected for bias), or "studentized" (coefficients only)."""
        check_probability("level", level)
        check_choice("method", method, ("percentile", "basic", "normal", "studentized"))
        draws, estimate, tails = self.draws.to_numpy(), self.estimate.to_numpy(), np.array([1 - level, 1 + level]) / 2
        if failed := int((self.status == "failed").sum()):
            warn(f"{failed:,} of {len(draws):,} refits failed, and the intervals leave them out.")
        with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # aliased columns are all NaN
            if method == "normal":
                centre, spread = 2 * estimate - np.nanmean(draws, axis=0), np.nanstd(draws, axis=0, ddof=1)
                limits = centre + special.ndtri(tails)[:, None] * spread
            elif method == "studentized":
                p = len(self._se)
                pivots = (draws[:, :p] - estimate[:p]) / self._replicate_se
                limits = estimate[:p] - np.nanquantile(pivots, tails[::-1], axis=0) * self._se
            else:
                limits = np.nanquantile(draws, tails, axis=0)
                limits = limits if method == "percentile" else 2 * estimate - limits[::-1]
        table = pd.DataFrame(limits.T, self.draws.columns[: limits.shape[1]], ["lower", "upper"])
        return noted(table, f"{100 * level:g}% {method} intervals", self._notes())

    def table(self, level: float = 0.95, method: str = "percentile") -> NotedTable:
        """The estimates with their bootstrap standard errors and intervals."""
        limits = self.confint(level, method)
        summary = pd.DataFrame({"estimate": self.estimate, "se": self.draws.std()}).iloc[: len(limits)]
        heading = f"{self.method.capitalize()} bootstrap (seed {self.seed}), {limits.heading}"
        return noted(summary.assign(lower=limits.lower, upper=limits.upper), heading, limits.notes)

    def _notes(self) -> list[str]:
        usable = self.draws[self.status != "failed"]
        undefined = usable.isna().sum()[self.estimate.notna()]
        counts = [f"{name} in {count:,}" for name, count in undefined.items() if count]
        return [status_counts(self.status)] + [f"Undefined, and left out of its interval: {listing(counts)}"] * bool(
            counts
        )

    def _parts(self) -> list[Part]:
        return self.table()._parts()
