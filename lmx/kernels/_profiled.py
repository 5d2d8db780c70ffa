"""The last step of every Gaussian likelihood here: profile out the coefficients and the scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Float

from ._stacks import invert, matvec
from ._types import Array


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


def profile_out(gram: Array, cross: Array, squares: Array, logdet: Array, scoring: Scoring) -> tuple[Array, Estimates]:
    """The criterion and estimates, from X'V⁻¹X, X'V⁻¹y, y'V⁻¹y and log det V."""
    unscaled, logdet_gram = invert(gram)
    beta = matvec(unscaled, cross)
    rss = squares - (beta * cross).sum(0)
    logdet = logdet + scoring.restricted * logdet_gram
    criterion = logdet + scoring.df * (1 + jnp.log(2 * jnp.pi * rss / scoring.df))
    return criterion, Estimates(beta, unscaled, rss, logdet)
