"""The tail of a statistic's draws, in which a test rejects."""

import math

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
