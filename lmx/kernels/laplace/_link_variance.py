"""The residual variance in a generalised model's intraclass correlation, as a function of its parameters."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax

from ..algebra._types import Array, Float
from ._density import Density
from ._own_parameters import Coordinates

_NEWTON_STEPS = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinkVariance:
    """A `ResidualVariance`, at the rows' mean fixed part. The effects' parameters come after the family's."""

    base: Float[Array, ""]
    slopes: Float[Array, " p"]
    coordinates: Coordinates | None
    family: Density = field(metadata={"static": True})

    def at(self, x: Float[Array, "d b"], odds: Float[Array, " b"]) -> Float[Array, " b"]:
        """Under the log link it falls as the groups' variance rises, so Newton's method finds that."""
        first = len(x) - len(self.slopes)
        own = [] if self.coordinates is None else list(self.coordinates.at(x[first - len(self.coordinates.centre) :]))
        eta, phi = self.base + self.slopes @ x[first:], self.family.phi_of(own, None)

        def variance(groups: Array) -> Array:
            return self.family.link_variance(eta, groups, phi)

        def step(_: Array, groups: Array) -> Array:
            residual, slope = jax.jvp(variance, (groups,), (jnp.ones_like(groups),))
            return groups + (odds * residual - groups) / (1 - odds * slope)

        return variance(lax.fori_loop(0, _NEWTON_STEPS, step, jnp.zeros_like(eta)))
