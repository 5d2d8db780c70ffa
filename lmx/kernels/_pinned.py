"""The deviance with one parameter held at a value, a different one in each lane: profile likelihoods."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ._optimise import Criterion, minimise
from ._types import Array


class Pins(NamedTuple):
    """How each lane's free parameters (the last is log σ, in standard errors) make the criterion's."""

    start: Float[Array, "b z"]
    inverse_curvature: Float[Array, "b z"]
    positive: Array  # [b, z]: parameters that may not change sign
    linear: Float[Array, "b d z"]
    constant: Float[Array, "b d"]
    log_sigma: Float[Array, "b 2"]  # log (σ / its estimate) = first + second × the last parameter
    contrast: Float[Array, "b p"]  # of the effects; zero where no coefficient is held
    target: Float[Array, " b"]


def pinned_deviance(criterion: Criterion, shared: tuple[Any, Array, Array, Array], pins: Pins) -> tuple[Array, Array]:
    """The least deviance of each lane, up to a constant, and whether the search converged.

    `shared` holds the criterion's data, the rows, the estimate of σ², and 1 if the criterion's
    parameters are relative to σ while the pins are in the data's units.
    """
    data, rows, variance, relative = shared
    lanes = jax.tree.map(lambda leaf: jnp.moveaxis(leaf, 0, -1), pins)

    def deviance(z: Array) -> tuple[Array, tuple[()]]:
        log_sigma = lanes.log_sigma[0] + lanes.log_sigma[1] * z[-1]
        z = jnp.where(lanes.positive, z * z / jnp.sqrt(1 + z * z), z)
        estimates = criterion(((lanes.linear * z).sum(1) + lanes.constant) * jnp.exp(-relative * log_sigma), *data)[1]
        spread = (lanes.contrast * (estimates.unscaled * lanes.contrast).sum(1)).sum(0)
        miss = lanes.target - (lanes.contrast * estimates.beta).sum(0)
        rss = estimates.rss + miss**2 / jnp.where(spread > 0, spread, 1)
        return estimates.logdet + rss / variance * jnp.exp(-2 * log_sigma) + 2 * rows * log_sigma, ()

    guess = jnp.eye(len(lanes.start))[..., None] * lanes.inverse_curvature
    search, _ = minimise(deviance, lanes.start, guess, noise=1e-13 * (rows + 100), iterations=400)
    return search.value, search.done
