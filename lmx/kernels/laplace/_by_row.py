"""Derivatives of single rows' densities and means. The rows are `[n, 1]`: one lane."""

from typing import Any, NamedTuple

import jax

from ..algebra._special import slope
from ..algebra._types import Array, Float
from ._density import Density
from ._own_parameters import SideRows


class RowResponses(NamedTuple):
    """Each row has its own η."""

    y: Float[Array, "n 1"]
    eta: Float[Array, "n 1"]
    phi: Any


def observed_curvatures(family: Density, rows: RowResponses) -> Float[Array, "n 1"]:
    """Minus the second derivative of each row's log density along η."""
    return -slope(lambda eta: slope(lambda at: family.kernel(rows.y, at, rows.phi), eta), rows.eta)


def phi_curvatures(family: Density, rows: RowResponses) -> Float[Array, "n 1"]:
    """The same along φ, where that is one number."""

    def log_density(phi: Array) -> Array:
        return family.kernel(rows.y, rows.eta, phi) + family.normaliser(rows.y, phi)

    return -slope(lambda phi: slope(log_density, phi), rows.phi)


def mean_slopes(
    family: Density, own: SideRows, eta: Float[Array, "n 1"], values: Float[Array, " m"]
) -> tuple[Float[Array, " n"], Float[Array, "n m"]]:
    """Those of the whole response's mean along η, and along the values of the family's own parameters."""

    def means(eta: Array, values: Array) -> Array:
        return family.expected(eta, own.phi(family.phi_of, values[:, None]))[:, 0]

    return slope(lambda at: means(at, values), eta), jax.jacfwd(means, 1)(eta, values)
