"""Simulate the errors of a linear mixed model's predictions in groups that it has seen."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...kernels.mixed._one_factor import GroupPosterior, GroupRows, one_factor_errors
from ...kernels.mixed._prediction import prediction_errors
from ...kernels.optimise._lanes import Optima
from ...runtime._batches import Batched, Options
from ...runtime._jobs import Job
from ...runtime._sizes import bucket, padded
from ..core._resampling_parts import EffectRows, PredictionErrors
from ..likelihood._given import refits_on_rows
from ..likelihood._parts import likelihood_of
from ..likelihood._refits import GaussianRefits
from ..random._space import MixedSpace
from ..random.crossing._layout import CrossingLayout
from ..random.crossing._predicted import predicted_rows, prediction_work, true_parts
from ._fit import MixedFit
from .dense._drawn import drawn_statistics, placed
from .dense._pooling import pooled
from .sparse._space import SparseSpace

# Gives the errors in the data's units, and their variances over σ², from replicates' numbers and their `Optima`.
_ErrorsAt = Callable[[np.ndarray, Optima], tuple[np.ndarray, np.ndarray]]


def group_predictions(
    fit: MixedFit, noise: Any, rows: EffectRows, key: np.ndarray, options: Options
) -> tuple[np.ndarray, Job]:
    """As `Replicates.predict_groups`. `noise` is the source of its weighted responses."""
    is_plain = fit._plan is not None and len(rows.z) == 1
    refits, errors_at = _by_statistics(fit, rows, key, options) if is_plain else _by_rows(fit, noise, rows, options)
    count = len(rows.fixed)

    @np.errstate(all="ignore")
    def run(numbers: np.ndarray) -> PredictionErrors:
        optima, found, has_failed = refits.solved(numbers, None)
        errors, variances = (each[:, :count] for each in errors_at(numbers, optima))
        sigma = np.where(has_failed, np.nan, found.sigma)
        varcomp = np.column_stack([refits.model.components(optima.x, sigma)[0], sigma])
        return PredictionErrors(errors, variances * sigma[:, None] ** 2, varcomp)

    return fit.sigma**2 * fit._random_effects.variance(rows), Job(run, refits.lanes.pace)


def _by_rows(fit: MixedFit, noise: Any, rows: EffectRows, options: Options) -> tuple[GaussianRefits, _ErrorsAt]:
    """Whole responses keep each group's own effects, and the sparse elimination takes any model."""
    design, width = fit._design, max(fit.rank, 1)
    layout = CrossingLayout(design.groupings, design.n, is_tight=True)
    space = SparseSpace(MixedSpace(fit._parameters, tuple(layout.order), False), layout, getattr(fit, "_errors", None))
    kernel, source = space.on_rows(design, fit._orthonormal(), fit.reml, noise, width)
    predicted = predicted_rows(layout, fit._parameters, rows, width)
    roots, columns = [fit.sigma * root for root in fit._roots], getattr(noise, "drawn", noise).effects.shape[1]
    shared = source, kernel, predicted, true_parts(design.groupings, roots, fit._space.order, rows, columns)
    work = space.task(kernel).lane_work + design.n + prediction_work(predicted, kernel.crossing.size)
    errors_at = Batched(prediction_errors, shared, work, options)
    return refits_on_rows(likelihood_of(fit), noise, options), lambda numbers, optima: errors_at((numbers, optima.x))


def _by_statistics(
    fit: MixedFit, rows: EffectRows, key: np.ndarray, options: Options
) -> tuple[GaussianRefits, _ErrorsAt]:
    """With one factor, no rows need be drawn. docs/computation.md has what that gains."""
    model, reduced, x = likelihood_of(fit), fit._reduced(), fit._optimum.x
    wanted, group = np.unique(rows.codes[0], return_inverse=True)
    pooling = pooled(reduced.design, reduced.present, wanted)
    design, source = drawn_statistics(reduced, x, key, options, noise=pooling)
    refits = GaussianRefits(model, model.task(design), placed(source, design, options), options)

    groups, height = len(pooling.design.count) - len(wanted) + np.arange(len(wanted)), bucket(len(group), steps=4)
    gain, covariance = GroupPosterior.at(x[:, None], design, groups)
    variances, axes = np.linalg.eigh(covariance.T)
    covariance_root = (axes * np.sqrt(np.maximum(variances, 0))[..., None, :]).transpose(2, 3, 1, 0)
    z, fixed = (rows.z[0] @ fit._parameters.whitening[0]).T, rows.fixed.T
    z, fixed = (padded(each[..., None], (size, height, 1)) for each, size in ((z, len(z)), (fixed, refits.width)))
    own = GroupRows(~key, groups, gain, covariance_root, padded(group, [height]), z, fixed)
    work = refits.lanes.task.lane_work + height * (len(z) + len(fixed)) ** 2
    batched = Batched(one_factor_errors, (source, design, own), work, options)

    def errors_at(numbers: np.ndarray, optima: Optima) -> tuple[np.ndarray, np.ndarray]:
        errors, variances = batched((numbers, optima.x, optima.estimates))
        return fit.sigma * errors, variances

    return refits, errors_at
