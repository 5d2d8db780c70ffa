"""Simulate the errors of a generalised mixed model's predictions in groups that it has seen."""

from typing import Any

import numpy as np

from ...kernels.laplace._draws import FamilyRows
from ...kernels.laplace._lanes import prediction_errors_at
from ...runtime._batches import Batched
from ...runtime._jobs import Job
from ..core._resampling_parts import EffectRows, PredictionErrors
from ..random.crossing._predicted import predicted_rows, prediction_work, true_parts
from ._refits import LaplaceRefits


def group_predictions(fit: Any, refits: LaplaceRefits, rows: EffectRows) -> tuple[np.ndarray, Job]:
    """As `Replicates.predict_groups`. The variances are those of the working linear model, at its covariances."""
    problem, design, count = refits.problem, refits.lanes.task.design, len(rows.fixed)
    loose, tight, drawn = problem.layouts[False], problem.layouts[True], refits.source.rows
    assert isinstance(drawn, FamilyRows)
    groupings, rank = problem.design.groupings, problem.basis.rank
    predicted = predicted_rows(tight, problem.parameters, rows._replace(fixed=rows.fixed @ problem.to_effects), rank)
    truth = true_parts(groupings, fit._roots, range(len(groupings)), rows, drawn.effects.shape[1])
    work = refits.lanes.task.lane_work + prediction_work(predicted, design.crossing.size)
    errors_at = Batched(prediction_errors_at, (drawn, design, predicted, truth), work, refits.options)

    def run(numbers: np.ndarray) -> PredictionErrors:
        optima = refits.optima(numbers)
        errors, variances = (each[:, :count] for each in errors_at((numbers, optima.x, optima.estimates.u)))
        errors = errors + (problem.effects(optima.x) - fit._effects) @ rows.fixed.T
        errors[~optima.done] = np.nan
        for lane, separation in refits.separations(numbers, optima).items():
            errors[lane, separation.bears_on(rows.fixed)] = np.nan
        return PredictionErrors(errors, variances, problem.components(optima.x))

    modes = np.zeros((1, design.crossing.size))
    for position, factor in enumerate(tight.order):
        groups = np.arange(groupings[factor].count)
        modes[0, tight.unknowns(position, groups)] = fit._optimum.estimates.u[loose.unknowns(position, groups)]
    _, own = errors_at((np.zeros(1, np.uint32), fit._optimum.x[None], modes))
    return own[0, :count], Job(run, errors_at)
