"""Bootstraps that resample whole clusters."""

import numpy as np

from ..._errors import LmxError
from ...kernels._rows import WildClusters
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ...runtime._sizes import padded, padded_rows
from .._drawing import resampled_counts
from .._interface import FAILED, OK, SINGULAR, Outcome, Refitting, Replicates, part_of
from .._linear_part import linear

RADEMACHER = np.array([-1.0, 1.0])
WEBB = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * np.repeat([-1, 1], 3)
FEW_CLUSTERS = 12  # so few have too few patterns of signs


def wild_rows(model: Replicates, key: np.ndarray, codes: np.ndarray) -> WildClusters:
    """The weighted residuals about the fixed part, with a multiplier for each cluster."""
    part, rows = linear(model.fit), [padded_rows(len(codes))]
    residuals = (part.design.y - part.predictor()) * np.sqrt(part.design.weights)
    multipliers = WEBB if codes.max() < FEW_CLUSTERS else RADEMACHER
    return WildClusters(key, padded(residuals, rows), padded(codes.astype(np.int32), rows), multipliers)


def refit_resamples(model: Replicates, key: np.ndarray, codes: np.ndarray, options: Options) -> Job:
    """Each resample has its own groups, and so is a fit of its own."""
    if options.dtype != "float64":
        raise LmxError("Clusters are resampled in float64 only. Leave dtype out.")
    fit, design = model.fit, linear(model.fit).design
    refitting, names = part_of(fit, Refitting, "bootstrap"), linear(fit).estimates().index
    if not refitting.allows_plain_errors:
        raise LmxError("A known v has no rows for the copies of a cluster. Use method='wild'.")
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def refit(counts: np.ndarray) -> tuple[np.ndarray, np.ndarray, float, int]:
        drawn = [members[cluster] for cluster in np.repeat(np.arange(len(counts)), counts)]
        copies = np.repeat(np.arange(len(drawn)), list(map(len, drawn)))
        try:
            own = refitting.in_silence(design.resampled(np.concatenate(drawn), copies))
        except LmxError:
            own = None
        # Without its first level, a variance function would measure sigma and its ratios from another.
        if own is None or not own.converged or not linear(own).estimates().index.equals(names):
            return np.full(len(names), np.nan), np.full(len(fit.coef), np.nan), np.nan, FAILED
        values = linear(own).estimates().to_numpy(copy=True)
        is_lost = ~linear(own).basis.estimable(linear(fit).basis.to_coef @ linear(fit).basis.r)
        values[: len(is_lost)][is_lost] = np.nan
        return (
            values,
            own.se.to_numpy(),
            own.loglik,
            SINGULAR if is_lost.any() or getattr(own, "singular", False) else OK,
        )

    def run(numbers: np.ndarray) -> Outcome:
        results = map(refit, resampled_counts(key, numbers, np.arange(len(members))))
        values, se, loglik, status = map(np.array, zip(*results, strict=True))
        return Outcome(values, se, loglik, status.astype(np.int8), np.ones(len(status)))

    return Job(run, None, block=8)
