"""A penalised fit of any family with its canonical link, in b lanes that share one X. It runs on NumPy too.

Each step solves the penalised quadratic model of the deviance, by default with accelerated proximal gradient. Its
curvature is each lane's own, applied through X; or one Gram matrix for all lanes, which costs nothing in the rows. The
gradient is always exact, so a Gram matrix that is only roughly right slows the search but cannot mislead it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from ..algebra._arrays import namespace, repeat_while
from ..algebra._types import Array, Float
from ..laplace._density import ExponentialDensity
from ._accelerated import GROWTH, Iterate, Quadratic, accelerate
from ._penalty import ElasticNet, GroupNorms

_INNER_GAIN = 1e-3  # a share of a model's first squared gradient


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PenalisedRows:
    """What all lanes share. On the host, `x` may be any operator with `@` and `.T`."""

    x: Any  # [n, m]
    y: Float[Array, "n 1"]
    offset: Float[Array, "n 1"]
    family: ExponentialDensity = field(metadata={"static": True})


class PenalisedLanes(NamedTuple):
    """Minimise Σ weight × deviance / 2 + the penalty."""

    weights: Float[Array, "n b"]
    penalty: ElasticNet | GroupNorms
    diagonal: Float[Array, " m #b"]  # about that of the curvature
    gram: Float[Array, "m m"] | None
    tolerance: Float[Array, " b"]  # of what a further step would gain
    steps: Array
    iterations: Array  # within a step


class Descent(NamedTuple):
    """The state of the search."""

    count: Array
    beta: Float[Array, "m b"]
    eta: Float[Array, "n b"]
    gain: Float[Array, " b"]  # what the last step promised
    bound: Float[Array, " b"]  # on the curvature, over its diagonal


class ModelMinimum(NamedTuple):
    """Where the search of a quadratic model ended."""

    point: Float[Array, "m b"]
    slope: Float[Array, "m b"]  # the model's, there
    bound: Float[Array, " b"]


ModelSolver = Callable[[Quadratic, Array, Descent, PenalisedLanes], ModelMinimum]


def model_goal(first_size: Array, tolerance: Array) -> Array:
    """The squared gradient at which a quadratic model counts as solved."""
    return _INNER_GAIN * namespace(first_size, tolerance).maximum(first_size, tolerance / 10)


def _by_accelerated_steps(problem: Quadratic, slope: Array, state: Descent, lanes: PenalisedLanes) -> ModelMinimum:
    """The quadratic model's minimum, in the lanes that have not finished."""
    xp = namespace(slope)

    def iterate(loop: tuple[Array, Iterate, Array]) -> tuple[Array, Iterate, Array]:
        count, now, goal = loop
        now = accelerate(problem, now, now.size > goal)
        is_first = (goal < 0) & xp.isfinite(now.size)
        return count + 1, now, xp.where(is_first, model_goal(now.size, lanes.tolerance), goal)

    def is_unfinished(loop: tuple[Array, Iterate, Array]) -> Array:
        count, now, goal = loop
        return (count < lanes.iterations) & (now.size > goal).any()

    goal = xp.where(state.gain > lanes.tolerance, -1.0, xp.inf)[None]
    start = 0 * state.count, Iterate.at_rest(state.beta, slope, state.bound[None]), goal
    end = repeat_while(is_unfinished, iterate, start)[1]
    return ModelMinimum(end.point, end.slope, end.bound[0])


def proximal_newton(
    rows: PenalisedRows,
    lanes: PenalisedLanes,
    beta: Array,
    bound: Array,
    solve_model: ModelSolver = _by_accelerated_steps,
) -> Descent:
    """From `beta`, until no lane's step gains more than its tolerance. A finished lane is frozen."""
    xp, family = namespace(beta, rows.y), rows.family

    def improve(state: Descent) -> Descent:
        mean = family.link.mean(state.eta)
        curvature = lanes.weights * family.information(state.eta, 1.0)
        slope = rows.x.T @ (lanes.weights * (rows.y - mean))

        def times(step: Array) -> Array:
            return rows.x.T @ (curvature * (rows.x @ step)) if lanes.gram is None else lanes.gram @ step

        model = Quadratic(times, lanes.diagonal, lanes.penalty, axis=0)
        target, slope_there, bound = solve_model(model, slope, state, lanes)
        step = target - state.beta
        gain, change = (slope * step).sum(0) - lanes.penalty.rise(state.beta, target).sum(0), rows.x @ step
        assumed, actual = (step * (slope - slope_there)).sum(0), (curvature * change * change).sum(0)
        # A step is cut where the curvature is far above the model's, or could change much along the way.
        share = xp.where(actual > GROWTH * assumed + lanes.tolerance, assumed / xp.maximum(actual, 1e-300), 1.0)
        if not family.is_least_squares:
            farthest = xp.maximum(xp.abs(change * (lanes.weights > 0)).max(0), 1e-300)
            share = xp.minimum(share, xp.where(farthest > 0.5, xp.log1p(farthest) / farthest, 1.0))
        gain = xp.where(state.gain > lanes.tolerance, gain, state.gain)
        share = xp.where(gain > lanes.tolerance, share, 1.0)
        beta = xp.where(share < 1, state.beta + share * step, target)
        return Descent(state.count + 1, beta, state.eta + share * change, gain, bound)

    start = Descent(0 * lanes.steps, beta, rows.offset + rows.x @ beta, bound * 0 + xp.inf, bound)
    return repeat_while(lambda now: (now.count < lanes.steps) & (now.gain > lanes.tolerance).any(), improve, start)
