"""Correlations C among errors. Each works in time linear in the rows, a known matrix aside.

Its `size` parameters t `[size, b]` are unconstrained. Each can:

- `whiten` columns `[c, n, b]`, which also gives log det C;
- `colour` noise `[n, b]`;
- give the diagonal of C⁻¹, and `expected_squares`: the mean of e'C(t)⁻¹e for e = scales × errors under C(truth);
- whiten for lanes in which whole groups are `repeated`, or which are `without` some rows. Both take `[n, b]`.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax

from ..algebra._arrays import namespace, sum_by_index, weighted_sum
from ..algebra._index import sum_by_parent
from ..algebra._types import Array, Float, Int


class Correlation(Protocol):
    """What the likelihoods ask of any correlation. Its diagonal and its squares are for one lane."""

    @property
    def size(self) -> int: ...

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]: ...

    def colour(self, noise: Array, t: Array) -> Array: ...

    def precision_diagonal(self, t: Array, rows: int) -> Array: ...

    def expected_squares(self, scales: Array, t: Array, truth: Array) -> Array: ...

    def repeated(self, counts: Array) -> Any: ...

    def without(self, is_kept: Array) -> Any: ...


class Known(NamedTuple):
    """C is given, by its Cholesky factor; None stands for the identity."""

    lower: Float[Array, "n n"] | None = None

    @property
    def size(self) -> int:
        return 1  # it is idle, so that a search always has something to do

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]:
        if self.lower is None:
            return columns, jnp.zeros_like(t[0])
        rows = jnp.moveaxis(columns, 1, 0)
        solved = lax.linalg.triangular_solve(self.lower, rows.reshape(len(rows), -1), left_side=True, lower=True)
        return jnp.moveaxis(solved.reshape(rows.shape), 0, 1), 2 * jnp.log(jnp.diag(self.lower)).sum() + 0 * t[0]

    def colour(self, noise: Array, t: Array) -> Array:
        return noise if self.lower is None else self.lower @ noise

    def precision_diagonal(self, t: Array, rows: int) -> Float[Array, " n"]:
        if self.lower is None:
            return jnp.ones(rows)
        return (self.whiten(jnp.eye(rows)[None], t)[0][0] ** 2).sum(0)

    def expected_squares(self, scales: Float[Array, " n"], t: Array, truth: Array) -> Array:
        if self.lower is None:
            return scales @ scales
        return (self.whiten((scales[:, None] * self.lower)[None], t)[0] ** 2).sum()

    def repeated(self, counts: Array) -> "Known":
        assert self.lower is None
        return self

    def without(self, is_kept: Array) -> "Known":
        return self.repeated(is_kept)


class Lagged(NamedTuple):
    """An autoregression whose rows have other predecessors in each lane. It only whitens."""

    series: "Autoregressive"
    previous: Int[Array, "n b"]
    lags: Array  # zero for a row that has none

    @property
    def size(self) -> int:
        return 1

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]:
        phi = jnp.where(self.lags > 0, self.series.value(t, jnp.where(self.lags > 0, self.lags, 1)), 0)
        innovations = columns - phi * jnp.take_along_axis(columns, self.previous[None], axis=1)
        return innovations * lax.rsqrt(1 - phi**2), jnp.log(1 - phi**2).sum(0)


class Autoregressive(NamedTuple):
    """Rows a lag apart have the correlation φ^lag. Whole-number lags allow a negative φ; others do not."""

    previous: Int[Array, " n"]
    kind: Int[Array, " n"]  # the position of each row's lag in `lags`, counting from 1; 0 for a group's first row
    lags: Array
    counts: Float[Array, " lags"]
    order: Int[Array, " n"]  # the rows by group and time

    @property
    def size(self) -> int:
        return 1

    def value(self, t: Array, lags: Array | float = 1) -> Array:
        """φ^lag, on NumPy arrays too."""
        xp = namespace(t)
        return xp.tanh(t) ** lags if self.lags.dtype.kind == "i" else xp.exp(-lags * xp.exp(-t))

    def _by_kind(self, t: Array) -> Array:
        return jnp.pad(self.value(t, self.lags[:, None]), ((1, 0), (0, 0)))

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]:
        phi = self._by_kind(t)
        innovations = (columns - phi[self.kind] * columns[:, self.previous]) * lax.rsqrt(1 - phi**2)[self.kind]
        return innovations, weighted_sum(self.counts, jnp.log1p(-(phi[1:] ** 2)))

    def colour(self, noise: Array, t: Array) -> Array:
        def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            phi, innovation = row
            now = phi * before + jnp.sqrt(1 - phi**2) * innovation
            return now, now

        _, series = lax.scan(step, noise[0], (self._by_kind(t)[self.kind[self.order]], noise))
        return jnp.zeros_like(noise).at[self.order].add(series)

    def precision_diagonal(self, t: Array, rows: int) -> Float[Array, " n"]:
        squared = self._by_kind(t)[self.kind, 0] ** 2
        return 1 / (1 - squared) + sum_by_index(squared / (1 - squared), self.previous, rows)

    def expected_squares(self, scales: Float[Array, " n"], t: Array, truth: Array) -> Array:
        phi, true_phi = self._by_kind(t)[self.kind, 0], self._by_kind(truth)[self.kind, 0]
        carried = phi * scales[self.previous]
        return ((scales**2 - 2 * true_phi * scales * carried + carried**2) / (1 - phi**2)).sum()

    def repeated(self, counts: Array) -> "Autoregressive":
        return self._replace(counts=sum_by_index(counts, self.kind, len(self.lags) + 1)[1:])

    def without(self, is_kept: Array) -> Lagged:
        """In the order of groups and times, a row follows the last one kept, if that is in its group."""
        kinds, is_kept, rows = self.kind[self.order], is_kept[self.order] > 0, jnp.arange(len(self.order))
        times = jnp.cumsum(jnp.pad(self.lags, (1, 0))[kinds], dtype=int if self.lags.dtype.kind == "i" else None)
        last = jnp.pad(lax.cummax(jnp.where(is_kept, rows[:, None], -1))[:-1], ((1, 0), (0, 0)), constant_values=-1)
        follows = is_kept & (last >= lax.cummax(jnp.where(kinds == 0, rows, 0))[:, None])
        lags, back = jnp.where(follows, times[:, None] - times[last], 0), jnp.argsort(self.order)
        return Lagged(self, self.order[last][back], lags.astype(self.lags.dtype)[back])


class Exchangeable(NamedTuple):
    """Any two rows of a group have the correlation ρ, which may be negative.

    C has one eigenvalue for a group's mean, and another for all that is orthogonal to it.
    """

    group: Int[Array, " n"]
    sizes: Float[Array, " groups"]
    kept: Float[Array, "groups b"] | None = None  # the sizes in each lane, if those differ
    copies: Float[Array, "groups b"] | None = None

    @property
    def size(self) -> int:
        return 1

    def value(self, t: Array) -> Array:
        """ρ, between −1 / (the largest group − 1) and 1. On NumPy arrays too."""
        grown = namespace(t).exp(t)
        return (grown - 1) / (grown + self.sizes.max() - 1)

    @property
    def _sizes(self) -> Float[Array, " groups #b"]:
        return jnp.maximum(self.sizes[:, None] if self.kept is None else self.kept, 1)

    def _power_weights(self, t: Array, power: float) -> tuple[Array, Float[Array, "groups b"]]:
        """C^power is the first times I, plus the second times each group's block of ones."""
        rho, sizes = self.value(t), self._sizes
        of_mean, of_rest = (1 + (sizes - 1) * rho) ** power, (1 - rho) ** power
        return of_rest, (of_mean - of_rest) / sizes

    def _power(self, columns: Array, t: Array, power: float) -> Array:
        own, of_sum = self._power_weights(t, power)
        return own * columns + (of_sum * sum_by_parent(columns, self.group, len(self.sizes)))[..., self.group, :]

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]:
        rho, others = self.value(t), self._sizes - 1
        logdets = others * jnp.log1p(-rho) + jnp.log1p(others * rho)
        return self._power(columns, t, -0.5), (logdets if self.copies is None else self.copies * logdets).sum(0)

    def colour(self, noise: Array, t: Array) -> Array:
        return self._power(noise, t, 0.5)

    def precision_diagonal(self, t: Array, rows: int) -> Float[Array, " n"]:
        own, of_sum = self._power_weights(t, -1)
        return (own + of_sum)[self.group, 0]

    def expected_squares(self, scales: Float[Array, " n"], t: Array, truth: Array) -> Array:
        own, of_sum = self._power_weights(t, -1)
        rho = self.value(truth)
        sums, squares = (sum_by_index(values, self.group, len(self.sizes)) for values in (scales, scales**2))
        return (own * squares + of_sum[:, 0] * ((1 - rho) * squares + rho * sums**2)).sum()

    def repeated(self, counts: Array) -> "Exchangeable":
        return self._replace(copies=sum_by_index(counts, self.group, len(self.sizes)) / self._sizes)

    def without(self, is_kept: Array) -> "Exchangeable":
        return self._replace(kept=sum_by_index(is_kept, self.group, len(self.sizes)))
