"""The elastic net for any family with its canonical link, in b lanes that share one X. It runs on NumPy too.

Each step solves the penalised quadratic model of the deviance by accelerated proximal gradient. Its curvature
is each lane's own, applied through X; or one Gram matrix for all lanes, which costs nothing in the rows. The
gradient is always exact, so a Gram matrix that is only roughly right slows the search but cannot mislead it.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
from jaxtyping import Float

from ..algebra._arrays import namespace, repeat_while
from ..algebra._types import Array
from ..laplace._density import Density
from ._solvers import soft_threshold

_INNER_GAIN = 1e-3  # the share of its first squared gradient at which a quadratic model counts as solved
_GROWTH = 1.5


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class PenalisedRows:
    """What all lanes share. On the host, `x` may be any operator with `@` and `.T`."""

    x: Any  # [n, m]
    y: Float[Array, "n 1"]
    offset: Float[Array, "n 1"]
    family: Density = field(metadata={"static": True})


class PenalisedLanes(NamedTuple):
    """Minimise Σ weight × deviance / 2 + Σ l1 |β| + Σ l2 β² / 2."""

    weights: Float[Array, "n b"]
    l1: Float[Array, "m b"]
    l2: Float[Array, "m b"]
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


class _Inner(NamedTuple):
    count: Array
    point: Array
    slope: Array  # of the quadratic model, downhill
    ahead: Array  # where the momentum leads
    slope_ahead: Array
    age: Array
    bound: Array
    size: Array  # the squared length of the last proximal gradient
    goal: Array


def _solve_model(
    times: Callable[[Array], Array], slope: Array, state: Descent, lanes: PenalisedLanes
) -> tuple[Array, Array, Array]:
    """The model's minimum, its slope there, and the bound. FISTA with restarts, which learns its step size."""
    xp = namespace(slope)

    def iterate(now: _Inner) -> _Inner:
        metric = now.bound * lanes.diagonal
        point = soft_threshold(metric * now.ahead + now.slope_ahead, lanes.l1) / (metric + lanes.l2)
        step = point - now.ahead
        bend, length = times(step), (metric * step * step).sum(0)
        is_too_long = (step * bend).sum(0) > length * (1 + 1e-9)
        moves = ~is_too_long & (now.size > now.goal)
        point, slope = xp.where(moves, point, now.point), xp.where(moves, now.slope_ahead - bend, now.slope)
        change = point - now.point
        age = xp.where((lanes.diagonal * step * change).sum(0) > 0, now.age + 1, 0.0)
        momentum, size = age / (age + 1), xp.where(moves, length * now.bound, now.size)
        goal = xp.where(moves & (now.goal < 0), _INNER_GAIN * xp.maximum(size, lanes.tolerance / 10), now.goal)
        bound = xp.where(is_too_long & (now.size > now.goal), _GROWTH * now.bound, now.bound)
        ahead, slope_ahead = point + momentum * change, slope + momentum * (slope - now.slope)
        return _Inner(now.count + 1, point, slope, ahead, slope_ahead, age, bound, size, goal)

    zero = 0 * state.bound
    size = xp.where(state.gain > lanes.tolerance, xp.inf, -xp.inf)
    start = _Inner(0 * state.count, state.beta, slope, state.beta, slope, zero, state.bound, size, zero - 1)
    end = repeat_while(lambda now: (now.count < lanes.iterations) & (now.size > now.goal).any(), iterate, start)
    return end.point, end.slope, end.bound


def proximal_newton(rows: PenalisedRows, lanes: PenalisedLanes, beta: Array, bound: Array) -> Descent:
    """From `beta`, until no lane's step gains more than its tolerance. A finished lane is frozen."""
    xp, family = namespace(beta, rows.y), rows.family

    def improve(state: Descent) -> Descent:
        mean = family.link.mean(state.eta)
        curvature = lanes.weights * family.information(state.eta, 1.0)
        slope = rows.x.T @ (lanes.weights * (rows.y - mean))

        def times(step: Array) -> Array:
            return rows.x.T @ (curvature * (rows.x @ step)) if lanes.gram is None else lanes.gram @ step

        target, slope_there, bound = _solve_model(times, slope, state, lanes)
        step = target - state.beta
        penalty = lanes.l1 * (xp.abs(target) - xp.abs(state.beta)) + lanes.l2 * step * (target + state.beta) / 2
        gain, change = (slope * step - penalty).sum(0), rows.x @ step
        assumed, actual = (step * (slope - slope_there)).sum(0), (curvature * change * change).sum(0)
        # A step is cut where the curvature is far above the model's, or could change much along the way.
        share = xp.where(actual > _GROWTH * assumed + lanes.tolerance, assumed / xp.maximum(actual, 1e-300), 1.0)
        if not family.is_least_squares:
            farthest = xp.maximum(xp.abs(change * (lanes.weights > 0)).max(0), 1e-300)
            share = xp.minimum(share, xp.where(farthest > 0.5, xp.log1p(farthest) / farthest, 1.0))
        gain = xp.where(state.gain > lanes.tolerance, gain, state.gain)
        share = xp.where(gain > lanes.tolerance, share, 1.0)
        beta = xp.where(share < 1, state.beta + share * step, target)
        return Descent(state.count + 1, beta, state.eta + share * change, gain, bound)

    start = Descent(0 * lanes.steps, beta, rows.offset + rows.x @ beta, bound * 0 + xp.inf, bound)
    return repeat_while(lambda now: (now.count < lanes.steps) & (now.gain > lanes.tolerance).any(), improve, start)
