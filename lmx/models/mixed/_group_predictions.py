"""Simulate the errors of a linear mixed model's predictions in groups that it has seen."""

from typing import Any

import numpy as np

from ...kernels.mixed._prediction import prediction_errors
from ...runtime._batches import Batched, Options
from ...runtime._jobs import Job
from ..core._interface import EffectRows, PredictionErrors
from ..likelihood._given import refits_on_rows
from ..likelihood._parts import likelihood_of
from ..random._space import MixedSpace
from ..random.crossing._layout import CrossingLayout
from ..random.crossing._predicted import predicted_rows, prediction_work, true_parts
from ._fit import MixedFit
from .sparse._space import SparseSpace


def group_predictions(fit: MixedFit, noise: Any, rows: EffectRows, options: Options) -> tuple[np.ndarray, Job]:
    """As `Replicates.predict_groups`. Only whole responses, the weighted `noise`, keep each group's own effects."""
    design, model, width, count = fit._design, likelihood_of(fit), max(fit.rank, 1), len(rows.fixed)
    refits, layout = refits_on_rows(model, noise, options), CrossingLayout(design.groupings, design.n, is_tight=True)
    space = SparseSpace(MixedSpace(fit._parameters, tuple(layout.order), False), layout, getattr(fit, "_errors", None))
    kernel, source = space.on_rows(design, fit._orthonormal(), fit.reml, noise, width)
    predicted = predicted_rows(layout, fit._parameters, rows, width)
    roots, columns = [fit.sigma * root for root in fit._roots], getattr(noise, "drawn", noise).effects.shape[1]
    shared = source, kernel, predicted, true_parts(design.groupings, roots, fit._space.order, rows, columns)
    work = space.task(kernel).lane_work + design.n + prediction_work(predicted, kernel.crossing.size)
    errors_at = Batched(prediction_errors, shared, work, options)

    @np.errstate(all="ignore")
    def run(numbers: np.ndarray) -> PredictionErrors:
        optima, found, has_failed = refits.solved(numbers, None)
        errors, variances = (each[:, :count] for each in errors_at((numbers, optima.x)))
        sigma = np.where(has_failed, np.nan, found.sigma)
        varcomp = np.column_stack([model.components(optima.x, sigma)[0], sigma])
        return PredictionErrors(errors, variances * sigma[:, None] ** 2, varcomp)

    _, own = errors_at((np.zeros(1, np.uint32), fit._optimum.x[None]))
    return fit.sigma**2 * own[0, :count], Job(run, errors_at)
