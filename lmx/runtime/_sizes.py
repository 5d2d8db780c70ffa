"""Sizes: buckets that let programs be reused, padding up to them, and the limits of memory."""

import contextlib
import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import LmxError


def bucket(size: int, least: int = 1, steps: int = 1) -> int:
    """Round up to one of `steps` sizes in each doubling, so that similar data share a compiled program."""
    if size <= least:
        return least
    grain = max(1, 2 ** ((int(size) - 1).bit_length() - 1) // steps)
    return -(-int(size) // grain) * grain


def padded(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The array in the leading corner of zeros of the given shape."""
    result = np.zeros(shape, array.dtype)
    result[tuple(slice(size) for size in array.shape)] = array
    return result


def stack_padded(trees: Sequence[Any]) -> Any:
    """Stack like trees of arrays on a new first axis, padding with zeros to the largest shapes."""

    def stack(*leaves: Any) -> np.ndarray:
        shape = [max(sizes) for sizes in zip(*(np.shape(leaf) for leaf in leaves), strict=True)]
        return np.stack([padded(np.asarray(leaf), shape) for leaf in leaves])

    return jax.tree.map(stack, *trees)


def memory_limit() -> float:
    """The bytes that one computation may use: `$LMX_MEMORY_GB`, else the machine's or container's memory."""
    if setting := os.environ.get("LMX_MEMORY_GB"):
        try:
            return float(setting) * 1e9
        except ValueError:
            raise LmxError(f"LMX_MEMORY_GB must be a number of gigabytes, not {setting!r}.") from None
    limit = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limit = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def require_memory(doubles: float, what: str, mend: str) -> None:
    """Refuse at once what cannot fit."""
    if doubles > 1e5 and 8 * doubles > (limit := memory_limit()):
        raise LmxError(
            f"{what} needs about {8e-9 * doubles:,.3g} GB, and the limit here is {limit / 1e9:.3g} GB. {mend}"
        )
