"""The studentised range, by quadrature for many values at once: SciPy's integrates each one adaptively."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from ._roots import find_roots

_WIDEST = 52.0  # beyond this range of normals, the tail underflows
_STEPS = 700  # of the table. They are even in √w, since the tail bends most where w is small.
_DEGREE = 5


@functools.lru_cache(maxsize=32)
def _log_range_tail(means: int) -> Callable[[np.ndarray], np.ndarray]:
    """log P(the range of so many standard normals exceeds w), interpolated in w."""
    w = _WIDEST * np.linspace(0, 1, _STEPS + 1) ** 2
    top = w[:, None] / 2 + np.linspace(-9, 9, 301)
    below = special.ndtr(top)
    # The largest is at `top`, and not all of the others lie within w of it.
    with np.errstate(divide="ignore"):
        some_outside = -np.expm1((means - 1) * np.log1p(-special.ndtr(top - w[:, None]) / below))
    density = means * np.exp(-(top**2) / 2) / np.sqrt(2 * np.pi) * below ** (means - 1)
    at_step = _interpolant(np.log(np.sum(density * some_outside, axis=1) * 0.06))
    return lambda w: at_step(_STEPS * np.sqrt(w / _WIDEST))


def _interpolant(table: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """The polynomial through the entries nearest a position. SciPy's splines take too long to import."""
    windows = np.lib.stride_tricks.sliding_window_view(table, _DEGREE + 1)
    coefficients = np.linalg.solve(np.vander(np.arange(_DEGREE + 1) - _DEGREE / 2), windows.T)

    def at(position: np.ndarray) -> np.ndarray:
        window = np.clip(np.nan_to_num(position).astype(int) - _DEGREE // 2, 0, len(windows) - 1)
        offset, total = position - window - _DEGREE / 2, coefficients[0][window]
        for row in coefficients[1:]:
            total = total * offset + row[window]
        return total

    return at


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
    distinct, position = np.unique(df, return_inverse=True)
    low, high = (-np.sqrt(2) * special.stdtrit(distinct, (1 - level) / tests) for tests in (2, means * (means - 1)))

    def excess(q: np.ndarray, at: np.ndarray) -> np.ndarray:
        return np.log(range_tail(q, means, distinct[at]) / (1 - level))

    return find_roots(excess, (0.99 * low, 1.01 * high), relative=1e-10)[position]
