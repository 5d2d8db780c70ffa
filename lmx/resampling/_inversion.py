"""Find the values that a parametric bootstrap test of the likelihood ratio does not reject.

A value is kept while the profile's height there is at most the critical height, which is simulated from the best fit
that has the value. That changes slowly, and all values take the same random numbers. So a few tests settle an end.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from ..inference._profile_curves import ProfileCurves
from ..inference._tails import as_largest, critical_rank
from ..models.core._profiling import Profiling
from ..runtime._batches import Options
from ..runtime._jobs import collect, replicate_numbers

_SIDES = np.array([-1, 1])
_MOST_TESTS = 8  # of an end
_SETTLED = 2.0  # the distance between the two heights, in Monte Carlo errors, at which a line may do the rest
_HEIGHT_TOLERANCE = 1e-3
_SLOPES = (-1.0, 0.5)  # the least and greatest that a critical height is trusted to keep beyond the values tested


class Test(NamedTuple):
    """That of one value."""

    height: float
    critical: float
    error: float  # the critical height's, from Monte Carlo
    failed: int
    separated: int

    @property
    def margin(self) -> float:
        """Negative if the value is rejected."""
        return self.critical - self.height


class Interval(NamedTuple):
    """On the user's scale."""

    ends: np.ndarray
    errors: np.ndarray
    tests: list[Test]


class Inversion:
    """`options.count` is the replicates of one test."""

    def __init__(self, model: Profiling, level: float, key: np.ndarray, options: Options) -> None:
        self.model, self.level, self.key, self.options = model, level, key, options
        self.curves = ProfileCurves(model, _HEIGHT_TOLERANCE)

    def interval(self, which: int) -> Interval:
        """That of the quantity at this position."""
        if np.isnan(self.curves.centre[which]):
            return Interval(self.curves.whole_ranges()[which], np.zeros(2), [])
        heights, errors = np.full(2, special.ndtri((1 + self.level) / 2)), np.zeros(2)
        tests: list[list[Test]] = [[], []]
        unsettled = [0, 1]
        for _ in range(_MOST_TESTS):
            values, reached = self.curves.ends(np.full(len(unsettled), which), _SIDES[unsettled], heights[unsettled])
            for end, value, height in zip(list(unsettled), values, reached, strict=True):
                is_at_bound = height < heights[end]
                if not np.isfinite(value) or height < _HEIGHT_TOLERANCE:
                    unsettled.remove(end)
                    continue
                tests[end].append(test := self._test(which, value, height))
                heights[end], errors[end] = _next_height(tests[end]), test.error
                if test.margin == np.inf or (is_at_bound and test.margin >= 0) or _is_close(test):
                    unsettled.remove(end)
            if not unsettled:
                break
        return Interval(*self._ends(which, heights, errors), tests[0] + tests[1])

    def _test(self, which: int, value: float, height: float) -> Test:
        count = self.options.count
        job = self.model.drawn_rises(which, value, self.key, self.options.as_sweep())
        rise, is_separated = collect(job, replicate_numbers(count), self.options)
        heights = np.sort(np.sqrt(np.maximum(as_largest(rise), 0)))
        rank, spread = critical_rank(count, self.level), round(np.sqrt(count * self.level * (1 - self.level)))
        below, critical, above = heights[np.clip([rank - spread, rank, rank + spread], 0, count - 1)]
        error = (above - below) / 2 if np.isfinite(above) else 0.0
        return Test(height, critical, error, int(np.sum(~np.isfinite(rise))), int(is_separated.sum()))

    def _ends(self, which: int, heights: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """They, and how far they move as the heights do by their errors."""
        is_finite, ends = np.isfinite(heights), np.tile(self.curves.limits[which, :2], (3, 1))
        tried = np.maximum(heights + np.array([[0], [-1], [1]]) * errors, 0)[:, is_finite]
        sides = np.tile(_SIDES[is_finite], 3)
        ends[:, is_finite] = self.curves.ends(np.full(len(sides), which), sides, tried.ravel())[0].reshape(3, -1)
        ends = self.model.reported(np.full(2, which), ends)
        with np.errstate(invalid="ignore"):
            moves = np.nan_to_num(np.abs(ends[2] - ends[1]) / 2, posinf=np.inf)
        order = np.argsort(ends[0])
        return ends[0, order], moves[order]


def _is_close(test: Test) -> bool:
    return abs(test.margin) <= max(_SETTLED * test.error, _HEIGHT_TOLERANCE)


def _next_height(tests: list[Test]) -> float:
    """Where a line through two tests has no margin: the nearest on each side of the end, or else the last two."""
    last = tests[-1]
    if len(tests) == 1 or last.margin == np.inf:
        return last.critical
    kept, rejected = [test for test in tests if test.margin >= 0], [test for test in tests if test.margin < 0]
    if kept and rejected:
        inside, outside = max(kept), min(rejected)
        return inside.height + (outside.height - inside.height) * inside.margin / (inside.margin - outside.margin)
    step = last.height - tests[-2].height
    slope = np.clip((last.critical - tests[-2].critical) / step, *_SLOPES) if step else 0.0
    return max(last.height + last.margin / (1 - slope), 0.0)
