"""The result of a bootstrap, and the intervals that it gives."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_choice, check_flag, check_probability, listing, warn
from ..inference._studentised import Resampled, StudentisedDraws
from ..models.core._linear_part import linear
from ..models.core._marginal import Marginal
from ..models.core._part import optional_part
from ..printing._render import Paragraph
from ..printing._results import NotedTable, noted
from ._replicates import Refitted, sd_of, status_counts
from ._scheme import Rerun

_HUGE = 1e300
# With fewer, 95% percentile intervals of a standard deviation hold it under 92% of the time.
_ENOUGH_GROUPS, _ENOUGH_DF = 40, 20


def _quantiles(values: np.ndarray, tails: np.ndarray) -> np.ndarray:
    """Those of each column, without its NaN. One that an infinite value touches is infinite."""
    limits = np.nanquantile(np.clip(values, -_HUGE, _HUGE), tails, axis=0)
    return np.where(np.abs(limits) > _HUGE * 1e-20, np.copysign(np.inf, limits), limits)


@dataclass(frozen=True, repr=False, eq=False)
class Bootstrap(Refitted, Resampled):
    """What `bootstrap` returns. `estimate` holds the parent fit's values, and `seed` repeats the run."""

    estimate: pd.Series
    method: str
    seed: int
    _se: np.ndarray  # the parent's standard errors of the coefficients
    _replicate_se: np.ndarray | None  # where they cost much, they are found only when they are wanted
    _infinite: np.ndarray | None  # the sign of each draw that separation made infinite, else 0
    _rerun: Rerun

    @property
    def fit(self) -> Any:
        """The fit that was resampled."""
        return self._rerun.fit

    def _studentised(self, functions: np.ndarray) -> StudentisedDraws:
        return self._rerun.studentised(functions)

    def _provenance(self) -> str:
        source = f"Intervals and p-values are from the studentised draws of a {self.method} bootstrap, not from the df."
        counts = status_counts(self.status, "counted as extreme", "counted as extreme where an estimate is infinite")
        return f"{source} {counts}."

    @cached_property
    def _pivots(self) -> np.ndarray:
        p = len(self._se)
        coef, se = (
            self._rerun.coef_and_se() if self._replicate_se is None else (self.draws.to_numpy(), self._replicate_se)
        )
        return (coef[:, :p] - self.estimate.to_numpy()[:p]) / se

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
        return noted(table, f"{100 * level:g}% {method} intervals", self._notes() + self._caution(method))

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
        summary = pd.DataFrame({"estimate": self.estimate, "se": sd_of(self.draws)}).iloc[: len(limits)]
        heading = f"{self.method.capitalize()} bootstrap (seed {self.seed}), {limits.heading}"
        return noted(summary.assign(lower=limits.lower, upper=limits.upper), heading, limits.notes)

    def predict(
        self,
        data: Any = None,
        interval: str | None = "confidence",
        level: float = 0.95,
        weights: Any = None,
        adjust: str = "none",
        *,
        simultaneous: bool = False,
        **options: Any,
    ) -> Any:
        """Predict the response, with intervals from the studentised errors of the replicates' predictions.

        In a group that was seen, a replicate's prediction is compared with the effect that it drew.

        Parameters
        ----------
        data : table, optional
            New rows; by default the fitted ones.
        interval : {"confidence", "prediction", None}
            For the mean, or for a new response.
        level, weights, adjust
            As for the fit's `predict`. "max-t" is the same as `simultaneous`.
        simultaneous : bool
            Whether the intervals are to hold for all rows at once.
        **options
            The fit's others: `random` and `new_groups` for a mixed model, and `scale` for a generalised one.

        Returns
        -------
        NotedTable
            The columns `fit lower upper`, with NaN where missing. With no interval, the fit's own prediction.

        Raises
        ------
        LmxError
            If new responses or seen groups need the parametric bootstrap, and this is another.
        """
        from ._prediction import predicted_table

        if check_flag("simultaneous", simultaneous) and (adjust not in ("none", "max-t") or interval is None):
            raise LmxError("simultaneous=True needs an interval, and takes the place of adjust.")
        adjust = "max-t" if simultaneous else adjust
        return predicted_table(self._rerun, data, interval, level, weights, adjust, options)

    def _caution(self, method: str) -> list[str]:
        """Where simulations show that the intervals fall short."""
        scheme = self._rerun.scheme
        if scheme.held:
            return [
                "With effects='hold', the replicates lack the groups' variation. As intervals for the model's "
                "parameters, these are far too narrow."
            ]
        if method == "studentized":
            return []
        notes, variances = self._small_sample_note(method), linear(self.fit).estimates().index[len(self._se) :]
        if scheme.method == "wild":
            notes.append(
                f"A wild bootstrap keeps the residuals' sizes, so the interval of {listing(variances)} is far too "
                "narrow. For that, use method='case'."
            )
        return notes

    def _small_sample_note(self, method: str) -> list[str]:
        part, marginal = linear(self.fit), optional_part(self.fit, Marginal)
        own = [grouping.codes for grouping in part.design.groupings]
        own += [*marginal.dependent_groups().values()] if marginal else []
        counts = [codes.max() + 1 for codes in [*own, self._rerun.scheme.clusters] if codes is not None and codes.any()]
        if min(counts, default=np.inf) < _ENOUGH_GROUPS:
            cause = f"With only {min(counts)} groups"
        elif part.uncertainty.classical.scale_df < _ENOUGH_DF:
            cause = f"With only {self.fit.df_resid} residual df"
        elif getattr(self.fit, "singular", False):
            cause = "On a boundary"
        else:
            return []
        mend = "lmx.bootstrap_confint(fit) gives calibrated ones"
        if self.method != "parametric":
            mend = "Prefer method='studentized'; or, if the model's own errors hold, lmx.bootstrap_confint(fit)"
        return [f"{cause}, {method} intervals cover less often than their level says. {mend}."]

    def _notes(self) -> list[str]:
        undefined = np.isnan(self._with_infinite())[(self.status != "failed").to_numpy()].sum(0)
        undefined[np.isnan(self.estimate.to_numpy())] = 0
        counts = [f"{name} in {count:,}" for name, count in zip(self.draws.columns, undefined, strict=True) if count]
        notes = [status_counts(self.status)]
        if counts:
            notes.append(f"Undefined, and left out of its interval: {listing(counts)}")
        return notes

    def _parts(self) -> list[Paragraph]:
        return self.table()._parts()
