"""ARMA correlation by Kalman's filter: time linear in the length of a series, with times missing.

The filter's gains depend only on which times were seen, so each pattern of them has one pass.
"""

from dataclasses import dataclass, field, replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from ..algebra._arrays import namespace, weighted_sum
from ..algebra._stacks import matmul, transpose
from ..algebra._types import Array, Float
from ._patterned import from_partial
from ._visits import Visits

_DOUBLINGS = 28  # the stationary variance sums 2^28 steps


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Arma:
    """A `Correlation`. The parameters give partial autocorrelations, so it stays stationary and invertible."""

    visits: Visits
    p: int = field(metadata={"static": True})
    q: int = field(metadata={"static": True})

    @property
    def size(self) -> int:
        return self.p + self.q

    def value(self, t: Array) -> Array:
        """The autoregressive coefficients, then the moving average's. On NumPy arrays too."""
        xp = namespace(t)
        return xp.concatenate([from_partial(xp.tanh(t[: self.p]))[0], -from_partial(-xp.tanh(t[self.p :]))[0]])

    def _gains(self, t: Array) -> tuple[Float[Array, "r 1 1 b"], Float[Array, "v r s b"], Float[Array, "v s b"]]:
        """The state's autoregression; each time's gain; and its innovation's variance, which is 1 if unseen."""
        values, states = self.value(t)[:, None, None], max(self.p, self.q + 1)
        rest = ((0, 0),) * 3
        ar = jnp.pad(values[: self.p], ((0, states - self.p), *rest))
        ma = jnp.pad(values[self.p :], ((1, states - 1 - self.q), *rest)).at[0].set(1)
        transition = ar * np.eye(states)[0, :, None, None] + np.eye(states, k=1)[..., None, None]
        shock = ma * transpose(ma)

        def double(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
            total, power = state
            return (total + matmul(power, matmul(total, transpose(power))), matmul(power, power)), None

        (stationary, _), _ = lax.scan(double, (shock, transition), length=_DOUBLINGS)
        shock, stationary = shock / stationary[0, 0], stationary / stationary[0, 0]

        def step(covariance: Array, is_seen: Array) -> tuple[Array, tuple[Array, Array]]:
            variance = is_seen * covariance[0, 0] + (1 - is_seen)
            gain = is_seen * covariance[0] / variance
            known = covariance - gain[:, None] * covariance[0]
            return matmul(transition, matmul(known, transpose(transition))) + shock, (gain, variance)

        _, (gains, variances) = lax.scan(step, stationary + 0 * self.visits.is_seen[0], self.visits.is_seen)
        return ar, gains, variances

    def _filter(self, columns: Array, t: Array, is_whitening: bool) -> tuple[Array, Array]:
        ar, gains, variances = self._gains(t)
        table = self.visits.table(columns)

        def step(state: Array, now: tuple[Array, Array, Array]) -> tuple[Array, Array]:
            given, gain, sd = now
            innovation = given - state[0] if is_whitening else sd * given
            result = innovation / sd if is_whitening else state[0] + innovation
            state = state + gain[:, None] * innovation
            return ar * state[0] + jnp.concatenate([state[1:], 0 * state[:1]]), result

        start = jnp.zeros((len(ar), *jnp.broadcast_shapes(table.shape[1:], t.shape[1:])), table.dtype)
        _, results = lax.scan(step, start, (table, *map(self.visits.of_groups, (gains, jnp.sqrt(variances)))))
        return self.visits.rows(results), weighted_sum(self.visits.counts, jnp.log(variances).sum(0))

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]:
        return self._filter(columns, t, is_whitening=True)

    def colour(self, noise: Array, t: Array) -> Array:
        return self._filter(noise[None], t, is_whitening=False)[0][0]

    def _probe(self, time: Array) -> Float[Array, "n 1"]:
        """A one in each group's row at this time."""
        is_then = 1.0 * (jnp.arange(len(self.visits.is_seen)) == time)
        return self.visits.rows(is_then[:, None, None, None] * jnp.ones((len(self.visits.pattern), 1)))[0]

    def precision_diagonal(self, t: Array, rows: int) -> Float[Array, " n"]:
        def at(time: Array) -> Array:
            return (self.visits.table(self.whiten(self._probe(time)[None], t)[0]) ** 2).sum(0)

        return self.visits.rows(lax.map(at, jnp.arange(len(self.visits.is_seen))))[0, :, 0]

    def expected_squares(self, scales: Float[Array, " n"], t: Array, truth: Array) -> Array:
        @jax.checkpoint
        def at(time: Array) -> Array:
            return (self.whiten((scales[:, None] * self.colour(self._probe(time), truth))[None], t)[0] ** 2).sum()

        return lax.map(at, jnp.arange(len(self.visits.is_seen))).sum()

    def repeated(self, counts: Array) -> "Arma":
        return replace(self, visits=self.visits.repeated(counts))

    def without(self, is_kept: Array) -> "Arma":
        return replace(self, visits=self.visits.without(is_kept))
