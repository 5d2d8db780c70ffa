"""Find the optimum of one mixed model's criterion."""

import numpy as np

from ...kernels._mixed import MixedDesign, MixedResponse, mixed_criterion
from ...runtime._compile import on_device
from .._optimum import Optimum, Problem
from ._parameters import Parameters
from ._plan import Plan
from ._reduce import with_patterns, work_of


def single_work(design: MixedDesign) -> float:
    """About the arithmetic of one evaluation that shares nothing with other lanes."""
    return work_of(design) + design.root.size * len(design.within) + len(design.within) ** 3


def mixed_problem(design: MixedDesign, response: MixedResponse) -> Problem:
    """The criterion on one response."""
    return Problem(mixed_criterion, (design, response), float(design.scoring.df), single_work(design))


def solve_mixed(
    design: MixedDesign, response: MixedResponse, plan: Plan, parameters: Parameters, start: np.ndarray
) -> tuple[Parameters, Optimum]:
    """The optimum, along the principal axes of its covariances. `design` is under `parameters`."""
    design, response = on_device((design, response))
    problem = mixed_problem(design, response)
    # Small, unbalanced designs can have a second optimum, and there further starts cost little.
    starts = [start, 0.3 * np.sign(start), 6 * start] if problem.light else [start]
    ends = [problem.descend(x, parameters.rough_inverse_hessian(x), tolerance=1e-9) for x in starts]
    lowest = min(value for _, value in ends)
    x = next(x for x, value in ends if value <= lowest + 1e-6)
    for _ in range(3):
        parameters, x = parameters.aligned(x)
        optimum = mixed_problem(with_patterns(design, plan, parameters), response).settle(parameters.snapped(x))
        x = optimum.x
        if np.array_equal(parameters.snapped(x), x):
            break
    return parameters, optimum
