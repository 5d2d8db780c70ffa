"""The tail of a statistic's draws, in which a test rejects."""

import math
from typing import Any

import numpy as np

from .._errors import warn

_ENOUGH_IN_A_TAIL = 10


def critical_rank(count: int, level: float) -> int:
    """The position among sorted draws beyond which (1 + draws as large) / (1 + count) is at most 1 − level.

    It is the last, if there are too few for that.
    """
    return min(math.ceil(level * (count + 1) - 1e-9), count) - 1


def warn_if_few(count: int, level: float) -> None:
    """`level` is that of each single interval."""
    if count < (needed := math.ceil(_ENOUGH_IN_A_TAIL / (1 - level) - 1e-9) - 1):
        warn(f"{count:,} replicates are too few for intervals at the level {level:.6g}. Use n={needed:_} or more.")


def as_largest(draws: np.ndarray) -> np.ndarray:
    """A draw that is undefined may have had any size. Leaving it out could narrow an interval."""
    return np.where(np.isnan(draws), np.inf, draws)


def critical_values(draws: np.ndarray, level: float) -> np.ndarray:
    """Those of draws along the last axis. NaN sorts as the largest."""
    rank = critical_rank(draws.shape[-1], level)
    return as_largest(np.partition(draws, rank, axis=-1)[..., rank])


def drawn_p_values(draws: np.ndarray, statistics: Any) -> np.ndarray:
    """Of statistics that are large against the hypothesis, each with its row of draws, or all with the same."""
    return (1 + np.sum(~(draws < np.asarray(statistics)[..., None]), axis=-1)) / (1 + draws.shape[-1])


def warn_if_undefined(count: int, total: int, is_open: Any) -> None:
    """`is_open` says whether they were so many that an interval has no end."""
    if is_open:
        warn(f"An interval is unbounded, as {count:,} of {total:,} replicates failed, separated or lost a level.")
