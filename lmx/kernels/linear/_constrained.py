"""The deviance with one quantity fixed at a value: profile likelihoods, and the tests that calibrate them.

A profile's lanes share the response, and each fixes a value of its own. A test's lanes share the value, and
each has a response of its own.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp

from ..algebra._types import Array, Bool, Float
from ..optimise._bfgs import Criterion, resumed
from ..optimise._lanes import Source
from ._gaussian import Units, deviance


class ResidualVariance(Protocol):
    """That of a row about its group's mean, in the units of the criterion's Λ."""

    def at(self, x: Float[Array, "d b"], odds: Float[Array, " b"]) -> Float[Array, " b"]:
        """Where the groups' variance is `odds` times as large."""


class ErrorVariance(NamedTuple):
    """That of normal errors, averaged over the kinds of row. Their parameters are the criterion's last."""

    log_sd: Float[Array, "kinds v"]
    weights: Float[Array, " kinds"]

    def at(self, x: Array, odds: Array) -> Array:
        return self.weights @ jnp.exp(2 * self.log_sd @ x[len(x) - self.log_sd.shape[1] :])


class Shares(NamedTuple):
    """The two variances in an intraclass correlation. The groups' is a quadratic form in the first parameters."""

    moments: Float[Array, "e e"]
    residual: ResidualVariance

    def groups(self, x: Float[Array, "d b"]) -> Float[Array, " b"]:
        entries = x[: len(self.moments)]
        return (entries * (self.moments @ entries)).sum(0)


class Ratio(NamedTuple):
    """Fixes the groups' standard deviation over the residual one, by scaling all of Λ. Negative where it is free."""

    value: Float[Array, " b"]
    size: Float[Array, " b"]  # the groups' variance before that scaling. It does not matter, so a parabola holds it

    def scaled(self, x: Array, shares: Shares) -> Array:
        factor = self.value * jnp.sqrt(shares.residual.at(x, self.value**2) / self._groups(x, shares))
        is_entry = jnp.arange(len(x))[:, None] < len(shares.moments)
        return x * jnp.where(is_entry & (self.value >= 0), factor, 1)

    def parabola(self, x: Array, shares: Shares) -> Array:
        return (self.value >= 0) * (jnp.sqrt(self._groups(x, shares) / self.size) - 1) ** 2

    def _groups(self, x: Array, shares: Shares) -> Array:
        return jnp.where(self.value >= 0, shares.groups(x), 1)


class Restriction(NamedTuple):
    """Each lane's parameters as an affine function of z free ones."""

    positive: Bool[Array, "z b"]  # parameters that may not change sign
    linear: Float[Array, "d z b"]
    constant: Float[Array, "d b"]
    ratio: Ratio | None

    def parameters(self, z: Float[Array, "z b"], shares: Shares | None, unit: Array | float = 1) -> tuple[Array, Any]:
        """The criterion's, each in its `unit`; and a term to add to it, which is zero at the optimum."""
        x = (self.linear * jnp.where(self.positive, z * z / jnp.sqrt(1 + z * z), z)).sum(1) + self.constant
        if self.ratio is None or shares is None:
            return x / unit, 0.0
        return self.ratio.scaled(x / unit, shares), self.ratio.parabola(x, shares)


class Constraints(NamedTuple):
    """A Gaussian likelihood's. The last free parameter is log σ, in standard errors."""

    restriction: Restriction
    log_sigma: Float[Array, " b"]  # log (σ / its estimate), when the last parameter is zero
    log_sigma_step: Float[Array, " b"]  # zero where σ is fixed
    contrast: Float[Array, "p b"]  # of the effects; zero where no function of them is fixed
    target: Float[Array, " b"]  # for a response that lacks its fixed part
    spring: tuple[Float[Array, "v b"], Float[Array, " b"]] | None = None  # on a correlation's values: stiffness, goal


class Profiled(NamedTuple):
    """What a Gaussian likelihood needs beside its design."""

    df: Float[Array, ""]
    sigma: Float[Array, ""]  # the estimate
    relative: Array  # 1 where the criterion's parameters are relative to σ while the constraints are not
    shares: Shares | None


class ConstrainedPoint(NamedTuple):
    """Where the constraints put a Gaussian likelihood."""

    x: Float[Array, "d b"]
    sigma: Float[Array, " b"]
    strain: Float[Array, " b"]  # any spring's term


class Response(NamedTuple):
    """A criterion's data, with their source's notes."""

    data: Any
    notes: Any

    def resumed(self, extras: Any) -> "Response":
        return self._replace(data=resumed(self.data, extras))


@dataclass(frozen=True)
class Constrained:
    """A Gaussian criterion, as the deviance under `Constraints`. A response's notes are its `Units`."""

    criterion: Criterion

    def __call__(self, z: Float[Array, "z b"], shared: tuple[Any, Profiled, Response], fixed: Constraints) -> Any:
        design, model, (response, units) = shared
        log_sigma = fixed.log_sigma + fixed.log_sigma_step * z[-1]
        x, parabola = fixed.restriction.parameters(z, model.shares, jnp.exp(model.relative * log_sigma))
        _, estimates = self.criterion(x, design, response)
        # Fixing a linear function of β adds its squared miss, over its variance, to the residuals.
        variance = (fixed.contrast * (estimates.unscaled * fixed.contrast).sum(1)).sum(0)
        miss = (fixed.target - (fixed.contrast * units.origin).sum(0)) / units.scale
        miss = miss - (fixed.contrast * estimates.beta).sum(0)
        rss = estimates.rss + miss**2 / jnp.where(variance > 0, variance, 1)
        strain, sigma = jnp.zeros_like(rss), model.sigma * jnp.exp(log_sigma)
        if fixed.spring is not None:
            stiffness, goal = fixed.spring
            strain = (stiffness * (design.correlation_values(x) - goal) ** 2).sum(0)
        value = deviance(rss, estimates.logdet, model.df, (sigma / units.scale) ** 2)
        return value + strain + parabola, ConstrainedPoint(x, sigma, strain)


@dataclass(frozen=True)
class ConstrainedAlike:
    """The same, for lanes that each have a response. One without units is in those of `units`."""

    criterion: Criterion

    def __call__(self, z: Array, shared: tuple[Any, Profiled, Units, Constraints], own: Response) -> tuple[Array, Any]:
        design, model, units, fixed = shared
        response = Response(own.data, own.notes or units)
        value, point = Constrained(self.criterion)(z, (design, model, response), fixed)
        return value + point.strain, ()


class Begun(NamedTuple):
    """A `Restriction`, and the modes at which its criterion's own search begins."""

    restriction: Restriction
    u: Float[Array, "q b"]

    def resumed(self, extras: Any) -> "Begun":
        return self._replace(u=extras[0].u)


@dataclass(frozen=True)
class Restricted:
    """A generalised model's criterion under each lane's `Restriction`. Its parameters join its by-products."""

    criterion: Criterion

    def __call__(self, z: Float[Array, "z b"], shared: tuple[Any, Shares | None, Any], own: Begun) -> tuple[Array, Any]:
        design, shares, response = shared
        x, parabola = own.restriction.parameters(z, shares)
        value, modes = self.criterion(x, design, response._replace(u=own.u))
        return value + parabola, (modes, x)


@dataclass(frozen=True)
class RestrictedAlike:
    """The same, for lanes that each have a response."""

    criterion: Criterion

    def __call__(self, z: Array, shared: tuple[Any, Shares | None, Restriction], own: Response) -> tuple[Array, Any]:
        design, shares, restriction = shared
        x, parabola = restriction.parameters(z, shares)
        value, modes = self.criterion(x, design, own.data)
        return value + parabola, modes


class Responses(NamedTuple):
    """A source of lanes for those two criteria, from the plain criterion's."""

    source: Source

    def data(self, shared: tuple[Any, ...], items: Any) -> tuple[Response, tuple[()]]:
        return Response(*self.source.data(shared[0], items)), ()
