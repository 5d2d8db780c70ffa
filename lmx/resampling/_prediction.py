"""Intervals for predictions, from the studentised errors of the replicates' own."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from .._errors import LmxError, check_choice, check_probability
from ..inference._tails import critical_values, warn_if_few, warn_if_undefined
from ..models.core._analysis_parts import Deletion, SumsOfSquares
from ..models.core._distributions import level_of_each
from ..models.core._linear_part import linear
from ..models.core._part import optional_part, part_of
from ..models.core._predicting import POINTS, Predicting, Prediction
from ..models.core._resampling_parts import EffectRows
from ..printing._results import noted
from ..runtime._memory import require_memory
from ..runtime._seeds import generator_for, random_key
from ._scheme import Rerun

_BLOCK_DOUBLES = 2**18
_ADJUSTMENTS = ("none", "bonferroni", "sidak", "scheffe", "max-t")


def predicted_table(
    rerun: Rerun, data: Any, interval: Any, level: float, weights: Any, adjust: str, options: dict[str, Any]
) -> Any:
    """What `Bootstrap.predict` returns."""
    model = part_of(rerun.fit, Predicting, "predict")
    check_probability("level", level)
    check_choice("adjust", adjust, _ADJUSTMENTS)
    # A count or a skewed response has no studentised error, and so no largest one.
    usual = "bonferroni" if adjust == "max-t" else adjust
    model.check(interval, weights, usual, options)
    if interval is None:
        return rerun.fit.predict(data, **options)
    if interval == "prediction" and rerun.scheme.name != "parametric" and not _resamples_errors(rerun):
        raise LmxError(f"A {rerun.scheme.name} bootstrap draws no new response of this fit. Use method='parametric'.")
    new, means, prediction = model.of(data, interval, weights, options)
    errors = PredictionDraws(rerun, prediction)
    mixes = model.has_link and interval == "prediction"
    half = new.with_missing(errors.half_widths(level, "none" if mixes else adjust))
    table = pd.DataFrame(
        {"fit": means, "se": new.with_missing(errors.se), "lower": means - half, "upper": means + half}
    )
    if model.has_link:
        scale, scores = options.get("scale", "response"), errors.scores() if mixes else POINTS
        table = model.on_scale(table, new, data, interval, level, weights, usual, scale, scores)
    kind = interval if adjust == "none" else f"simultaneous {interval}"
    heading = f"Predictions with {100 * level:g}% {kind} intervals, from a {rerun.scheme.name} bootstrap"
    note = f"{errors.undefined:,} of {errors.count:,} replicates failed or separated, and count as extreme."
    return noted(table[["fit", "lower", "upper"]], heading, [note] if errors.undefined else [])


def linear_band(rerun: Rerun, functions: np.ndarray, level: float) -> np.ndarray | None:
    """The half-widths of an unweighted linear model's prediction intervals; None if it draws no new responses."""
    if rerun.scheme.name != "parametric" and not _resamples_errors(rerun):
        return None
    prediction = Prediction(functions, [], noise=lambda varcomp: np.tile(varcomp.T**2, (len(functions), 1)))
    return PredictionDraws(rerun, prediction).half_widths(level, "none")


def _resamples_errors(rerun: Rerun) -> bool:
    return optional_part(rerun.fit, SumsOfSquares) is not None and rerun.scheme.name in ("residual", "case")


class PredictionDraws:
    """An error has three parts: that of the estimates and any seen groups, new groups' effects, and a row's own."""

    def __init__(self, rerun: Rerun, prediction: Prediction) -> None:
        self.rerun, self.prediction, self.count, self.undefined = rerun, prediction, len(rerun.numbers), 0
        part, x = linear(rerun.fit), prediction.x
        self.is_estimable = part.basis.estimable(x)
        if any(np.any(factor.seen >= 0) for factor in prediction.factors):
            own = self._in_seen_groups()
        else:
            self.draws, self.seen = rerun.studentised(x), None
            own, self.varcomp = self.draws.own_variances(x), self.draws.varcomp
        self.own_varcomp = part.estimates().to_numpy()[None, len(part.coef) :]
        # The new parts' variances, in the fit and then in each replicate.
        varcomp = np.vstack([self.own_varcomp, self.varcomp])
        self.roots = prediction.roots(varcomp) if prediction.roots and self._has_new_groups else None
        self.noise = None
        if prediction.noise is not None:
            require_memory(2.0 * len(x) * self.count, f"The errors of {len(x):,} rows", "Predict fewer at a time.")
            self.noise = prediction.noise(varcomp)
        self.se = np.where(self.is_estimable, np.sqrt(own + self._new_variances(slice(None), slice(1))[:, 0]), np.nan)

    @property
    def _has_new_groups(self) -> bool:
        return any(factor.z[factor.seen < 0].any() for factor in self.prediction.factors)

    def _in_seen_groups(self) -> np.ndarray:
        rerun, (x, factors, *_) = self.rerun, self.prediction
        if rerun.scheme.name != "parametric":
            raise LmxError("Predictions for groups that were seen need method='parametric'. Or pass random=False.")
        require_memory(5.0 * len(x) * self.count, f"The errors of {len(x):,} rows", "Predict fewer at a time.")
        z = [factor.z * (factor.seen >= 0)[:, None] for factor in factors]
        rows = EffectRows(z, [np.maximum(factor.seen, 0) for factor in factors], linear(rerun.fit).basis.coordinates(x))
        own, job = rerun.model.predict_groups(rows, random_key(rerun.scheme.seed), rerun.options)
        self.seen = rerun.collected(job)
        self.varcomp = self.seen.varcomp
        return own

    def _new_variances(self, rows: slice, fits: slice) -> np.ndarray:
        total = np.zeros((len(self.prediction.x[rows]), 1)) if self.noise is None else self.noise[rows, fits]
        for (z, seen, _), root in zip(self.prediction.factors, self.roots or (), strict=False):
            columns, covariance = z[rows] * (seen[rows] < 0)[:, None], root[fits] @ root[fits].mT
            products = (columns[:, :, None] * columns[:, None]).reshape(len(columns), z.shape[1] ** 2)
            total = total + products @ covariance.reshape(len(covariance), -1).T
        return total

    def _standard_errors(self, generator: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
        if self.rerun.scheme.name == "parametric":
            return generator.standard_normal(shape)
        rows = part_of(self.rerun.fit, Deletion, "predict").rows()
        is_informative = rows.residual_variance > 1e-10
        pool = rows.residuals[is_informative] / np.sqrt(rows.residual_variance[is_informative])
        return generator.choice(pool - pool.mean(), shape) / self.rerun.fit.sigma

    def _blocks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """The studentised errors `[rows, b]` of a few rows at a time."""
        x, factors, generator = *self.prediction[:2], generator_for("predictions", self.rerun.scheme.seed)
        effects = []
        for (z, seen, new), root in zip(factors, self.roots or (), strict=False):
            labels, codes = np.unique(np.where(seen < 0, new, -1), return_inverse=True)
            effects.append((z * (seen < 0)[:, None] @ root[0], codes, generator.integers(2**63, size=len(labels))))
        step = max(_BLOCK_DOUBLES // self.count, 1)
        for rows in (slice(start, start + step) for start in range(0, len(x), step)):
            if self.seen is None:
                errors, variances = self.draws.errors(x[rows]), self.draws.variances(x[rows])
            else:
                errors, variances = self.seen.errors[:, rows].T.copy(), self.seen.variances[:, rows].T
            for loadings, codes, seeds in effects:
                for group in np.unique(codes[rows]):
                    normals = np.random.default_rng(seeds[group]).standard_normal((loadings.shape[1], self.count))
                    errors[codes[rows] == group] -= loadings[rows][codes[rows] == group] @ normals
            if self.noise is not None:
                errors -= np.sqrt(self.noise[rows, :1]) * self._standard_errors(generator, errors.shape)
            with np.errstate(all="ignore"):
                t = errors / np.sqrt(variances + self._new_variances(rows, slice(1, None)))
            t[~(self.se[rows] > 0) | np.isinf(self.se[rows])] = 0  # such a row has no part in a family
            self.undefined = max(self.undefined, int(np.isnan(t).sum(1).max()))
            yield rows, t

    def half_widths(self, level: float, adjust: str) -> np.ndarray:
        """Those of intervals about the predictions."""
        count = max(int(np.isfinite(self.se).sum()), 1)
        level = level_of_each(level, count if adjust in ("bonferroni", "sidak") else 1, adjust)
        warn_if_few(self.count, level)
        multipliers, largest = np.zeros(len(self.se)), np.zeros(self.count)
        if adjust == "scheffe":
            multipliers[:] = critical_values(self._largest_of_all(), level)
        elif adjust == "max-t":
            for _, t in self._blocks():
                largest = np.maximum(largest, np.abs(t).max(0))
            multipliers[:] = critical_values(largest, level)
        else:
            for rows, t in self._blocks():
                multipliers[rows] = critical_values(np.abs(t), level)
        warn_if_undefined(self.undefined, self.count, np.isinf(multipliers).any())
        with np.errstate(invalid="ignore"):
            return np.where(np.isinf(self.se), np.inf, multipliers * self.se)

    def _largest_of_all(self) -> np.ndarray:
        """That of the errors of all functions of the coefficients."""
        if self.seen is not None or self.roots is not None or self.noise is not None:
            raise LmxError("adjust='scheffe' is for the means of the fixed part. Use simultaneous=True.")
        functions = linear(self.rerun.fit).basis.r
        largest = np.sqrt(self.rerun.studentised(functions).wald(functions))
        self.undefined = int(np.isnan(largest).sum())
        return largest

    def scores(self) -> np.ndarray:
        """Each row's quantiles at the `POINTS`. Undefined draws are shared between the two far ends."""
        scores = np.zeros((len(self.se), len(POINTS)))
        for rows, t in self._blocks():
            farthest = np.fmax.reduce(np.abs(t), axis=1, keepdims=True) * np.resize([-1, 1], self.count)
            scores[rows] = np.quantile(np.where(np.isnan(t), farthest, t), special.ndtr(POINTS), axis=1).T
        return scores
