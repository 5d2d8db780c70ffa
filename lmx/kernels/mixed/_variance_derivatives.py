"""Second derivatives with respect to variances and covariances: all that Kenward and Roger's method needs."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..algebra._types import Array, Float
from ._covariance import Covariance
from ._dense import MixedDesign, MixedResponse, eliminate


class VarianceDerivatives(NamedTuple):
    """Of Φ = (X'V⁻¹X)⁻¹ at σ = 1, along d parameters in which V is linear; and their expected REML information."""

    slopes: Float[Array, "d p p"]
    curvatures: Float[Array, "d d p p"]
    information: Float[Array, "d d"]


def mixed_variance_derivatives(
    at: Array, first: Array, second: Array, design: MixedDesign
) -> tuple[Array, Array, Array]:
    """Along `first`, the slope of Φ = (X'V⁻¹X)⁻¹; along both, the curvature of Φ and of log det V + log det Φ⁻¹.

    V is linear in the parameters: `design.patterns` takes them to each factor's covariance, and the
    last is the residual variance. The response plays no part.
    """
    zero = MixedResponse(jnp.zeros((*design.root.shape[1:], 1)), jnp.zeros((len(design.within), 1)), jnp.ones(1))

    def evaluate(point: Array) -> tuple[Array, Array]:
        factors = [Covariance((pattern @ point[:-1] / point[-1])[..., None]) for pattern in design.patterns]
        estimates = eliminate(factors, design, zero)[1]
        return point[-1] * estimates.unscaled[..., 0], estimates.logdet[0] + design.scoring.df * jnp.log(point[-1])

    (slope, _), (curvature, logdet) = jax.jvp(lambda p: jax.jvp(evaluate, (p,), (first,))[1], (at,), (second,))
    return slope, curvature, logdet
