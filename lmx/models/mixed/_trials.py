"""Simulated trials of a mixed model that has not been fitted: draw, refit and test each one."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing, suggestion
from ...driver._batch import Lanes
from ...formula._design import Design
from ...kernels.linear._satterthwaite import Hypothesis, trial_statistics
from ...runtime._batches import Batched, Options
from ...runtime._jobs import Job
from ...runtime._sizes import padded
from ..core._basis import Basis
from ..core._distributions import f_p_value
from ..random._covariances import Block, Parameters, parametrise
from ..random._space import MixedSpace, is_uneven, mixed_task
from ._lmer import check_groupings
from .dense._drawn import drawn_statistics, placed
from .dense._padding import fixed_columns
from .dense._plan import plan_elimination
from .dense._reduce import reduce_design

_IMPOSSIBLE = "varcomp needs standard deviations that are not negative, and correlations that are possible together."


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
    parameters, truth = at_components(parameters, assumed_values(parameters, design, assumed), sigma)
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


def assumed_values(parameters: Parameters, design: Design, assumed: Mapping[str, float]) -> np.ndarray:
    """The components in order. A factor's name stands for its intercept's sd, and a correlation may be left out."""
    names, given = parameters.names(design.groupings), {}
    for key, value in assumed.items():
        name = key if key in names else f"sd(Intercept|{key})"
        if name not in names:
            raise LmxError(f"varcomp names '{key}', which the model does not have. {suggestion(key, names)}")
        if name in given:
            raise LmxError(f"varcomp gives {name} twice: by its factor's name and by its own.")
        given[name] = value
    if missing := [name for name in names if name.startswith("sd(") and name not in given]:
        raise LmxError(f"varcomp needs a value for {listing(missing)}.")
    values = pd.to_numeric(pd.Series([given.get(name, 0) for name in names]), errors="coerce").to_numpy(float)
    if not np.isfinite(values).all() or np.any(values[parameters.is_sd] < 0):
        raise LmxError(_IMPOSSIBLE)
    return values


def at_components(parameters: Parameters, values: np.ndarray, sigma: float) -> tuple[Parameters, np.ndarray]:
    """The optimiser's parameters for these components, along each covariance's principal axes."""
    blocks, x = [], []
    for block in parameters.blocks:
        sd, correlation = _sd_and_correlation(block, values)
        scaling = np.linalg.inv(parameters.whitening[block.factor][block.span, block.span]) * sd / sigma
        variances, axes = np.linalg.eigh(scaling @ correlation @ scaling.T)
        blocks.append(replace(block, rotation=axes[:, ::-1]))
        x.append(np.diag(np.sqrt(np.maximum(variances[::-1], 0)))[block.cells])
    return replace(parameters, blocks=tuple(blocks)), np.concatenate(x)


def _sd_and_correlation(block: Block, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    k = len(block.columns)
    sd, pairs = np.split(values[block.parameters], [k])
    upper = np.zeros((k, k))
    upper[np.triu_indices(k, 1)] = pairs
    correlation = np.eye(k) + upper + upper.T
    if np.linalg.eigvalsh(correlation)[0] < -1e-10:
        raise LmxError(_IMPOSSIBLE)
    return sd, correlation
