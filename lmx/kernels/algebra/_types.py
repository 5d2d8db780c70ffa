"""The types of the kernels' annotations. `Float[Array, "n p"]` tells a reader the kind and shape; nothing checks it."""

from typing import TYPE_CHECKING, Any
from typing import Annotated as Bool
from typing import Annotated as Float
from typing import Annotated as Int
from typing import Annotated as UInt32

if TYPE_CHECKING:
    # The same containers hold NumPy arrays on the host and tracers under `jit`.
    Array = Any
else:
    from jax import Array

__all__ = ["Array", "Bool", "Float", "Int", "UInt32"]
