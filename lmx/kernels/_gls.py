"""Generalised least squares with V = D C D: standard deviations D, log-linear in parameters, and a correlation C."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ._correlations import Correlation, Known
from ._gaussian import CrossProducts, Estimates, Scoring, Units, profile_out, to_unit_size
from ._random import first_slots, to_normal, uniforms
from ._rows import RowSource
from ._types import Array
from ._variance_derivatives import VarianceDerivatives

_MOST_ELEMENTWISE_COLUMNS = 8


class GlsDesign(NamedTuple):
    """The first parameter is the correlation's; the rest multiply `log_sd`."""

    fixed: Float[Array, "p n"]
    padding: Float[Array, " p"]  # 1 for a column of zeros
    log_sd: Float[Array, "n v"]
    correlation: Correlation
    scoring: Scoring


def whiten(x: Float[Array, "d b"], design: GlsDesign, columns: Float[Array, "c n b"]) -> tuple[Array, Array]:
    """W columns, where W'W = V⁻¹; and log det V."""
    if len(x) > 1:
        columns = columns * jnp.exp(-design.log_sd @ x[1:])
    white, logdet = design.correlation.whiten(columns, x[0])
    return white, logdet + 2 * design.log_sd.sum(0) @ x[1:]


def gls_criterion(x: Float[Array, "d b"], design: GlsDesign, y: Float[Array, "n b"]) -> tuple[Array, Estimates]:
    """Minus twice the log-likelihood (restricted or not) with β and σ profiled out, and those estimates."""
    lanes = x.shape[1]
    fixed = jnp.broadcast_to(design.fixed[..., None], (*design.fixed.shape, lanes))
    white, logdet = whiten(x, design, jnp.concatenate([fixed, jnp.broadcast_to(y, (1, len(y), lanes))]))
    if lanes > 1 and len(white) <= _MOST_ELEMENTWISE_COLUMNS:
        products = (white[:, None] * white[None]).sum(2)
    else:
        products = jnp.einsum("inb,jnb->ijb", white, white)
    gram = products[:-1, :-1] + jnp.diag(design.padding)[..., None]
    value, estimates = profile_out(CrossProducts(gram, products[:-1, -1], products[-1, -1], logdet), design.scoring)
    if isinstance(design.correlation, Known):
        value += (x[0] - 1) ** 2  # the first parameter is idle: a parabola holds it, and touches no estimate
    return value, estimates


def apply_precision(x: Float[Array, " d"], design: GlsDesign, columns: Float[Array, "c n"]) -> Float[Array, "c n"]:
    """V⁻¹ columns, as the gradient of half their whitened squares."""
    return jax.grad(lambda columns: (whiten(x[:, None], design, columns[..., None])[0] ** 2).sum() / 2)(columns)


def precision_terms(x: Float[Array, " d"], design: GlsDesign, columns: Float[Array, "c n"]) -> tuple[Array, Array]:
    """V⁻¹ columns and the diagonal of V⁻¹, from which the effect of deleting each row follows."""
    diagonal = design.correlation.precision_diagonal(x[:1], len(design.log_sd))
    return apply_precision(x, design, columns), diagonal * jnp.exp(-2 * design.log_sd @ x[1:])


def gls_variance_derivatives(
    x: Float[Array, " d"], design: GlsDesign, is_real: Float[Array, " n"]
) -> VarianceDerivatives:
    """For the parameters and log σ², at σ = 1, with V taken as linear in them. `is_real` is 0 for padding.

    With K = V⁻¹, Kenward and Roger's matrices are P = X'K'X and Q = X'K'VK'X, where ' marks a slope.
    """
    point, sd = jnp.append(x, 0.0), jnp.exp(design.log_sd @ x[1:])

    def precise_columns(point: Array) -> Array:
        return apply_precision(point[:-1], design, design.fixed) * jnp.exp(-point[-1])

    def times_root_of_v(rows: Float[Array, "c n"]) -> Float[Array, "c n"]:
        _, pull_back = jax.vjp(lambda noise: sd[:, None] * design.correlation.colour(noise, x[:1]), 0 * rows.T)
        return pull_back(rows.T)[0].T

    def expected_deviance(point: Array) -> Array:
        log_sd = design.log_sd @ point[1:-1] + point[-1] / 2
        _, logdet = design.correlation.whiten(design.fixed[:1, :, None], point[:1])
        squares = design.correlation.expected_squares(is_real * sd * jnp.exp(-log_sd), point[:1], x[:1])
        return logdet[0] + 2 * is_real @ log_sd + squares

    def along(direction: Array) -> tuple[Array, Array]:
        _, columns = jax.jvp(precise_columns, (point,), (direction,))
        _, curvature = jax.jvp(jax.grad(expected_deviance), (point,), (direction,))
        return columns, curvature

    changes, traces = jax.lax.map(along, jnp.eye(len(point)))
    unscaled = jnp.linalg.inv(precise_columns(point) @ design.fixed.T + jnp.diag(design.padding))
    p = changes @ design.fixed.T
    rooted = times_root_of_v(changes.reshape(-1, len(sd))).reshape(changes.shape)
    q = jnp.einsum("ain,bjn->abij", rooted, rooted)
    paired = jnp.einsum("aij,jk,bkl->abil", p, unscaled, p)
    information = (traces + jnp.einsum("ij,abji->ab", unscaled, paired - 2 * q)) / 2
    inflation = unscaled @ (q - paired) @ unscaled
    return VarianceDerivatives(-unscaled @ p @ unscaled, -inflation - inflation.swapaxes(0, 1), information)


class CorrelatedRows(NamedTuple):
    """A source of rows: y = mean + sd × noise with the given correlation."""

    key: Array
    mean: Float[Array, " n"]
    sd: Float[Array, " n"]
    correlation: Correlation
    t: Float[Array, " 1"]

    def responses(self, items: Array) -> Float[Array, "n b"]:
        noise = to_normal(uniforms(self.key, items, first_slots(len(self.mean)), self.mean.dtype))
        return self.mean[:, None] + self.sd[:, None] * self.correlation.colour(noise, self.t)


class GlsRows(NamedTuple):
    """A source of lanes: the criterion's data, from whole responses."""

    rows: RowSource

    def data(self, design: GlsDesign, items: Array) -> tuple[Array, Units]:
        return to_unit_size(self.rows.responses(items), design.fixed.T)
