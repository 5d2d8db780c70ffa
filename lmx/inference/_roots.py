"""Roots of many functions at once, by Chandrupatla's method.

SciPy has it too, but importing `scipy.optimize` takes longer than the intervals that need it.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

_MOST_STEPS = 200
_TINY = 1e-300


def find_roots(
    function: Callable[[np.ndarray, np.ndarray], np.ndarray],
    bracket: tuple[Any, Any],
    *,
    at_ends: tuple[np.ndarray, np.ndarray] | None = None,
    absolute: float = _TINY,
    relative: float = 1e-13,
    near_zero: float = 0.0,
) -> np.ndarray:
    """For each bracket, a point where `function(points, the positions of their brackets)` is zero.

    It is found to the `absolute` and `relative` tolerances, unless the function comes `near_zero` first.
    `at_ends` gives the function's values there, if they are known. A bracket with no change of sign gives NaN.
    """
    newest, opposite = (np.array(end, float, ndmin=1) for end in bracket)
    active, roots = np.arange(len(newest)), np.full(len(newest), np.nan)
    at_newest, at_opposite = at_ends or (function(newest, active), function(opposite, active))
    points = np.array([newest, opposite, opposite])  # the last is the one that was dropped
    values = np.array([at_newest, at_opposite, at_opposite])
    for _ in range(_MOST_STEPS):
        best = np.where(np.abs(values[0]) < np.abs(values[1]), points[0], points[1])
        width, tolerance = np.abs(points[1] - points[0]), absolute + relative * np.abs(best)
        is_bracket = np.sign(values[0]) == -np.sign(values[1])
        is_found = (is_bracket & (width < tolerance)) | (np.abs(values[:2]).min(0) <= near_zero)
        roots[active[is_found]] = best[is_found]
        goes_on = is_bracket & ~is_found
        if not goes_on.any():
            break
        active, points, values = active[goes_on], points[:, goes_on], values[:, goes_on]
        margin = tolerance[goes_on] / width[goes_on] / 2
        trial = points[0] + np.clip(_next_share(points, values), margin, 1 - margin) * (points[1] - points[0])
        value = function(trial, active)
        keeps_side = np.sign(value) == np.sign(values[0])
        points = np.vstack([trial, np.where(keeps_side, points[[1, 0]], points[:2])])
        values = np.vstack([value, np.where(keeps_side, values[[1, 0]], values[:2])])
    return roots


@np.errstate(all="ignore")
def _next_share(points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """How far across the bracket to look: by inverse quadratic interpolation where that is monotone, else half way."""
    (a, b, c), (fa, fb, fc) = points, values
    position, height = (a - b) / (c - b), (fa - fb) / (fc - fb)
    is_monotone = (height**2 < position) & ((1 - height) ** 2 < 1 - position)
    interpolated = fa / (fb - fa) * fc / (fb - fc) + (c - a) / (b - a) * fa / (fc - fa) * fb / (fc - fb)
    return np.where(is_monotone, interpolated, 0.5)
