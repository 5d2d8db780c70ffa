"""The deviance with one parameter fixed at a value, a different one in each lane: profile likelihoods."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Bool, Float

from ..algebra._types import Array
from ..optimise._bfgs import Criterion
from ._gaussian import deviance


class Constraints(NamedTuple):
    """How each lane's z free parameters make the criterion's. The last is log σ, in standard errors."""

    positive: Bool[Array, "z b"]  # parameters that may not change sign
    linear: Float[Array, "d z b"]
    constant: Float[Array, "d b"]
    log_sigma: Float[Array, " b"]  # log (σ / its estimate), when the last parameter is zero
    log_sigma_step: Float[Array, " b"]  # zero where σ is fixed
    contrast: Float[Array, "p b"]  # of the effects; zero where no coefficient is fixed
    target: Float[Array, " b"]
    spring: tuple[Float[Array, "v b"], Float[Array, " b"]] | None = None  # on a correlation's values: stiffness, goal


class Profiled(NamedTuple):
    """What all lanes share."""

    design: Any
    response: Any
    rows: Float[Array, ""]
    variance: Float[Array, ""]  # the estimate of σ²
    relative: Array  # 1 where the criterion's parameters are relative to σ while the constraints are not


@dataclass(frozen=True)
class Constrained:
    """A Gaussian criterion, as the deviance under each lane's `Constraints`. Its by-product is any spring's term."""

    criterion: Criterion

    def __call__(self, z: Float[Array, "z b"], model: Profiled, constraints: Constraints) -> tuple[Array, Array]:
        log_sigma = constraints.log_sigma + constraints.log_sigma_step * z[-1]
        z = _kept_positive(z, constraints.positive)
        x = ((constraints.linear * z).sum(1) + constraints.constant) * jnp.exp(-model.relative * log_sigma)
        _, estimates = self.criterion(x, model.design, model.response)
        # Holding a linear function of β adds its squared miss, over its variance, to the residuals.
        variance = (constraints.contrast * (estimates.unscaled * constraints.contrast).sum(1)).sum(0)
        miss = constraints.target - (constraints.contrast * estimates.beta).sum(0)
        rss = estimates.rss + miss**2 / jnp.where(variance > 0, variance, 1)
        strain = jnp.zeros_like(rss)
        if constraints.spring is not None:
            stiffness, goal = constraints.spring
            strain = (stiffness * (model.design.correlation_values(x) - goal) ** 2).sum(0)
        return deviance(rss, estimates.logdet, model.rows, model.variance * jnp.exp(2 * log_sigma)) + strain, strain


class Restriction(NamedTuple):
    """Each lane's parameters as an affine function of free ones, and where its criterion's own search begins."""

    positive: Bool[Array, "z b"]
    linear: Float[Array, "d z b"]
    constant: Float[Array, "d b"]
    u: Float[Array, "q b"]

    def resumed(self, modes: Any) -> "Restriction":
        return self._replace(u=modes.u)


@dataclass(frozen=True)
class Restricted:
    """A generalised model's criterion under each lane's `Restriction`. The lanes share a design and a response."""

    criterion: Criterion

    def __call__(self, z: Float[Array, "z b"], shared: tuple[Any, Any], restriction: Restriction) -> tuple[Array, Any]:
        design, response = shared
        x = (restriction.linear * _kept_positive(z, restriction.positive)).sum(1) + restriction.constant
        return self.criterion(x, design, response._replace(u=restriction.u))


def _kept_positive(z: Array, is_positive: Array) -> Array:
    return jnp.where(is_positive, z * z / jnp.sqrt(1 + z * z), z)
