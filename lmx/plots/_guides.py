"""The curves that help to read a scatter of residuals."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from scipy import special

from ._canvas import GUIDE

_SPAN = 2 / 3
_ROBUST_PASSES = 3
_MOST_ROWS = 20_000


def smooth(x: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Cleveland's lowess on a grid: local lines, in which rows far from the last pass count less."""
    order = np.argsort(x, kind="stable")[np.linspace(0, len(x) - 1, min(len(x), _MOST_ROWS)).round().astype(int)]
    x, y = x[order], y[order]
    grid = np.unique(np.quantile(x, np.linspace(0, 1, 50), method="nearest"))
    distance = x - grid[:, None]
    reach = np.quantile(np.abs(distance), _SPAN, axis=1, keepdims=True, method="lower")
    distance = distance / np.where(reach > 0, reach, np.ptp(x))
    nearness, trust = np.clip(1 - np.abs(distance) ** 3, 0, 1) ** 3, np.ones(len(x))
    for _ in range(1 + _ROBUST_PASSES):
        weights = nearness * np.maximum(trust, 1e-12)
        weights /= weights.sum(1, keepdims=True)
        centre = np.sum(weights * distance, axis=1, keepdims=True)
        spread = np.sum(weights * (distance - centre) ** 2, axis=1, keepdims=True)
        heights = (weights * (1 - centre * (distance - centre) / np.where(spread > 1e-6, spread, np.inf))) @ y
        misses = np.abs(y - np.interp(x, grid, heights))
        if not (limit := 6 * np.median(misses)):
            break
        trust = np.clip(1 - (misses / limit) ** 2, 0, 1) ** 2
    return grid, heights


def trend(ax: Axes, x: Any, y: Any) -> None:
    """A smooth that resists outliers, to guide the eye."""
    x, y = (np.asarray(values, float)[np.isfinite(x) & np.isfinite(y)] for values in (x, y))
    if len(np.unique(x.round(10))) >= 6:
        ax.plot(*smooth(x, y), color="C1", linewidth=1.6)


def quartile_line(ax: Axes, scores: Any) -> None:
    """The line of a normal plot, through the quartiles, which the tails cannot bend."""
    if np.isfinite(scores).any():
        low, high = np.nanquantile(scores, [0.25, 0.75])
        ax.axline((0, (low + high) / 2), slope=(high - low) / (2 * special.ndtri(0.75)), **GUIDE)


def cook_contours(ax: Axes, rank: int) -> None:
    """Where Cook's distance is 0.5 and 1, among standardised residuals against leverage."""
    (left, right), (low, high) = ax.get_xlim(), ax.get_ylim()
    leverage = np.linspace(max(left, right / 1000), min(right, 0.999), 200)
    for distance in (0.5, 1):
        size = np.sqrt(distance * rank * (1 - leverage) / leverage)
        for curve in (size, -size):
            ax.plot(leverage, curve, color="C3", linewidth=0.9, linestyle=":")
            if low < curve[-1] < high:
                place: dict[str, Any] = {"ha": "right", "va": "top" if curve[-1] > 0 else "bottom"}
                ax.text(leverage[-1], curve[-1], f"Cook {distance:g}", color="C3", fontsize="x-small", **place)
    ax.set(xlim=(left, right), ylim=(low, high))
