"""The residual variance in a generalised model's intraclass correlation, as a function of its parameters."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from ..algebra._types import Array
from ._density import Coordinate, Density

_NEWTON_STEPS = 12


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LinkVariance:
    """A `ResidualVariance`, at the rows' mean fixed part. The fixed effects' parameters are the last, after φ's."""

    base: Float[Array, ""]
    slopes: Float[Array, " p"]
    phi: Coordinate | None
    family: Density = field(metadata={"static": True})

    def at(self, x: Float[Array, "d b"], odds: Float[Array, " b"]) -> Float[Array, " b"]:
        """Under the log link it falls as the groups' variance rises, so Newton's method finds that."""
        first = len(x) - len(self.slopes)
        eta, phi = self.base + self.slopes @ x[first:], 1.0 if self.phi is None else self.phi.at(x[first - 1])

        def variance(groups: Array) -> Array:
            return self.family.link_variance(eta, groups, phi)

        def step(_: Array, groups: Array) -> Array:
            residual, slope = jax.jvp(variance, (groups,), (jnp.ones_like(groups),))
            return groups + (odds * residual - groups) / (1 - odds * slope)

        return variance(lax.fori_loop(0, _NEWTON_STEPS, step, jnp.zeros_like(eta)))
