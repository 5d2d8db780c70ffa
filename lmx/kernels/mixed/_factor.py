"""A grouping factor's Λ from the parameters: linear in most of them, and curved in those of some kinds of term."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax

from ..algebra._arrays import namespace
from ..algebra._types import Array, Float


@jax.tree_util.register_static
@dataclass(frozen=True)
class Curve:
    """A block of Λ that is any function of some of the parameters."""

    root: Callable[[Array, int], Array]  # from its parameters `[m, b]` and its size, `[k, k, b]`
    reported: Callable[[Array, int], Array]  # from the same, their reported values `[m, b]`
    parameters: range
    columns: range


def factor_root(pattern: Float[Array, "k k d"], curves: Sequence[Curve], x: Float[Array, "d b"]) -> Array:
    """Λ `[k, k, b]`. On NumPy arrays too."""
    root = (pattern[..., None] * x).sum(2)
    for curve in curves:
        block = curve.root(x[curve.parameters.start : curve.parameters.stop], len(curve.columns))
        margin = curve.columns.start, len(pattern) - curve.columns.stop
        root = root + namespace(block).pad(block, (margin, margin, (0, 0)))
    return root


def curve_slopes(curve: Curve, x: Float[Array, " m"]) -> tuple[Float[Array, "k k m"], Float[Array, "m m"]]:
    """The derivatives of its block, and of its reported values."""
    k = len(curve.columns)
    return jax.jacfwd(lambda x: (curve.root(x[:, None], k)[..., 0], curve.reported(x[:, None], k)[:, 0]))(x)
