"""Sizes: buckets that let programs be reused, padding up to them, and the limits of memory."""

import contextlib
import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from .._errors import LmxError, check_positive
from ._container import memory_quota

_WORKING_SHARE = 0.25


def bucket(size: int, least: int = 1, steps: int = 1) -> int:
    """Round up to one of `steps` sizes in each doubling, so that similar data share a compiled program."""
    if size <= least:
        return least
    grain = max(1, 2 ** ((int(size) - 1).bit_length() - 1) // steps)
    return -(-int(size) // grain) * grain


def padded_rows(rows: int) -> int:
    """The rows of a batch's responses. All models agree on it, so that one can refit what another drew."""
    return bucket(rows, 32, steps=4 if rows <= 4096 else 8)


def padded(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The array in the leading corner of zeros of the given shape."""
    if array.shape == tuple(shape):
        return array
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
            return check_positive("LMX_MEMORY_GB", float(setting)) * 1e9
        except ValueError:
            raise LmxError(f"LMX_MEMORY_GB must be a positive number of gigabytes, not {setting!r}.") from None
    return _installed_memory()


@functools.cache
def _installed_memory() -> float:
    physical = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(physical, memory_quota())


def spare_doubles() -> float:
    """The room for work in progress. The rest of the limit is for the data and the results."""
    return memory_limit() / 8 * _WORKING_SHARE


def require_memory(doubles: float, what: str, mend: str) -> None:
    """Refuse at once what cannot fit."""
    if doubles > 1e5 and 8 * doubles > (limit := memory_limit()):
        raise LmxError(
            f"{what} needs about {8e-9 * doubles:,.3g} GB, and the limit here is {limit / 1e9:.3g} GB. {mend}"
        )
