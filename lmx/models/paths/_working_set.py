"""With many columns, solve on those likely to be in use, and add to them until no other wants in."""

from collections.abc import Callable

import numpy as np

_LEAST_ADDED, _SHARE_ADDED = 64, 0.25  # the most that one round adds is the larger of these


def most_urgent(working: np.ndarray, urge: np.ndarray, count: int) -> np.ndarray:
    """The positions of the working columns and of the most urgent others, `count` in all, in order."""
    return np.sort(np.argsort(-np.where(working, np.inf, urge), kind="stable")[:count])


def on_working_set(
    solve: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]], working: np.ndarray, urge: np.ndarray
) -> np.ndarray:
    """The urges at the solution. A column's is its largest correlation with the residuals, over its penalty.

    `solve` takes the working columns and the last urges. It gives the positions that it solved on, which may be
    more than were asked for, and the new urges.
    """
    working = working.copy()
    while True:
        waiting = np.flatnonzero(~working & (urge > 1))
        added = max(int(_SHARE_ADDED * working.sum()), _LEAST_ADDED)
        working[waiting[np.argsort(-urge[waiting], kind="stable")[:added]]] = True
        solved, urge = solve(working, urge)
        if not np.any(np.delete(urge, solved) > 1):
            return urge
        working[solved[urge[solved] > 1]] = True
