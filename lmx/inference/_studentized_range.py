"""The studentised range, by quadrature for many values at once: SciPy's integrates each one adaptively."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

_WIDEST = 52.0  # beyond this range of normals, the tail underflows


@functools.lru_cache(maxsize=32)
def _log_range_tail(means: int) -> Any:
    """log P(the range of so many standard normals exceeds w), as a spline in w."""
    from scipy.interpolate import CubicSpline

    w = np.concatenate([np.arange(0, 12, 0.02), np.arange(12, _WIDEST + 0.1, 0.25)])
    top = w[:, None] / 2 + np.linspace(-9, 9, 301)
    below = special.ndtr(top)
    # The largest is at `top`, and not all of the others lie within w of it.
    with np.errstate(divide="ignore"):
        some_outside = -np.expm1((means - 1) * np.log1p(-special.ndtr(top - w[:, None]) / below))
    density = means * np.exp(-(top**2) / 2) / np.sqrt(2 * np.pi) * below ** (means - 1)
    return CubicSpline(w, np.log(np.sum(density * some_outside, axis=1) * 0.06))


def range_tail(q: Any, means: int, df: Any) -> np.ndarray:
    """P(Q > q)."""
    return studentized_tail(_log_range_tail(means), q, df)


def studentized_tail(log_tail: Callable[[np.ndarray], np.ndarray], q: Any, df: Any) -> np.ndarray:
    """P(W / s > q), from log P(W > w), where W is the largest of some normals of variance 2.

    The trapezoid rule runs over log s, on a span that follows the integrand into the far tail.
    """
    q, df = (array[..., None] for array in np.broadcast_arrays(np.minimum(q, 1e100), np.minimum(df, 1e7)))
    reach = 9 / np.sqrt(2 * df)
    low = -np.log1p(q**2 / (2 * df)) / 2 - reach - 36 / df
    high = np.minimum(np.minimum(reach, 3), np.log(_WIDEST / np.maximum(q, 1e-9)))
    points = 400 if np.all(~(df < 5)) else 2000
    t = low + (high - low) * np.linspace(0, 1, points)
    log_density = np.log(2) + df / 2 * np.log(df / 2) - special.gammaln(df / 2) + df * (t - np.exp(2 * t) / 2)
    total = np.exp(log_density + log_tail(np.minimum(q * np.exp(t), _WIDEST))).sum(-1)
    return np.clip(total * (high - low)[..., 0] / (points - 1), 0, 1)


def range_quantile(level: float, means: int, df: np.ndarray) -> np.ndarray:
    """The point with `level` below it. It lies between those of one t test and of Bonferroni's."""
    from scipy.optimize.elementwise import find_root

    distinct, position = np.unique(df, return_inverse=True)
    low, high = (-np.sqrt(2) * special.stdtrit(distinct, (1 - level) / tests) for tests in (2, means * (means - 1)))
    found = find_root(
        lambda q, df: np.log(range_tail(q, means, df) / (1 - level)),
        (0.99 * low, 1.01 * high),
        args=(distinct,),
        tolerances={"xrtol": 1e-10},
    )
    return found.x[position]
