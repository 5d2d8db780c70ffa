"""Proximal Newton steps on a sparse X, each solved by projected conjugate gradients.

Given the coefficients' signs the penalty is smooth, so a step's model is a quadratic within a box. A coefficient
that should change its sign stops at zero, and goes on in the next step. This takes half the products of FISTA.
"""

import functools

import jax
import numpy as np

from ...kernels.lasso._accelerated import Quadratic
from ...kernels.lasso._penalty import ElasticNet
from ...kernels.lasso._proximal_newton import (
    Descent,
    ModelMinimum,
    PenalisedLanes,
    PenalisedRows,
    model_goal,
    proximal_newton,
)
from ._faces import Box, signs_at

# A step goes this far beyond the minimum that is expected. The way back lies within the box, and the way on may not.
_OVERSHOOT = 1.5
_MOST_GROWTH = 2.0  # of the steps' length. One far too long meets many sides, and is no longer conjugate to the last
_MOST_REACH = 1e8  # in steps, along a line that is flat


def conjugate_newton(rows: PenalisedRows, lanes: PenalisedLanes, beta: np.ndarray, bound: np.ndarray) -> Descent:
    """`proximal_newton` on the host. Lanes take turns, since NumPy is slow along so short an axis."""
    solve_model = functools.partial(_by_conjugate_gradients, rows.family.is_least_squares)
    ends = []
    for lane in range(beta.shape[1]):
        own = jax.tree.map(functools.partial(_of_lane, lane), lanes)
        ends.append(proximal_newton(rows, own, beta[:, [lane]], bound[[lane]], solve_model))
    return jax.tree.map(lambda *each: np.hstack(each), *ends)


def _of_lane(lane: int, values: np.ndarray) -> np.ndarray:
    is_shared = values.ndim == 0 or values.shape[-1] == 1
    return values if is_shared else values[..., [lane]]


class _BoxedModel:
    """One lane's model, and a point that only ever goes down it. `pull` is the objective's slope there, downhill."""

    def __init__(self, problem: Quadratic, point: np.ndarray, slope: np.ndarray) -> None:
        penalty = problem.penalty
        assert isinstance(penalty, ElasticNet)
        signs = signs_at(point, slope, penalty)
        self.times, self.l1, self.l2 = problem.times, penalty.l1 * signs, penalty.l2
        self.box, self.diagonal = Box.of(penalty, signs), problem.diagonal + penalty.l2
        self.point, self.pull = point, slope - self.l1 - self.l2 * point

    def follow(self, step: np.ndarray, may_turn: bool = True) -> float:
        """Go to the minimum along a step that ends within the box. It gives how many such steps away that lay."""
        fall = np.vdot(self.pull, step)
        if not fall > 0:
            return 0.0
        bend = self.times(step) + self.l2 * step
        reach = fall / max(np.vdot(step, bend), fall / _MOST_REACH)
        lowest = self.point + reach * step
        if reach <= 1 or self.box.holds(lowest):
            self.point, self.pull = lowest, self.pull - reach * bend
            return reach
        self.point, self.pull = self.point + step, self.pull - bend
        if may_turn:  # along the box's sides
            self.follow(self.box.nearest(lowest) - self.point, may_turn=False)
        return reach

    def settled(self, tolerance: float) -> np.ndarray:
        """The point, with exact zeros. Coming back from each step's end, a coefficient only ever nears its side."""
        side = self.box.nearest(self.point + self.pull / self.diagonal)
        is_side = (side == self.box.low) | (side == self.box.high)
        return np.where(is_side & (self.diagonal * (side - self.point) ** 2 <= tolerance), side, self.point)

    @property
    def slope(self) -> np.ndarray:
        """The loss's part of the pull."""
        return self.pull + self.l1 + self.l2 * self.point


def _by_conjugate_gradients(
    is_exact: bool, problem: Quadratic, slope: np.ndarray, state: Descent, lanes: PenalisedLanes
) -> ModelMinimum:
    """For one lane. A model that `is_exact` is solved to the end."""
    model, tolerance = _BoxedModel(problem, state.beta, slope), lanes.tolerance.item()
    inverse, length, growth = 1 / model.diagonal, 1 / max(state.bound[0], 1.0), 1.0
    step, last_gradient, last_size = np.zeros_like(slope), np.zeros_like(slope), np.inf
    for count in range(lanes.iterations):
        room = model.box.about(model.point)
        plain_step = room.nearest(inverse * model.pull)
        gradient = model.diagonal * plain_step
        size = np.vdot(gradient, plain_step)
        if count == 0:
            goal = model_goal(0.0 if is_exact else size, tolerance)
        if not size > goal:
            break
        momentum = max(size - np.vdot(last_gradient, plain_step), 0) / last_size  # Polak and Ribière's
        step = room.nearest(length * plain_step + momentum * growth * step)
        if reach := model.follow(step):
            last_gradient, last_size, growth = gradient, size, min(_OVERSHOOT * reach, _MOST_GROWTH)
            length *= growth
        elif momentum:  # it led uphill, so start afresh
            last_size = np.inf
        else:  # what is left is rounding
            break
    return ModelMinimum(model.settled(min(goal, tolerance)), model.slope, np.array([1 / length]))
