"""Many searches at once, under one rule for stragglers and failures.

1. A chunk iterates until all but an eighth of its lanes are done.
2. Those left are packed into full chunks, and run to the end.
3. In a small model, any that reach the limit of iterations run again with a higher one.
4. The rest get the sturdy search of a single fit.

A lane that is still not done has failed. It keeps its place, and whoever asked for it must count it.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from ..kernels.algebra._arrays import lanes_last
from ..kernels.optimise._lanes import Limits, Optima, OwnDesigns, Ready, Source, Start, lane_data, minimise_items
from ..runtime._batches import Batched, Options
from ..runtime._host import HostBatched
from ..runtime._jobs import overwrite, select
from ..runtime._sizes import padded
from ._single import DISTINCT_OPTIMA, LIGHT_WORK, rounding_noise, solve
from ._task import Task

_ITERATIONS = 60  # and as many again for every three parameters
_PATIENCE = 5  # times as many, for a lane that has used those up
_USUAL_ITERATIONS = 10
_STRAGGLER_SHARE = 1 / 8
_CHUNKS_WORTH_REPACKING = 3
_TOLERANCES = {"float64": 1e-10, "float32": 1e-4}


def usual_work(lane_work: float) -> float:
    """About the doubles that a lane touches in its whole search."""
    return _USUAL_ITERATIONS * lane_work


class OnHost(NamedTuple):
    """A source to run on NumPy. The search then holds no source, so all such jobs share its program."""

    source: Source
    numbers: float  # the random or given ones of an item


class Lanes:
    """A task's searches, one for each item that the source makes data of.

    All begin at `x` with the given inverse Hessian, unless each call brings its items' own starts. `x` then
    only says how many parameters there are. `source_work` is the doubles that making an item's data touches.
    """

    def __init__(
        self,
        task: Task,
        source: Source | OnHost,
        x: np.ndarray,
        inverse_hessian: np.ndarray | None,
        options: Options,
        source_work: float = 0,
        lanes: int | None = None,
    ) -> None:
        self.task, self._x, self.source_work = task, x, source_work
        self._starts = [None if inverse_hessian is None else self._shared_start(x, inverse_hessian)]
        if task.space.has_many_optima:
            further = task.space.further_starts(x)
            self._starts += [self._shared_start(each, task.space.rough_inverse_hessian(each)) for each in further]
        self._limits = Limits(
            tolerance=np.float64(_TOLERANCES.get(options.dtype, np.nan)),
            noise=np.float64(rounding_noise(task.rows, options.dtype)),
            iterations=np.int32(_ITERATIONS * (1 + len(x) // 3)),
            straggler_share=np.float64(0),
        )
        # Several starts share the data, so then those are made first. Otherwise one program does it all.
        self._makes_data_first = isinstance(source, OnHost) or (len(self._starts) > 1 and not isinstance(source, Ready))
        work = task.lane_work + (0 if isinstance(source, OnHost) else source_work)
        self._make_data = functools.cache(
            lambda is_quick: _data_maker(source, task, work, options.of(1) if is_quick else options)
        )
        self._source = source
        shared = Ready() if self._makes_data_first else source, task.design, self._starts[0], self._limits
        passes = _USUAL_ITERATIONS * len(self._starts)
        self.pace = Batched((minimise_items, task.criterion), shared, work, options, passes, lanes, searches=True)

    def _shared_start(self, x: np.ndarray, inverse_hessian: np.ndarray) -> Start:
        slots = max(self.task.slots, len(x))
        return Start(padded(x, [slots])[None], padded(inverse_hessian, [slots, slots])[None])

    def __call__(
        self, items: Any, starts: Start | None = None, is_hopeless: Callable[[Optima], np.ndarray] | None = None
    ) -> Optima:
        """The optima, in doubles. Unfinished lanes that `is_hopeless` marks get no sturdy search."""
        inputs, notes = self._make_data(is_quick=False)(items) if self._makes_data_first else (items, None)
        best = self._in_two_passes(self._starts[0], (inputs, starts))
        for start in self._starts[1:]:
            other = self._in_two_passes(start, (inputs, None))
            is_lower = other.value < best.value - DISTINCT_OPTIMA / 10 - self._limits.tolerance
            overwrite(best, is_lower, select(other, is_lower))
        best = best._replace(x=best.x[:, : len(self._x)], step=best.step[:, : len(self._x)])
        best = jax.tree.map(_in_doubles, best if notes is None else best._replace(notes=notes))
        if best.done.all():
            return best
        left = np.flatnonzero(~best.done if is_hopeless is None else ~best.done & ~is_hopeless(best))
        if len(left) and self.task.work < LIGHT_WORK and not self.task.has_poles:
            self._persist(best, left, select((inputs, starts), left))
            left = left[~best.done[left]]
        self._retry(best, left, select(items, left), None if starts is None else starts.x[left])
        return best

    def data(self, items: Any) -> Any:
        """What the source makes of the items, with them along the first axis."""
        if isinstance(self._source, Ready):
            return items
        # On a CPU, the few that need a second look are not worth a tuned program: it takes twice as long to compile.
        is_few = len(jax.tree.leaves(items)[0]) <= self.pace.chunk and not self.pace.on_accelerator
        return self._make_data(is_quick=is_few and not self._makes_data_first)(items)[0]

    def _in_two_passes(self, start: Start | None, items: Any) -> Optima:
        """A batched loop waits for its slowest lane. So leave a few behind, then run those together."""
        source, design, _, _ = self.pace.shared
        whole = self.pace if start is self._starts[0] else self.pace.sharing((source, design, start, self._limits))
        if len(jax.tree.leaves(items)[0]) <= _CHUNKS_WORTH_REPACKING * whole.chunk:
            return whole(items)
        impatient = self._limits._replace(straggler_share=np.float64(_STRAGGLER_SHARE))
        results = whole.sharing((*whole.shared[:3], impatient))(items)
        if len(unfinished := np.flatnonzero(~results.done)):
            overwrite(results, unfinished, whole(select(items, unfinished)))
        return results

    def _persist(self, optima: Optima, positions: np.ndarray, items: Any) -> None:
        """Near a singular covariance a search can creep along a curved valley, and needs only more steps.

        A small model's whole chunk takes a step in the time that the sturdy search takes one for a single lane.
        """
        patient = self._limits._replace(iterations=_PATIENCE * self._limits.iterations)
        found = self.pace.sharing((*self.pace.shared[:3], patient))(items)
        is_taken = found.done & (found.value <= optima.value[positions] + self._limits.noise)
        taken = select((found.x[:, : len(self._x)], found.value, found.done, found.estimates), is_taken)
        overwrite((optima.x, optima.value, optima.done, optima.estimates), positions[is_taken], taken)
        optima.step[positions[is_taken]] = found.step[is_taken, : len(self._x)]

    def _retry(self, optima: Optima, positions: np.ndarray, items: Any, starts: np.ndarray | None) -> None:
        if not len(positions):
            return
        data = self.data(items)
        for lane, position in enumerate(positions):
            task, own = self._alone(jax.tree.map(_in_doubles, select(data, slice(lane, lane + 1))))
            space, optimum = solve(task, own, self._x if starts is None else starts[lane])
            if np.isfinite(optimum.value):
                found = task.space.expressed(space, optimum.x), optimum.value, optimum.converged, optimum.estimates
                overwrite((optima.x, optima.value, optima.done, optima.estimates), position, found)
                optima.step[position] = 0 if optimum.deferred else optimum.open_directions.sum(1)

    def _alone(self, data: Any) -> tuple[Task, Any]:
        """The task and the data of a batch of one."""
        if not isinstance(self.task.criterion, OwnDesigns):
            return self.task, lanes_last(data)
        design, response = select(data, 0)
        return replace(self.task, criterion=self.task.criterion.criterion, design=design), response


def _data_maker(source: Source | OnHost, task: Task, work: float, options: Options) -> Callable[[Any], Any]:
    if isinstance(source, OnHost):
        return HostBatched(lane_data, (source.source, task.design), source.numbers)
    return Batched(lane_data, (source, task.design), work, options)


def _in_doubles(array: np.ndarray) -> np.ndarray:
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array
