"""The sturdy search for one lane: BFGS steps driven from the host, then checked against the exact Hessian."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..kernels.optimise._bfgs import advance, begin, resumed, with_curvature, with_gradient
from ..kernels.optimise._limited_memory import limited_memory
from ..runtime._compile import Program, call, on_device, program_for
from ..runtime._devices import home_device
from ..runtime._sizes import padded
from ..runtime._threads import one_blas_thread
from ._optimum import Optimum, SecondDerivatives
from ._task import Space, Task

# Up to this much arithmetic an evaluation, compiling costs more than running ever will.
LIGHT_WORK = 1e5
# Up to this, an evaluation's arrays stay in a core's caches, so XLA gains little by fusing operations.
_CACHED_WORK = 5e5
# Beyond this, the Hessian would take as long as the search, and waits until something needs it.
_HUGE_WORK = 3e7
_LIGHT_TOLERANCE, _TOLERANCE, _HUGE_TOLERANCE = 1e-15, 1e-9, 1e-7
_FIRST_TOLERANCE = 1e-14
DISTINCT_OPTIMA = 1e-6  # criteria closer than this are one optimum
_JUST_ABOVE = 0.01  # in the criterion and in each parameter
_SMALLEST_STEP = 1e-13
_NEAR_ENOUGH_FOR_NEWTON = 1e-9
_RESTARTS = 6
_RECENTRINGS = 3
_SLOPE_AT_A_POLE, _STEP_AT_A_POLE = 1.0, 1e-5  # in standard errors: so steep, and yet no longer a step goes down


def rounding_noise(rows: float, dtype: str = "float64") -> float:
    """A rise of the criterion that is only rounding."""
    return (1e-13 if dtype == "float64" else 4e-6) * (rows + 100)


class Solution(NamedTuple):
    """An optimum, and the coordinates that it is in."""

    space: Space
    optimum: Optimum


@one_blas_thread()
def solve(task: Task, data: Any, start: np.ndarray) -> Solution:
    """The optimum for data of one lane. If BFGS cannot settle it, optax's L-BFGS has a turn."""
    problem = _Problem(task, data)
    if not problem.has_one_program and task.work <= _HUGE_WORK:
        problem.compile_both(start)
    end = _lowest_descent(problem, start)
    if task.work > _HUGE_WORK and end.done and not task.space.is_on_boundary(end.point.x):
        return Solution(task.space, end.point)
    if task.has_poles and not end.done and np.abs(end.point.gradient).max() > _SLOPE_AT_A_POLE:
        return Solution(task.space, problem.examine(end.point.x))
    solution = _settle_in_own_coordinates(problem, end.point.x)
    if solution.optimum.converged or task.has_poles or not np.isfinite(end.point.value):
        return solution
    second = _settle_in_own_coordinates(problem, problem.by_limited_memory(end.point.x))
    is_better = second.optimum.converged and not second.optimum.value > solution.optimum.value + DISTINCT_OPTIMA
    return second if is_better else solution


@one_blas_thread()
def examine(task: Task, data: Any, x: np.ndarray) -> Solution:
    """What `solve` would give had it ended at `x`."""
    return Solution(task.space, _Problem(task, data).examine(x))


Searcher = Callable[[Task, Any, np.ndarray], Solution]  # `solve`, `examine`, or a `SearchEnd`'s `revisit`


class SearchEnd(NamedTuple):
    """Where `solve` ended, in its own coordinates."""

    x: np.ndarray
    axes: list[np.ndarray | None]
    deferred: bool

    @classmethod
    def of(cls, optimum: Optimum, space: Space | None = None) -> "SearchEnd":
        """Without a `space`, the coordinates were never turned."""
        return cls(optimum.x, space.axes if space else [], optimum.deferred)

    @one_blas_thread()
    def revisit(self, task: Task, data: Any, start: np.ndarray) -> Solution:
        """The same solution, with no search."""
        space, design = task.space.turned(self.axes, task.design)
        problem = _Problem(replace(task, space=space, design=design), data)
        return Solution(space, problem.evaluated(self.x) if self.deferred else problem.examine(self.x))


class _Ending(NamedTuple):
    """Where a search ended, and whether by its own stopping test."""

    point: Optimum
    done: bool


def _lowest_descent(problem: "_Problem", start: np.ndarray) -> _Ending:
    space = problem.task.space
    # The first end is usually the one that counts. A few more steps there save a second Hessian, where that is dear.
    tolerance = _FIRST_TOLERANCE if problem.task.is_slow_to_compile else _TOLERANCE
    ends = [problem.descend(start, space.rough_inverse_hessian(start), tolerance)]
    if space.has_many_optima or (problem.is_light and space.is_on_boundary(ends[0].point.x)):
        for x in space.further_starts(start):
            known = [end.point for end in ends if end.done]
            ends.append(problem.descend(x, space.rough_inverse_hessian(x), _TOLERANCE, known))
    lowest = min(end.point.value for end in ends)
    return next(end for end in ends if end.point.value <= lowest + DISTINCT_OPTIMA)


def _is_just_above(x: np.ndarray, value: float, end: Optimum) -> bool:
    return 0 <= value - end.value < _JUST_ABOVE and np.allclose(x, end.x, _JUST_ABOVE, _JUST_ABOVE)


def _settle_in_own_coordinates(problem: "_Problem", x: np.ndarray) -> Solution:
    task = problem.task
    for _ in range(_RECENTRINGS):
        space, x, design = task.space.recentred(x, task.design)
        task = replace(task, space=space, design=design)
        problem = problem if design is problem.task.design else _Problem(task, problem.data)
        optimum = problem.settle(space.snapped(x))
        x = optimum.x
        if np.array_equal(space.snapped(x), x):
            break
    return Solution(space, optimum)


def _second_derivatives(task: Task, data: Any, x: np.ndarray) -> SecondDerivatives:
    optimum = examine(task, data, x).optimum
    return SecondDerivatives(optimum.hessian, optimum.slopes)


def _only_lane(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: leaf[..., 0], tree)


class _Problem:
    """A task on the data of one lane."""

    def __init__(self, task: Task, data: Any) -> None:
        self.task, self.data = task, data
        self.is_light = task.work < LIGHT_WORK
        # Interpreting makes a first fit three to six times as fast, and at these sizes a later one is about level.
        suits_numpy = task.work < (_HUGE_WORK if task.is_mostly_elimination else _CACHED_WORK)
        self.is_interpreted = suits_numpy and home_device().platform == "cpu"
        # The Hessian's program then serves the search too.
        self.has_one_program = self.is_light or self.is_interpreted or task.is_slow_to_compile
        self.tolerance = _HUGE_TOLERANCE if task.work > _HUGE_WORK else _TOLERANCE
        if self.is_light:
            self.tolerance = _LIGHT_TOLERANCE
        # Small arrays travel with each call in less time than it takes to place them.
        self.arrays = (task.design, data) if self.is_light or self.is_interpreted else on_device((task.design, data))
        self._programs: dict[Any, Program] = {}

    def _padded(self, vector: np.ndarray) -> np.ndarray:
        return padded(vector.reshape(-1, 1), (max(self.task.slots, len(vector)), 1))

    def _program(self, kernel: Any, *vectors: np.ndarray) -> Program:
        if kernel not in self._programs:
            functions, arguments = (kernel, self.task.criterion), (*vectors, *self.arrays)
            program = program_for(functions, arguments, (home_device(),), self.is_light, self.is_interpreted)
            self._programs[kernel] = program
        return self._programs[kernel]

    def compile_both(self, x: np.ndarray) -> None:
        """The Hessian's program is made while the gradient's compiles, and while the search runs."""
        x, arrays = self._padded(x), self.arrays
        first, second = self._program(with_gradient, x), self._program(with_curvature, x, x)
        first.executable((x, *arrays), meanwhile=lambda: second.executable((x, x, *arrays)))

    def _along(self, x: np.ndarray, directions: Sequence[np.ndarray]) -> tuple[Any, list[Any]]:
        x = self._padded(x)
        return self._program(with_curvature, x, x).along([self._padded(each) for each in directions], x, *self.arrays)

    def _resume(self, estimates: Any) -> None:
        self.data = resumed(self.data, estimates)
        self.arrays = self.arrays[0], resumed(self.arrays[1], estimates)

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        if self.has_one_program:
            (value, gradient, estimates), _ = self._along(x, [])
        else:
            point = self._padded(x)
            value, gradient, estimates = self._program(with_gradient, point)(point, *self.arrays)
        return value, gradient[: len(x)], estimates

    def descend(
        self, x: np.ndarray, inverse_hessian: np.ndarray, tolerance: float = 0, known: Sequence[Optimum] = ()
    ) -> _Ending:
        """Run BFGS from `x`, to its end or until it is about to reach one that is `known`."""
        search, reached = begin(x[:, None], inverse_hessian[..., None]), None
        tolerance, noise = max(tolerance, self.tolerance), rounding_noise(self.task.rows)
        for _ in range(100 + 20 * len(x)):
            value, gradient, estimates = self._evaluate(search.x + search.step)
            with np.errstate(all="ignore"):
                search, moved = advance(search, value, gradient, tolerance, noise)
            if moved.item():
                reached = estimates
                self._resume(estimates)
                if any(_is_just_above(search.x[:, 0], search.value.item(), end) for end in known):
                    break
            is_steep = self.task.has_poles and np.abs(search.gradient).max() > _SLOPE_AT_A_POLE
            if search.done.item() or not np.abs(search.step).max() > (_STEP_AT_A_POLE if is_steep else _SMALLEST_STEP):
                break
        later = functools.partial(_second_derivatives, self.task, self.data)
        point = Optimum(search.x[:, 0], search.value.item(), search.gradient[:, 0], _only_lane(reached), later)
        return _Ending(point, search.done.item())

    def evaluated(self, x: np.ndarray) -> Optimum:
        """The point, with its second derivatives left for later."""
        value, gradient, estimates = self._evaluate(x[:, None])
        self._resume(estimates)
        later = functools.partial(_second_derivatives, self.task, self.data)
        return Optimum(x, value.item(), gradient[:, 0], _only_lane(estimates), later)

    def examine(self, x: np.ndarray) -> Optimum:
        """The exact Hessian at `x`, a column at a time."""
        changes, identity = [], list(np.eye(len(x)))
        # A compiled program finds the modes again for each column, so it had better begin at the last column's.
        for directions in [identity] if self.is_interpreted else [[column] for column in identity]:
            here, found = self._along(x, directions)
            changes += found
            if np.isfinite(here[0]).all():
                self._resume(here[2])
        value, gradient, estimates = _only_lane(here)
        _, hessian, slopes = _only_lane(jax.tree.map(lambda *leaves: np.stack(leaves), *changes))
        hessian = hessian[:, : len(x)]
        return Optimum(
            x, float(value), gradient[: len(x)], estimates, SecondDerivatives((hessian + hessian.T) / 2, slopes)
        )

    def settle(self, x: np.ndarray) -> Optimum:
        """Restart from the exact Hessian, off any saddle, until it confirms a minimum."""
        optimum = self.examine(x)
        for _ in range(_RESTARTS):
            if optimum.shortfall < 100 * self.tolerance or not np.isfinite(optimum.hessian).all():
                break
            if optimum.shortfall < _NEAR_ENOUGH_FOR_NEWTON:
                # So small a decrease can be lost in the criterion's rounding, while its gradient still guides.
                closer = self.examine(optimum.x - optimum.inverse_hessian @ optimum.gradient)
                return closer if closer.shortfall < optimum.shortfall else optimum
            optimum = self.examine(self.descend(optimum.x + optimum.way_down(), optimum.inverse_hessian).point.x)
        return optimum

    def by_limited_memory(self, x: np.ndarray) -> np.ndarray:
        """Where optax's L-BFGS gets from `x`; `x` itself if that is nowhere."""
        start = padded(x, [max(self.task.slots, len(x))])
        end = call(limited_memory, self.task.criterion, start, *self.arrays, static=1, quick=self.is_light)[: len(x)]
        return end if np.isfinite(end).all() else x
