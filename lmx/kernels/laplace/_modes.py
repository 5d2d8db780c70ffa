"""The rows' likelihood as a function of the random effects, and Newton's method for its modes."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from ..algebra._arrays import fixed_product, varying_together
from ..algebra._special import slope
from ..algebra._types import Array, Bool, Float
from ..mixed._fronts import Eliminated
from ._density import Density

_MOST_STEPS = 200
_HARMLESS_FALL, _ROUNDINGS = 1e-6, 16  # a fall of the objective below either is no overshoot


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class RowLikelihood:
    """The rows' likelihood at given parameters, as a function of the random effects."""

    y: Array
    weights: Array
    fixed_part: Array
    phi: Any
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
        return (
            self.weights * (self.y - self.family.expected(eta, self.phi)) ** 2 / self.family.variance_at(eta, self.phi)
        )

    def newton_step(self, u: Array, score: Array, steps: list) -> tuple[Array, Array]:
        """The step, and the gradient that it follows."""
        gradient = self.crossing.transposed_times(self.roots, score) - u
        return self.crossing.solve(steps, gradient[:, None])[:, 0], gradient

    def factorise(self, curvature: Array, copies: Array | None = None) -> tuple[list, Array]:
        return self.crossing.factorise(self.roots, self.crossing.cross_products(curvature), copies)

    def safe_share(self, step: Array) -> Array:
        """Curvature changes by at most about e^t as η moves by t, so this much of Newton's step goes uphill."""
        effects = self.crossing.effects(self.roots, step)
        pairs = zip(self.crossing.factors, effects, strict=True)
        farthest = sum((factor.reach * jnp.abs(own)).sum(0).max(0) for factor, own in pairs) + 1e-12
        return jnp.log1p(farthest) / farthest


def total(values: Float[Array, "l r b"]) -> Float[Array, " b"]:
    """As a product: XLA would fuse a sum with the logarithms before it, and take those one at a time."""
    flat = values.reshape(-1, values.shape[-1])
    return fixed_product(jnp.ones((2, len(flat)), flat.dtype), flat)[0]


class _Search(NamedTuple):
    """Its state in each lane."""

    trial: Float[Array, "q b"]
    decrement: Float[Array, " b"]  # Newton's, before the step to the trial; infinite unless that was a whole one
    factors: list  # of the curvature that gave that step
    retreat: "_Retreat | None"


class _Retreat(NamedTuple):
    """The last point that was no worse than those before."""

    u: Float[Array, "q b"]
    objective: Float[Array, " b"]
    failures: Float[Array, " b"]  # recent steps that overshot, or had no positive curvature
    is_repeated: Bool[Array, " b"]  # whether the trial is this point again


def _concave_step(rows: RowLikelihood, search: _Search) -> _Search:
    """A share of Newton's step that is known to go uphill, so the density itself is never computed."""
    eta = rows.predictor(search.trial)
    score, bend = jax.jvp(rows.score, (eta,), (-jnp.ones_like(eta),))
    steps, _ = rows.factorise(bend)
    step, gradient = rows.newton_step(search.trial, score, steps)
    trial = search.trial + rows.safe_share(step) * step
    return _Search(trial, jnp.abs((step * gradient).sum(0)), [each[1:] for each in steps], None)


def _damped_step(rows: RowLikelihood, search: _Search) -> _Search:
    """After a failure each row's curvature is made positive, and each further one halves the step."""
    last, trial = search.retreat, search.trial
    assert last is not None
    eta = rows.predictor(trial)
    objective = total(rows.loglik(eta)) - (trial * trial).sum(0) / 2
    slack = _HARMLESS_FALL + _ROUNDINGS * jnp.finfo(eta.dtype).eps * jnp.abs(objective)
    is_kept = objective >= last.objective - slack
    failures = jnp.where(is_kept, jnp.maximum(last.failures - ~last.is_repeated, 0), last.failures + 1)
    score, bend = jax.jvp(rows.score, (eta,), (-jnp.ones_like(eta),))
    steps, logdet = rows.factorise(jnp.where(failures > 0, jnp.abs(bend), bend))
    step, gradient = rows.newton_step(trial, score, steps)
    u, goes_on = jnp.where(is_kept, trial, last.u), is_kept & jnp.isfinite(logdet)
    retreat = _Retreat(u, jnp.where(is_kept, objective, last.objective), failures + (is_kept & ~goes_on), ~goes_on)
    decrement = jnp.where(goes_on & (failures == 0), jnp.abs((step * gradient).sum(0)), jnp.inf)
    return _Search(
        trial=jnp.where(goes_on, u + step * 0.5 ** jnp.maximum(failures - 1, 0), u),
        decrement=jnp.where(jnp.isfinite(retreat.objective), decrement, jnp.nan),  # an impossible start ends it
        factors=[each[1:] for each in steps],
        retreat=retreat,
    )


def find_modes(rows: RowLikelihood, u: Float[Array, "q b"], tolerance: Array) -> tuple[Array, list[Eliminated]]:
    """The modes, NaN where none were found; and the factorisation that the last step used."""
    never, is_concave = jnp.full(u.shape[1], jnp.inf, u.dtype), rows.family.is_log_concave
    retreat = None if is_concave else _Retreat(u, -never, jnp.zeros_like(never), never > 0)

    @jax.jit
    def improve(search: _Search) -> _Search:
        return (_concave_step if is_concave else _damped_step)(rows, search)

    def iterate(loop: tuple[Array, _Search]) -> tuple[Array, _Search]:
        count, search = loop
        fresh, is_open = improve(search._replace(factors=[])), search.decrement > tolerance
        # A finished lane is frozen, so that its result does not depend on its neighbours.
        return count + 1, jax.tree.map(lambda new, old: jnp.where(is_open, new, old), fresh, search)

    def is_unfinished(loop: tuple[Array, _Search]) -> Array:
        return (loop[0] < _MOST_STEPS) & (loop[1].decrement > tolerance).any()

    start = _Search(u, never, [], retreat)
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), jax.eval_shape(improve, start).factors)
    _, end = lax.while_loop(is_unfinished, iterate, varying_together((0, start._replace(factors=blank)), rows))
    steps = [Eliminated(stage, *own) for stage, own in zip(rows.crossing.stages, end.factors, strict=True)]
    return jnp.where(end.decrement <= tolerance, end.trial, jnp.nan), steps
