"""A model's mean response, averaged over some rows and over the distribution of its random effects."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..algebra._types import Array, Float
from ._density import Density
from ._own_parameters import SideRows

# The trapezoid rule is all but exact here up to an sd of ten, where Gauss and Hermite's would need thousands of nodes.
_SCORES = np.linspace(-12, 12, 241)


class MeanParameters(NamedTuple):
    """All that the means depend on."""

    coef: Float[Array, " p"]
    roots: list[Float[Array, "k k"]]  # of the covariance of each factor's effects
    own: Float[Array, " m"]


class MeanRows(NamedTuple):
    """Some rows' columns; or the slopes of those along a predictor."""

    x: Float[Array, "n p"]
    offset: Float[Array, " n"]
    z: list[Float[Array, "n k"]]
    own: SideRows


def _average(family: Density, parameters: MeanParameters, rows: MeanRows, shares: Float[Array, " n"]) -> Array:
    """One for each column that `predict` has."""
    eta = (rows.x @ parameters.coef + rows.offset)[:, None]
    phi = rows.own.phi(family.phi_of, parameters.own[:, None])

    @jax.checkpoint
    def at(eta: Array) -> Array:
        return jnp.stack([shares @ column[:, 0] for column in family.predicted(eta, phi).values()])

    if not rows.z:
        return at(eta)
    variance = sum(((z @ root) ** 2).sum(1, keepdims=True) for z, root in zip(rows.z, parameters.roots, strict=True))
    sd = jnp.where(variance > 0, jnp.sqrt(jnp.where(variance > 0, variance, 1)), 0)
    density = np.exp(-(_SCORES**2) / 2)
    return density / density.sum() @ lax.map(jax.checkpoint(lambda score: at(eta + score * sd)), _SCORES)


def average_and_slope(
    family: Density, parameters: MeanParameters, rows: MeanRows, change: MeanRows, shares: Float[Array, " n"]
) -> tuple[Float[Array, "2 c"], MeanParameters]:
    """The averages, and their slopes as the rows `change`; and the derivatives `[2, c, ...]` of both."""

    def both(parameters: MeanParameters) -> tuple[Array, Array]:
        values = jnp.stack(jax.jvp(lambda moved: _average(family, parameters, moved, shares), (rows,), (change,)))
        return values, values

    derivatives, values = jax.jacrev(both, has_aux=True)(parameters)
    return values, derivatives
