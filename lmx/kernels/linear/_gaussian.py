"""The Gaussian likelihood of every model here, and the way from its estimates back to the data's units.

A criterion sees a response that was weighted, freed of its least-squares fit and scaled to unit size,
and columns of X that are orthonormal. All of this runs on NumPy arrays too.
"""

from typing import Any, NamedTuple

from ..algebra._arrays import namespace
from ..algebra._stacks import invert, matvec
from ..algebra._types import Array, Float


class Scoring(NamedTuple):
    """Which likelihood to score. These are data, so that REML and ML share one compiled program."""

    df: Float[Array, ""]  # rows, less the rank of X under REML
    restricted: Float[Array, ""]  # 1 for REML, 0 for ML


class Estimates(NamedTuple):
    """Generalised least squares at given covariance parameters."""

    beta: Float[Array, "p b"]
    unscaled: Float[Array, "p p b"]  # (X'V⁻¹X)⁻¹
    rss: Float[Array, " b"]
    logdet: Float[Array, " b"]  # log det V, plus log det X'V⁻¹X under REML


class CrossProducts(NamedTuple):
    """Those of some columns T and of the response, under a covariance V."""

    gram: Float[Array, "t t b"]  # T'V⁻¹T
    cross: Float[Array, "t b"]  # T'V⁻¹y
    squares: Float[Array, " b"]  # y'V⁻¹y
    logdet: Float[Array, " b"]  # log det V


def deviance(rss: Any, logdet: Any, df: Any, variance: Any = None) -> Any:
    """Minus twice the log-likelihood: at a given σ², or by default at the best one, rss / df."""
    xp = namespace(rss, df, variance)
    if variance is None:
        return logdet + df * (1 + xp.log(2 * xp.pi * rss / df))
    return logdet + df * xp.log(2 * xp.pi * variance) + rss / variance


def profile_out(products: CrossProducts, scoring: Scoring) -> tuple[Array, Estimates]:
    """The deviance at the best coefficients and σ, and those estimates, from the cross-products of X."""
    unscaled, logdet_gram = invert(products.gram)
    beta = matvec(unscaled, products.cross)
    rss = products.squares - (beta * products.cross).sum(0)
    logdet = products.logdet + scoring.restricted * logdet_gram
    return deviance(rss, logdet, scoring.df), Estimates(beta, unscaled, rss, logdet)


class Units(NamedTuple):
    """The response that a criterion saw is the weighted one, less the effects `origin`, over `scale`."""

    origin: Float[Array, "p b"]
    scale: Float[Array, " b"]


def to_unit_size(y: Float[Array, "n b"], fixed: Float[Array, "n p"]) -> tuple[Array, Units]:
    """Responses less their fit on orthonormal columns, at unit size. Units and offsets then cost no digits."""
    origin = fixed.T @ y
    residuals = y - fixed @ origin
    scale = namespace(residuals).sqrt((residuals * residuals).mean(0))
    return residuals / scale, Units(origin, scale)


class Restored(NamedTuple):
    """Estimates in the data's units."""

    effects: Float[Array, "p b"]
    sigma: Float[Array, " b"]
    loglik: Float[Array, " b"]


def restore(criterion: Any, beta: Array, rss: Any, units: Units, df: Any, logdet: Any) -> Restored:
    """Undo `to_unit_size`. `logdet` is what the weights, and under REML the basis of X, took out of the criterion."""
    xp = namespace(criterion, beta, rss, units.scale)
    effects = units.origin + units.scale * beta
    sigma = units.scale * xp.sqrt(rss / df)
    loglik = -(criterion + logdet) / 2 - df * xp.log(units.scale)
    return Restored(effects, sigma, loglik)
