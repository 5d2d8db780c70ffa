"""Sizes: buckets that let programs be reused, and padding up to them."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_FEW_ROWS = 4096  # so few are padded in coarse steps, and share more programs


def bucket(size: int, least: int = 1, steps: int = 1) -> int:
    """Round up to one of `steps` sizes in each doubling, so that similar data share a compiled program."""
    if size <= least:
        return least
    grain = max(1, 2 ** ((int(size) - 1).bit_length() - 1) // steps)
    return -(-int(size) // grain) * grain


def padded_rows(rows: int) -> int:
    """The rows of a batch's responses. All models agree on it, so that one can refit what another drew."""
    return bucket(rows, 32, steps=4 if rows <= _FEW_ROWS else 8)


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


def block_diagonal(*blocks: np.ndarray) -> np.ndarray:
    """SciPy's `block_diag`, whose package would add to the wait for the first fit."""
    ends = np.cumsum([block.shape[1] for block in blocks])
    margins = ((end - block.shape[1], ends[-1] - end) for block, end in zip(blocks, ends, strict=True))
    return np.vstack([np.pad(block, ((0, 0), margin)) for block, margin in zip(blocks, margins, strict=True)])
