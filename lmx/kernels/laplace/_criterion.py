"""The likelihood of a generalised model, with its random effects integrated out.

The parameters are those of the covariances, then the family's own if it is free, then the fixed effects.
Newton's method finds the effects' modes outside the derivative. Each further step, taken inside it, makes
one more order of derivatives exact. docs/computation.md has the derivation.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..algebra._arrays import fixed_product
from ..algebra._settings import kernel_settings
from ..algebra._types import Array, Float
from ..mixed._crossing import Crossing
from ..mixed._sparse import Sums, placed_sums
from ._density import Density, exponential
from ._modes import RowLikelihood, find_modes, total
from ._own_parameters import Coordinates, SideRows


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LaplaceDesign:
    """All that the likelihood needs but the response. Rows lie in the crossing's runs; padding weighs nothing."""

    base: Float[Array, "l r 1"]  # η where the parameters are zero
    fixed: Float[Array, "l*r p"]
    weights: Float[Array, "l r 1"]
    crossing: Crossing | None
    coordinates: Coordinates | None  # of the family's own parameters, if any are free
    own: SideRows
    nodes: Float[Array, "j 2"] | None  # of adaptive quadrature: each point, and its log weight over the normal density
    tolerance: Float[Array, ""]  # of Newton's decrement
    family: Density = field(metadata={"static": True})
    by_deviance: bool = field(metadata={"static": True})  # whether the dispersion is left to Pearson's statistic
    order: int = field(metadata={"static": True})  # of the derivatives that must be exact

    @property
    def effects(self) -> int:
        """q."""
        return 0 if self.crossing is None else self.crossing.size


class Modes(NamedTuple):
    """The criterion's by-products."""

    u: Float[Array, "q b"]
    pearson: Float[Array, " b"]  # where it gives the dispersion; else zero


class LaplaceResponse(NamedTuple):
    """The lanes' data."""

    y: Float[Array, "l r b"]
    weights: Float[Array, "l r b"] | None  # in place of the design's
    constant: Float[Array, " b"]  # what completes minus twice the log-likelihood, or the deviance
    u: Float[Array, "q b"]  # where the search for the modes begins
    copies: Float[Array, "l r b"] | None = None  # of each row's cluster. Each copy has random effects of its own

    def resumed(self, modes: Modes) -> "LaplaceResponse":
        """The same, to begin at the last point's modes."""
        return self._replace(u=modes.u)


def _rows_at(x: Array, design: LaplaceDesign, response: LaplaceResponse) -> RowLikelihood:
    crossing = design.crossing
    first = 0 if crossing is None else crossing.variances
    phi = jnp.ones((), x.dtype)
    if design.coordinates is not None:
        phi = design.own.phi(design.family.phi_of, design.coordinates.at(x[first:]))
    change = fixed_product(design.fixed, x[len(x) - design.fixed.shape[1] :])
    return RowLikelihood(
        y=response.y,
        weights=design.weights if response.weights is None else response.weights,
        fixed_part=design.base + change.reshape(*design.base.shape[:2], -1),
        phi=phi,
        roots=[] if crossing is None else crossing.roots(x[:first]),
        crossing=crossing,
        family=design.family,
    )


@jax.custom_jvp
def _stepped(u: Array, step: Array) -> Array:
    """u + step, at exact modes. Only the step's derivatives count there, so it is never computed itself."""
    return u


_stepped.defjvp(lambda primals, changes: (_stepped(*primals), changes[0] + changes[1]))


def _by_quadrature(rows: RowLikelihood, u: Array, variance: Array, nodes: Array) -> Array:
    """The log of each group's integral, for one scalar term. The normal's own width is left out."""
    (factor,) = rows.crossing.factors

    @jax.checkpoint
    def at(node: Array) -> Array:
        point = u + node[0] * jnp.sqrt(variance)
        logs = factor.groups.add_up(rows.loglik(rows.predictor(point))) - point * point / 2 + node[1]
        return jnp.where(jnp.isnan(logs), -jnp.inf, logs) if rows.family.edge else logs

    return jax.nn.logsumexp(lax.map(at, nodes), axis=0)


def _integrated(rows: RowLikelihood, design: LaplaceDesign, start: Array, copies: Array | None) -> tuple[Array, Array]:
    """Minus twice the log of the integral over the effects, and their modes."""
    u, steps = find_modes(*lax.stop_gradient((rows, start)), design.tolerance)

    @jax.jit
    def chord_step(u: Array) -> Array:
        step, _ = rows.newton_step(u, rows.score(rows.predictor(u)), steps)
        return u + step if design.order < 2 else _stepped(u, step)

    for _ in range(design.order):  # in a `fori_loop`, JAX before 0.12 would drop the rule of `_stepped`
        u = chord_step(u)
    eta = rows.predictor(u)
    of_effects = None if copies is None else rows.crossing.copies_of_effects(copies)
    final, logdet = rows.factorise(rows.curvature(eta), of_effects)
    if design.nodes is not None:
        logs = _by_quadrature(rows, u, final[0].inverse[0, 0], design.nodes)
        return logdet - 2 * _repeated(logs, of_effects).sum(0), u
    return logdet + _repeated(u * u, of_effects).sum(0) - 2 * total(_repeated(rows.loglik(eta), copies)), u


def _repeated(terms: Array, copies: Array | None) -> Array:
    return terms if copies is None else terms * copies


@kernel_settings()
def laplace_criterion(x: Float[Array, "d b"], design: LaplaceDesign, response: LaplaceResponse) -> tuple[Array, Modes]:
    """Minus twice the log-likelihood. With `by_deviance` it is n log(deviance), which has no units."""
    rows, u, family = _rows_at(x, design, response), response.u, design.family
    if design.crossing is None:
        value = -2 * total(rows.loglik(rows.predictor(u)))
    else:
        value, u = _integrated(rows, design, u, response.copies)
    value = value + response.constant
    if design.coordinates is not None:
        value = value - 2 * total(_repeated(rows.weights * family.normaliser(rows.y, rows.phi), response.copies))
    if not design.by_deviance:
        return value, Modes(u, jnp.zeros_like(value))
    pearson = rows.pearson_squares(rows.predictor(u)).sum((0, 1))
    return (design.weights > 0).sum() * jnp.log(value), Modes(u, pearson)


def expected_information(x: Float[Array, "d b"], design: LaplaceDesign, response: LaplaceResponse) -> Array:
    """X'WX `[p, p, b]` of a model without random effects, at a dispersion of one."""
    rows = _rows_at(x, design, response)
    weights = rows.weights * exponential(design.family).information(rows.predictor(response.u), rows.phi)
    return jnp.einsum("ni,nb,nj->ijb", design.fixed, weights.reshape(len(design.fixed), -1), design.fixed)


def working_sums(x: Float[Array, "d b"], design: LaplaceDesign, u: Float[Array, "q b"]) -> Sums:
    """Those of Z and X under the rows' expected information at these modes. The response is a column of zeros."""
    rows, crossing = _rows_at(x, design, LaplaceResponse(None, None, None, u)), design.crossing
    assert crossing is not None
    weights = rows.weights * exponential(design.family).information(rows.predictor(u), rows.phi)
    weights = weights / rows.phi if design.family.has_dispersion else weights
    fixed = design.fixed.T.reshape(-1, *design.base.shape)
    columns = jnp.concatenate([*(factor.z for factor in crossing.factors), fixed, 0 * design.base[None]])
    return placed_sums(crossing, columns * jnp.sqrt(weights), jnp.zeros(len(fixed)))


def discrepancies(x: Float[Array, "d b"], design: LaplaceDesign, response: LaplaceResponse) -> Float[Array, "3 b"]:
    """At `x` and the response's modes: Pearson's statistic, and the counts of zeros seen and expected.

    A row's weight stands for its trials.
    """
    rows, family = _rows_at(x, design, response), design.family
    eta, is_real = rows.predictor(response.u), rows.weights > 0
    chance_of_zero = jnp.exp(
        rows.weights * (family.kernel(0 * rows.y, eta, rows.phi) + family.normaliser(0 * rows.y, rows.phi))
    )
    return jnp.stack([rows.pearson_squares(eta), is_real & (rows.y == 0), is_real * chance_of_zero]).sum((1, 2))
