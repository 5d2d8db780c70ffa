"""Accelerated proximal gradient (FISTA) on a quadratic loss, with restarts. It runs on NumPy arrays too.

It learns its step size, and carries the loss's slope along, so that a step costs one product with the curvature.
"""

from collections.abc import Callable
from typing import NamedTuple

from ..algebra._arrays import namespace, repeat_while
from ..algebra._types import Array
from ._penalty import ElasticNet, GroupNorms

GROWTH = 1.5  # of the bound, when a step proves too long


class Quadratic(NamedTuple):
    """A loss's curvature, and the penalty on it. The coefficients lie along `axis`, and lanes along the others."""

    times: Callable[[Array], Array]
    diagonal: Array  # about that of the curvature, and positive
    penalty: ElasticNet | GroupNorms
    axis: int

    def total(self, values: Array) -> Array:
        """Each lane's sum."""
        return values.sum(self.axis, keepdims=True)


class Iterate(NamedTuple):
    """The state of the search."""

    point: Array
    slope: Array  # of the loss, downhill
    ahead: Array  # where the momentum leads
    slope_ahead: Array
    age: Array  # steps since the last restart
    bound: Array  # on the curvature, over its diagonal
    size: Array  # the squared length of the last proximal gradient

    @classmethod
    def at_rest(cls, point: Array, slope: Array, bound: Array) -> "Iterate":
        """Before the first step."""
        return cls(point, slope, point, slope, 0 * bound, bound, 0 * bound + float("inf"))


def accelerate(problem: Quadratic, now: Iterate, is_open: Array | bool = True) -> Iterate:
    """One step, in the lanes that are open."""
    xp, metric = namespace(now.point), now.bound * problem.diagonal
    point = problem.penalty.prox(metric * now.ahead + now.slope_ahead, metric)
    step = point - now.ahead
    bend, length = problem.times(step), problem.total(metric * step * step)
    is_too_long = problem.total(step * bend) > length * (1 + 1e-9)
    moves = ~is_too_long & is_open
    point, slope = xp.where(moves, point, now.point), xp.where(moves, now.slope_ahead - bend, now.slope)
    change = point - now.point
    age = xp.where(problem.total(problem.diagonal * step * change) > 0, now.age + 1, 0)
    momentum = age / (age + 1)
    return Iterate(
        point=point,
        slope=slope,
        ahead=point + momentum * change,
        slope_ahead=slope + momentum * (slope - now.slope),
        age=age,
        bound=xp.where(is_too_long & is_open, GROWTH * now.bound, now.bound),
        size=xp.where(moves, length * now.bound, now.size),
    )


def minimise_on_gram(
    gram: Array, cross: Array, penalty: GroupNorms, beta: Array, bound: Array, goal: Array, iterations: Array
) -> Iterate:
    """β'Gβ / 2 − cross'β + the penalty, in lanes along the last axis, until each `size` is below `goal`."""
    problem = Quadratic(lambda step: gram @ step, namespace(beta).ones((1, 1)), penalty, axis=0)
    return repeat_while(
        lambda loop: (loop[0] < iterations) & (loop[1].size > goal).any(),
        lambda loop: (loop[0] + 1, accelerate(problem, loop[1])),
        (0 * iterations, Iterate.at_rest(beta, cross - gram @ beta, bound)),
    )[1]
