"""Generalised least squares with V = D C D: standard deviations D, log-linear in parameters, and a correlation C.

Each correlation can `whiten` columns `[c, n, b]` and `colour` noise `[n, b]` in time linear in the rows
(a known matrix aside). Its parameter t is unconstrained; `value` maps t to the correlation, on NumPy too.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Float, Int

from ._profiled import Estimates, Scoring, profile_out
from ._random import to_normal, uniforms
from ._rows import unit_residuals
from ._tail import sum_by_parent
from ._types import Array


class Known(NamedTuple):
    """C is given, by its Cholesky factor; None stands for the identity."""

    lower: Any = None

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]:
        if self.lower is None:
            return columns, jnp.zeros_like(t)
        rows = jnp.moveaxis(columns, 1, 0)
        solved = lax.linalg.triangular_solve(self.lower, rows.reshape(len(rows), -1), left_side=True, lower=True)
        return jnp.moveaxis(solved.reshape(rows.shape), 0, 1), 2 * jnp.log(jnp.diag(self.lower)).sum() + 0 * t

    def colour(self, noise: Array, t: Array) -> Array:
        return noise if self.lower is None else self.lower @ noise


class Autoregressive(NamedTuple):
    """Rows a gap apart have the correlation φ^gap. Whole-number gaps allow a negative φ; others do not."""

    previous: Int[Array, " n"]
    kind: Int[Array, " n"]  # the position of each row's gap in `gaps`, counting from 1; 0 for a group's first row
    gaps: Array
    counts: Float[Array, " gaps"]
    order: Int[Array, " n"]  # the rows by group and time

    def value(self, t: Any, gaps: Any = 1) -> Any:
        """φ^gap."""
        xp = t.__array_namespace__()
        return xp.tanh(t) ** gaps if self.gaps.dtype.kind == "i" else xp.exp(-gaps * xp.exp(-t))

    def _by_kind(self, t: Array) -> Array:
        return jnp.pad(self.value(t, self.gaps[:, None]), ((1, 0), (0, 0)))

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]:
        phi = self._by_kind(t)
        innovations = (columns - phi[self.kind] * columns[:, self.previous]) * lax.rsqrt(1 - phi**2)[self.kind]
        return innovations, self.counts @ jnp.log1p(-(phi[1:] ** 2))

    def colour(self, noise: Array, t: Array) -> Array:
        def step(before: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            now = row[0] * before + jnp.sqrt(1 - row[0] ** 2) * row[1]
            return now, now

        series = lax.scan(step, noise[0], (self._by_kind(t)[self.kind[self.order]], noise))[1]
        return jnp.zeros_like(noise).at[self.order].set(series)


class Exchangeable(NamedTuple):
    """Any two rows of a group have the correlation ρ, which may be negative."""

    group: Int[Array, " n"]
    sizes: Float[Array, " groups"]

    def value(self, t: Any) -> Any:
        """ρ, between −1 / (the largest group − 1) and 1."""
        grown = t.__array_namespace__().exp(t)
        return (grown - 1) / (grown + self.sizes.max() - 1)

    def _power(self, columns: Array, t: Array, power: float) -> Array:
        """C has one eigenvalue for a group's mean and another for all that is orthogonal to it."""
        rho, sizes = self.value(t), jnp.maximum(self.sizes, 1)[:, None]
        of_mean, of_rest = (1 + (sizes - 1) * rho) ** power, (1 - rho) ** power
        means = sum_by_parent(columns, self.group, len(sizes)) / sizes
        return of_rest * columns + ((of_mean - of_rest) * means)[..., self.group, :]

    def whiten(self, columns: Array, t: Array) -> tuple[Array, Array]:
        rho, others = self.value(t), jnp.maximum(self.sizes - 1, 0)[:, None]
        return self._power(columns, t, -0.5), (others * jnp.log1p(-rho) + jnp.log1p(others * rho)).sum(0)

    def colour(self, noise: Array, t: Array) -> Array:
        return self._power(noise, t, 0.5)


Correlation = Known | Autoregressive | Exchangeable


class GlsDesign(NamedTuple):
    """The first parameter is the correlation's; the rest multiply `log_sd`."""

    fixed: Float[Array, "p n"]
    padding: Float[Array, " p"]  # 1 for a column of zeros
    log_sd: Float[Array, "n v"]
    correlation: Correlation
    scoring: Scoring


def gls_criterion(x: Float[Array, "d b"], design: GlsDesign, y: Float[Array, "n b"]) -> tuple[Array, Estimates]:
    """Minus twice the log-likelihood (restricted or not) with β and σ profiled out, and those estimates."""
    columns = jnp.concatenate([jnp.broadcast_to(design.fixed[..., None], (*design.fixed.shape, y.shape[1])), y[None]])
    if len(x) > 1:
        columns *= jnp.exp(-design.log_sd @ x[1:])
    white, logdet = design.correlation.whiten(columns, x[0])
    if y.shape[1] > 1 and len(white) <= 8:
        products = (white[:, None] * white[None]).sum(2)
    else:
        products = jnp.einsum("inb,jnb->ijb", white, white)
    gram = products[:-1, :-1] + jnp.diag(design.padding)[..., None]
    logdet += 2 * design.log_sd.sum(0) @ x[1:]
    value, estimates = profile_out(gram, products[:-1, -1], products[-1, -1], logdet, design.scoring)
    # A known correlation leaves the first parameter idle. A parabola holds it, and touches no estimate.
    return value + isinstance(design.correlation, Known) * (x[0] - 1) ** 2, estimates


class GlsSampler(NamedTuple):
    """y = mean + sd × noise with the given correlation."""

    mean: Float[Array, " n"]
    sd: Float[Array, " n"]
    correlation: Correlation
    t: Float[Array, " 1"]

    def draw(self, key: Array, replicates: Array) -> Float[Array, "n b"]:
        """The responses of the given replicates."""
        noise = to_normal(uniforms(key, replicates, len(self.mean), self.mean.dtype))
        return self.mean[:, None] + self.sd[:, None] * self.correlation.colour(noise, self.t)


class GlsRows(NamedTuple):
    """The criterion's data, from whole responses."""

    design: GlsDesign
    rows: Any

    @property
    def criterion(self) -> Any:
        return gls_criterion

    def data(self, items: Array) -> tuple[tuple[GlsDesign, Array], Array, Array]:
        """The criterion's data, the effects already taken out of the response, and its scale."""
        y, fit, scale = unit_residuals(self.rows.responses(items), self.design.fixed.T)
        return (self.design, y), fit, scale
