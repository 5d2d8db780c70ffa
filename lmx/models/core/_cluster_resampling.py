"""Bootstraps that resample whole clusters."""

import jax
import numpy as np

from ..._errors import LmxError
from ...kernels.sampling._rows import WildClusters
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ...runtime._sizes import padded, padded_rows
from ._alone import outcome_of, try_refit
from ._drawing import resampled_counts
from ._interface import Outcome, Refitting, Replicates, part_of
from ._linear_part import linear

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
    if not part_of(fit, Refitting, "bootstrap").allows_plain_errors:
        raise LmxError("A known v has no rows for the copies of a cluster. Use method='wild'.")
    members = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])

    def refit(counts: np.ndarray) -> Outcome:
        drawn = [members[cluster] for cluster in np.repeat(np.arange(len(counts)), counts)]
        copies = np.repeat(np.arange(len(drawn)), list(map(len, drawn)))
        return outcome_of(fit, try_refit(fit, design.resampled(np.concatenate(drawn), copies)), model.functions)

    def run(numbers: np.ndarray) -> Outcome:
        outcomes = map(refit, resampled_counts(key, numbers, np.arange(len(members))))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces), *outcomes)

    return Job(run, None, block=8)
