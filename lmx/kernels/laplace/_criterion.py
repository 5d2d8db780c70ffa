"""The likelihood of a generalised model, with its random effects integrated out.

The parameters are those of the covariances, then the family's own if it is free, then the fixed effects.
Newton's method finds the effects' modes outside the derivative. Each further step, taken inside it, makes
one more order of derivatives exact. docs/computation.md has the derivation.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from ..algebra._arrays import fixed_product, varying_together
from ..algebra._settings import kernel_settings
from ..algebra._special import slope
from ..algebra._types import Array
from ..mixed._crossing import Crossing
from ..mixed._fronts import Eliminated
from ..mixed._sparse import Sums, placed_sums
from ._density import Coordinate, Density

_MOST_NEWTON_STEPS = 100
_FAR = 0.1  # a Newton decrement beyond which the observed curvature may have the wrong sign


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LaplaceDesign:
    """All that the likelihood needs but the response. Rows lie in the crossing's runs; padding weighs nothing."""

    base: Float[Array, "l r 1"]  # η where the parameters are zero
    fixed: Float[Array, "l*r p"]
    weights: Float[Array, "l r 1"]
    crossing: Crossing | None
    phi: Coordinate | None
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Rows:
    """The rows' likelihood at given parameters, as a function of the random effects."""

    y: Array
    weights: Array
    fixed_part: Array
    phi: Array
    roots: list[Array]
    crossing: Any
    family: Density = field(metadata={"static": True})

    def predictor(self, u: Array) -> Array:
        eta = self.fixed_part
        if self.crossing is not None:
            eta = eta + self.crossing.times(self.crossing.effects(self.roots, u))
        # A row that counts for nothing must not leave the family's range either. The choice stops vectorising.
        return jnp.where(self.weights > 0, eta, self.family.edge / 2) if self.family.edge else eta

    def loglik(self, eta: Array) -> Array:
        return self.weights * self.family.kernel(self.y, eta, self.phi)

    def score(self, eta: Array) -> Array:
        return slope(self.loglik, eta)

    def curvature(self, eta: Array) -> Array:
        return -slope(self.score, eta)

    def pearson_squares(self, eta: Array) -> Array:
        return self.weights * (self.y - self.family.link.mean(eta)) ** 2 / self.family.variance_at(eta, self.phi)

    def newton_step(self, u: Array, score: Array, steps: list) -> tuple[Array, Array]:
        """The step, and the gradient that it follows."""
        gradient = self.crossing.transposed_times(self.roots, score) - u
        return self.crossing.solve(steps, gradient[:, None])[:, 0], gradient

    def factorise(self, curvature: Array, copies: Array | None = None) -> tuple[list, Array]:
        return self.crossing.factorise(self.roots, self.crossing.cross_products(curvature), copies)

    def safe_share(self, eta: Array, step: Array) -> Array:
        """Curvature changes by at most about e^t as η moves by t, so this much of Newton's step goes uphill."""
        effects = self.crossing.effects(self.roots, step)
        if self.family.edge:
            shares = jnp.where(self.weights > 0, self.crossing.times(effects) / eta, 0.0)
            return 1 / (1 + 1.5 * jnp.abs(shares).max((0, 1)))
        pairs = zip(self.crossing.factors, effects, strict=True)
        farthest = sum((factor.reach * jnp.abs(own)).sum(0).max(0) for factor, own in pairs) + 1e-12
        return jnp.log1p(farthest) / farthest


def _total(values: Float[Array, "l r b"]) -> Float[Array, " b"]:
    """As a product: XLA would fuse a sum with the logarithms before it, and take those one at a time."""
    flat = values.reshape(-1, values.shape[-1])
    return fixed_product(jnp.ones((2, len(flat)), flat.dtype), flat)[0]


def _rows_at(x: Array, design: LaplaceDesign, response: LaplaceResponse) -> _Rows:
    crossing = design.crossing
    first = 0 if crossing is None else crossing.variances
    change = fixed_product(design.fixed, x[len(x) - design.fixed.shape[1] :])
    return _Rows(
        y=response.y,
        weights=design.weights if response.weights is None else response.weights,
        fixed_part=design.base + change.reshape(*design.base.shape[:2], -1),
        phi=jnp.ones((), x.dtype) if design.phi is None else design.phi.at(x[first]),
        roots=[] if crossing is None else crossing.roots(x[:first]),
        crossing=crossing,
        family=design.family,
    )


def _find_modes(rows: _Rows, u: Array, tolerance: Array) -> tuple[Array, list]:
    """The modes, NaN where none were found; and the factorisation that the last step used."""
    stages = rows.crossing.stages

    @jax.jit
    def improve(u: Array, before: Array) -> tuple[Array, Array, list]:
        eta = rows.predictor(u)
        score, bend = jax.jvp(rows.score, (eta,), (-jnp.ones_like(eta),))
        is_guarded = before > _FAR if rows.family.edge else False
        steps, _ = rows.factorise(jnp.where(is_guarded, jnp.abs(bend), bend))
        step, gradient = rows.newton_step(u, score, steps)
        decrement = jnp.maximum(jnp.abs((step * gradient).sum(0)), is_guarded * 2 * tolerance)
        return u + rows.safe_share(eta, step) * step, decrement, [each[1:] for each in steps]

    def iterate(loop: tuple) -> tuple:
        count, state = loop
        fresh = improve(*state[:2])
        # A finished lane is frozen, so that its result does not depend on its neighbours.
        return count + 1, jax.tree.map(lambda new, old: jnp.where(state[1] > tolerance, new, old), fresh, state)

    never = jnp.full(u.shape[1], jnp.inf, u.dtype)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(improve, u, never)[2])
    start = varying_together((0, (u, never, blank)), rows)
    _, (u, decrement, parts) = lax.while_loop(
        lambda loop: (loop[0] < _MOST_NEWTON_STEPS) & (loop[1][1] > tolerance).any(), iterate, start
    )
    steps = [Eliminated(stage, *own) for stage, own in zip(stages, parts, strict=True)]
    return jnp.where(decrement <= tolerance, u, jnp.nan), steps


@jax.custom_jvp
def _stepped(u: Array, step: Array) -> Array:
    """u + step, at exact modes. Only the step's derivatives count there, so it is never computed itself."""
    return u


_stepped.defjvp(lambda primals, changes: (_stepped(*primals), changes[0] + changes[1]))


def _by_quadrature(rows: _Rows, u: Array, variance: Array, nodes: Array) -> Array:
    """The log of each group's integral, for one scalar term. The normal's own width is left out."""
    (factor,) = rows.crossing.factors

    @jax.checkpoint
    def at(node: Array) -> Array:
        point = u + node[0] * jnp.sqrt(variance)
        logs = factor.groups.add_up(rows.loglik(rows.predictor(point))) - point * point / 2 + node[1]
        return jnp.where(jnp.isnan(logs), -jnp.inf, logs) if rows.family.edge else logs

    return jax.nn.logsumexp(lax.map(at, nodes), axis=0)


def _integrated(rows: _Rows, design: LaplaceDesign, start: Array, copies: Array | None) -> tuple[Array, Array]:
    """Minus twice the log of the integral over the effects, and their modes."""
    u, steps = _find_modes(*lax.stop_gradient((rows, start)), design.tolerance)

    @jax.jit
    def chord_step(u: Array) -> Array:
        step, _ = rows.newton_step(u, rows.score(rows.predictor(u)), steps)
        return u + step if design.order < 2 else _stepped(u, step)

    for _ in range(design.order):
        u = chord_step(u)
    eta = rows.predictor(u)
    of_effects = None if copies is None else rows.crossing.copies_of_effects(copies)
    final, logdet = rows.factorise(rows.curvature(eta), of_effects)
    if design.nodes is not None:
        logs = _by_quadrature(rows, u, final[0].inverse[0, 0], design.nodes)
        return logdet - 2 * _repeated(logs, of_effects).sum(0), u
    return logdet + _repeated(u * u, of_effects).sum(0) - 2 * _total(_repeated(rows.loglik(eta), copies)), u


def _repeated(terms: Array, copies: Array | None) -> Array:
    return terms if copies is None else terms * copies


@kernel_settings()
def laplace_criterion(x: Float[Array, "d b"], design: LaplaceDesign, response: LaplaceResponse) -> tuple[Array, Modes]:
    """Minus twice the log-likelihood. With `by_deviance` it is n log(deviance), which has no units."""
    rows, u, family = _rows_at(x, design, response), response.u, design.family
    if design.crossing is None:
        value = -2 * _total(rows.loglik(rows.predictor(u)))
    else:
        value, u = _integrated(rows, design, u, response.copies)
    value = value + response.constant
    if design.phi is not None:
        value = value - 2 * _total(_repeated(rows.weights * family.normaliser(rows.y, rows.phi), response.copies))
    if not design.by_deviance:
        return value, Modes(u, jnp.zeros_like(value))
    pearson = rows.pearson_squares(rows.predictor(u)).sum((0, 1))
    return (design.weights > 0).sum() * jnp.log(value), Modes(u, pearson)


def expected_information(x: Float[Array, "d b"], design: LaplaceDesign, response: LaplaceResponse) -> Array:
    """X'WX `[p, p, b]` of a model without random effects, at a dispersion of one."""
    rows = _rows_at(x, design, response)
    weights = rows.weights * design.family.information(rows.predictor(response.u), rows.phi)
    return jnp.einsum("ni,nb,nj->ijb", design.fixed, weights.reshape(len(design.fixed), -1), design.fixed)


def working_sums(x: Float[Array, "d b"], design: LaplaceDesign, u: Float[Array, "q b"]) -> Sums:
    """Those of Z and X under the rows' expected information at these modes. The response is a column of zeros."""
    rows, crossing = _rows_at(x, design, LaplaceResponse(None, None, None, u)), design.crossing
    assert crossing is not None
    weights = rows.weights * design.family.information(rows.predictor(u), rows.phi)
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
    chance_of_zero = jnp.exp(rows.weights * family.kernel(0 * rows.y, eta, rows.phi))
    return jnp.stack([rows.pearson_squares(eta), is_real & (rows.y == 0), is_real * chance_of_zero]).sum((1, 2))


class RowResponses(NamedTuple):
    """Single rows, each with its own η."""

    y: Float[Array, " n"]
    eta: Float[Array, " n"]
    phi: Float[Array, ""]


def observed_curvatures(family: Density, rows: RowResponses) -> Float[Array, " n"]:
    """Minus the second derivative of each row's log density along η."""
    return -slope(lambda eta: slope(lambda at: family.kernel(rows.y, at, rows.phi), eta), rows.eta)


def phi_curvatures(family: Density, rows: RowResponses) -> Float[Array, " n"]:
    """Minus the second derivative of each row's log density along φ."""

    def log_density(phi: Array) -> Array:
        return family.kernel(rows.y, rows.eta, phi) + family.normaliser(rows.y, phi)

    return -slope(lambda phi: slope(log_density, phi), rows.phi)
