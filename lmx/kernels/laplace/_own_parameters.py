"""A family's own parameters: from a search's coordinates to their values, and from those to each row's φ.

All of this runs on NumPy arrays too.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax

from ..algebra._arrays import namespace
from ..algebra._stacks import matvec
from ..algebra._types import Array, Bool, Float


class Coordinates(NamedTuple):
    """The values are `mixing` × g(`centre` + `matrix` x), where x is their own coordinates and then the effects'.

    g is exp for a scale. It is a square where zero is a limit of the family, which so becomes an ordinary point.
    """

    centre: Float[Array, " k"]
    matrix: Float[Array, "k k+p"]
    is_log: Bool[Array, " k"]
    is_square: Bool[Array, " k"]
    mixing: Float[Array, "m k"]

    def at(self, x: Float[Array, "d b"]) -> Float[Array, "m b"]:
        """Further entries of `x` may pad it."""
        xp, is_log = namespace(x, self.centre), self.is_log[:, None]
        plain = self.centre[:, None] + matvec(self.matrix[..., None], x[: self.matrix.shape[1]])
        curved = xp.where(is_log, xp.exp(is_log * plain), xp.where(self.is_square[:, None], plain * plain, plain))
        return matvec(self.mixing[..., None], curved)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Predictor:
    """One parameter of the family, from its `count` values: the only one, or the coefficients of some columns."""

    columns: Float[Array, "*rows count"] | None
    count: int = field(metadata={"static": True})
    log_factor: float = field(metadata={"static": True})  # unless zero, the parameter is exp(this × the predictor)

    def of(self, values: Float[Array, " count *b"]) -> Array:
        xp = namespace(values, self.columns)
        predictor = values[0] if self.columns is None else xp.tensordot(self.columns, values, 1)
        return xp.exp(self.log_factor * predictor) if self.log_factor else predictor


class SideRows(NamedTuple):
    """What some rows add to the values, to make their φ."""

    predictors: tuple[Predictor, ...]
    trials: Array | None

    def phi(self, bundle: Callable[[Sequence[Array], Any], Any], values: Float[Array, " m *b"]) -> Any:
        """`bundle` is the family's `phi_of`."""
        parameters, start = [], 0
        for predictor in self.predictors:
            parameters.append(predictor.of(values[start : start + predictor.count]))
            start += predictor.count
        return bundle(parameters, self.trials)
