"""Responses of any family, drawn at one fit's parameters or at parameters that differ by lane."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..algebra._arrays import take
from ..algebra._types import Array, Float, Int
from ..gls._criterion import GlsDesign, root_of_v
from ..sampling._random import to_normal
from ..sampling._row_numbers import RowNumbers
from ..sampling._rows import SparseMatrix
from ._density import Density
from ._own_parameters import SideRows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyRows:
    """A source of rows: responses about η + effects u, with u standard normal. An impossible mean gives NaN."""

    key: Array
    eta: Float[Array, " n"]
    effects: SparseMatrix
    weights: Float[Array, "n 1"] | None  # each row's trials or precision, if it has either
    phi: Any  # whatever differs by row is `[n, 1]`
    rows: Array  # the count of real rows
    family: Density = field(metadata={"static": True})

    def responses(self, items: Array) -> Float[Array, "n b"]:
        eta = self.eta[:, None] + self.effects @ self.standard_effects(items)
        return self.family.draw_at(self._numbers(items), eta, self.weights, self.phi)

    def standard_effects(self, items: Array) -> Float[Array, "q b"]:
        """u."""
        return self._numbers(items).effects(self.effects.shape[1])

    def _numbers(self, items: Array) -> RowNumbers:
        return RowNumbers(self.key, items, self.rows, len(self.eta))


class LaneParameters(NamedTuple):
    """The items of `ParametricRows`."""

    replicate: Int[Array, " b"]
    coef: Float[Array, "b p"]
    roots: tuple[Float[Array, "b k k"], ...]  # of the covariance of each factor's effects
    own: Float[Array, "b m"]  # the values of the family's own parameters
    errors: Float[Array, "b d"]  # the parameters of an error structure


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ParametricRows:
    """A source of rows whose items bring their own parameters."""

    key: Array
    x: Float[Array, "n p"]
    offset: Float[Array, "n 1"]
    z: tuple[Float[Array, "n k"], ...]
    slots: tuple[Int[Array, "n k"], ...]  # where each row's effects are among all
    weights: Float[Array, "n 1"] | None
    own: SideRows
    mixing: Float[Array, "q q"] | None  # of the effects, where groups are related
    errors: GlsDesign | None  # if so, the family is the normal one
    rows: Array  # the count of real rows
    effects: int = field(metadata={"static": True})
    family: Density = field(metadata={"static": True})

    def responses(self, items: LaneParameters) -> Float[Array, "n b"]:
        return self.made_of(RowNumbers(self.key, items.replicate, self.rows, len(self.x)), items)

    def made_of(self, numbers: RowNumbers, items: LaneParameters) -> Float[Array, "n b"]:
        """The responses that some random numbers give."""
        eta, u = self.offset + self.x @ items.coef.T, numbers.effects(self.effects)
        u = u if self.mixing is None else self.mixing @ u
        for z, slots, root in zip(self.z, self.slots, items.roots, strict=True):
            eta = eta + sum(z[:, i, None] * root[:, i, j] * take(u, slots[:, j]) for i, j in np.ndindex(root.shape[1:]))
        phi = self.own.phi(self.family.phi_of, items.own.T)
        if (errors := self.errors) is None:
            return self.family.draw_at(numbers, eta, self.weights, phi)

        def coloured(lane: tuple[Array, Array]) -> Array:
            x, noise = lane
            return root_of_v(x, errors)(noise[:, None])[:, 0]

        noise = jax.lax.map(coloured, (items.errors, to_normal(numbers.uniform()).T)).T
        return eta + jnp.sqrt(phi / self.weights) * noise
