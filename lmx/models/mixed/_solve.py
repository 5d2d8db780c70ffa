"""Find the optimum of one mixed model's criterion."""

import numpy as np

from ...kernels._mixed import MixedDesign, MixedResponse, mixed_criterion
from .._optimum import Optimum, Problem
from ._parameters import Parameters
from ._plan import Plan
from ._reduce import with_patterns, work_of
from ._starts import further_starts


def single_work(design: MixedDesign) -> float:
    """About the arithmetic of one evaluation that shares nothing with other lanes."""
    # Loops over the groups gain most from an optimising compiler, so they count eightfold.
    return work_of(design) + 8 * design.root.size * (len(design.within) + 4) + len(design.within) ** 3


def mixed_problem(design: MixedDesign, response: MixedResponse) -> Problem:
    """The criterion on one response."""
    return Problem(mixed_criterion, (design, response), float(design.scoring.df), single_work(design))


def solve_mixed(
    design: MixedDesign, response: MixedResponse, plan: Plan, parameters: Parameters, start: np.ndarray, uneven: bool
) -> tuple[Parameters, Optimum]:
    """The optimum, and the parametrisation that it is in. `design` is under `parameters`."""
    problem = mixed_problem(design, response)
    # Small, unbalanced designs can have a second optimum, and there further starts cost little.
    starts = [start, *further_starts(parameters, start, uneven)] if problem.light or uneven else [start]
    ends = [problem.descend(x, parameters.rough_inverse_hessian(x), tolerance=1e-9) for x in starts]
    lowest = min(end.point.value for end in ends)
    point, done = next(end for end in ends if end.point.value <= lowest + 1e-6)
    if problem.huge and done and not parameters.singular(point.x).any():
        return parameters, point
    x = point.x
    for _ in range(3):
        parameters, x = parameters.aligned(x)
        optimum = mixed_problem(with_patterns(design, plan, parameters), response).settle(parameters.snapped(x))
        x = optimum.x
        if np.array_equal(parameters.snapped(x), x):
            break
    return parameters, optimum
