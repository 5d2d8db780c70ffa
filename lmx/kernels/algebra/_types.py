"""The array type of the kernels' annotations."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    # The same containers hold NumPy arrays on the host and tracers under `jit`.
    Array = Any
else:
    from jax import Array

__all__ = ["Array"]
