"""A public kernel checks its arguments' shapes while it is traced: broadcasting would make a wrong number of them."""

from typing import Any

import numpy as np

from ..._errors import LmxError


def require_shape(argument: str, array: Any, *sizes: int | str) -> None:
    """A size given as a letter may be any."""
    shape = np.shape(array)
    is_right = len(shape) == len(sizes) and all(isinstance(w, str) or w == n for w, n in zip(sizes, shape, strict=True))
    if not is_right:
        raise LmxError(f"{argument} must have the shape [{', '.join(map(str, sizes))}], not {list(shape)}.")
