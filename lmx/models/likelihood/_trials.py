"""Simulated trials of a model with an error structure: draw, refit and test each one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ...formula._design import Design
from ...kernels.linear._satterthwaite import Hypothesis
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ..core._distributions import f_p_value
from ..core._model import Parameters
from ..core._part import part_of
from ._parts import LikelihoodReplicates, likelihood_of
from ._structured_fit import StructuredFit


def has_error_structure(fit: object) -> bool:
    """Whether its trials are these."""
    return isinstance(fit, StructuredFit)


def structured_trials(
    pilot: StructuredFit,
    design: Design,
    hypothesis: Hypothesis,
    varcomp: Mapping[str, float],
    key: np.ndarray,
    options: Options,
) -> Job:
    """Gives each trial's p-value, NaN if its fit failed, and whether it is singular. `design.y` may be any response."""
    parameters = Parameters(np.zeros(design.fixed.width), pd.Series(varcomp))
    truth = replace(pilot._model, design=design, reml=True).fit_at(parameters)
    refits = part_of(truth, LikelihoodReplicates, "power.simulate").parametric(key, False, options)
    contrasts, tested = refits.tester(hypothesis.rows), len(hypothesis.rows)

    def run(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        solved = optima, found, has_failed = refits.solved(numbers, None)
        estimate, covariance, df = contrasts(numbers, solved=solved)
        departures = hypothesis.departures + estimate
        covariance[has_failed] = np.eye(tested)
        statistic = np.sum(departures * np.linalg.solve(covariance, departures[..., None])[..., 0], axis=1) / tested
        _, is_singular = likelihood_of(truth).components(optima.x, found.sigma)
        return f_p_value(statistic, tested, df), is_singular & ~has_failed

    return Job(run, refits.lanes.pace)
