"""Simulated trials of a mixed model that has not been fitted: draw, refit and test each one."""

from collections.abc import Mapping

import numpy as np

from ...driver._batch import Lanes
from ...formula._design import Design
from ...kernels.linear._satterthwaite import Hypothesis, trial_statistics
from ...runtime._batches import Batched, Options
from ...runtime._jobs import Job
from ...runtime._sizes import padded
from ..core._basis import Basis
from ..core._distributions import f_p_value
from ..random._assumed import assumed_values
from ..random._identification import check_groupings
from ..random._space import MixedSpace, is_uneven
from ..random._terms import parametrise
from .dense._drawn import drawn_statistics, placed
from .dense._padding import fixed_columns
from .dense._plan import plan_elimination
from .dense._reduce import reduce_design
from .dense._task import mixed_task


def mixed_trials(
    design: Design,
    basis: Basis,
    hypothesis: Hypothesis,
    assumed: Mapping[str, float],
    sigma: float,
    key: np.ndarray,
    options: Options,
) -> Job:
    """Gives each trial's p-value, NaN if its fit failed, and whether it is singular. Departures are in units of σ."""
    check_groupings(design)
    parameters = parametrise(design.groupings, design.weights)
    parameters, truth = parameters.at(assumed_values(parameters, design, assumed), sigma)
    plan = plan_elimination(design.groupings, basis.rank)
    reduced = reduce_design(
        design.groupings, basis.orthonormal(design.x, design.weights), design.weights, plan, parameters, reml=True
    )
    drawn_design, source = drawn_statistics(reduced, truth, key, options)

    space = MixedSpace(parameters, plan.order, is_uneven(design.groupings, design.weights, parameters))
    task, start = mixed_task(drawn_design, space), parameters.lifted(truth)
    lanes = Lanes(task, placed(source, drawn_design, options), start, space.rough_inverse_hessian(start), options)
    rows = padded(hypothesis.rows, (len(hypothesis.rows), fixed_columns(drawn_design)))
    shared = source, drawn_design, hypothesis._replace(rows=rows)
    tests = Batched((trial_statistics, task.criterion), shared, 2 * task.lane_work, options, passes=len(start))

    def run(numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        optima = lanes(numbers)
        statistic, den_df = tests((numbers, optima.x))
        p_values = np.where(optima.done, f_p_value(statistic, len(rows), den_df), np.nan)
        return p_values, parameters.singular(optima.x).any(-1) & optima.done

    return Job(run, lanes.pace)
