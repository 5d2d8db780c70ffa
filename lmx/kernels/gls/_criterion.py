"""Generalised least squares with V = D C D: standard deviations D, log-linear in parameters, and a correlation C."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from ..algebra._arrays import contract, lanes_last
from ..algebra._types import Array, Float, Int
from ..linear._gaussian import CrossProducts, Estimates, Scoring, Units, profile_out, to_unit_size
from ..optimise._bfgs import Criterion
from ..sampling._random import first_slots, to_normal, uniforms
from ..sampling._rows import RowSource
from ._correlations import Correlation, Known

_MOST_ELEMENTWISE_COLUMNS = 8


class Missing(NamedTuple):
    """Which rows each lane has. Where rows simply follow each other, those that are kept close up by `order`."""

    counts: Float[Array, "n b"]
    order: Int[Array, "n b"] | None

    def closed_up(self, values: Float[Array, "c n b"]) -> Array:
        return values if self.order is None else jnp.take_along_axis(values, self.order[None], axis=1)

    def correlation(self, whole: Correlation) -> Correlation:
        return whole.without(self.closed_up(self.counts[None])[0])


class Copies(NamedTuple):
    """How often each row's cluster is in each lane."""

    counts: Float[Array, "n b"]

    def closed_up(self, values: Array) -> Array:
        return values

    def correlation(self, whole: Correlation) -> Correlation:
        return whole.repeated(self.counts)


class GlsDesign(NamedTuple):
    """The first parameters are the correlation's; the rest multiply `log_sd`."""

    fixed: Float[Array, "p n"]
    padding: Float[Array, " p"]  # 1 for a column of zeros
    log_sd: Float[Array, "n v"]
    correlation: Correlation
    scoring: Scoring
    rows: Missing | Copies | None = None

    def on(self, rows: Missing | Copies) -> "GlsDesign":
        """For lanes that each have rows of their own."""
        restricted = self.scoring.restricted
        scoring = Scoring(rows.counts.sum(0) - restricted * (1 - self.padding).sum(), restricted)
        return self._replace(correlation=rows.correlation(self.correlation), scoring=scoring, rows=rows)

    def columns(self, y: Float[Array, " n #b"], lanes: int) -> Float[Array, "p+1 n b"]:
        """X, and then the response, scaled so that their products count each row as often as it is there."""
        fixed = jnp.broadcast_to(self.fixed[..., None], (*self.fixed.shape, lanes))
        columns = jnp.concatenate([fixed, jnp.broadcast_to(y, (1, len(y), lanes))])
        return columns if self.rows is None else columns * jnp.sqrt(self.rows.counts)

    def correlation_values(self, x: Float[Array, "d b"]) -> Array:
        """The reported parameters of a correlation that has several."""
        return self.correlation.value(x[: self.correlation.size])  # type: ignore[attr-defined]


def whiten(x: Float[Array, "d b"], design: GlsDesign, columns: Float[Array, "c n b"]) -> tuple[Array, Array]:
    """W columns, where W'W = V⁻¹; and log det V."""
    first = design.correlation.size
    if len(x) > first:
        columns = columns * jnp.exp(-design.log_sd @ x[first:])
    if (rows := design.rows) is None:
        white, logdet = design.correlation.whiten(columns, x[:first])
        return white, logdet + 2 * design.log_sd.sum(0) @ x[first:]
    is_kept = jnp.sign(rows.counts)[None]
    white, logdet = design.correlation.whiten(rows.closed_up(columns * is_kept), x[:first])
    return white * rows.closed_up(is_kept), logdet + 2 * (design.log_sd.T @ rows.counts * x[first:]).sum(0)


def products_of(white: Float[Array, "c n b"]) -> Float[Array, "c c b"]:
    """The columns' cross-products in each lane."""
    if white.shape[-1] > 1 and len(white) <= _MOST_ELEMENTWISE_COLUMNS:
        return (white[:, None] * white[None]).sum(2)
    return contract("inb,jnb->ijb", white, white)


def idle_term(x: Float[Array, "d b"], design: GlsDesign) -> Array | float:
    """A known correlation's parameter is idle: this parabola holds it, and touches no estimate."""
    return (x[0] - 1) ** 2 if isinstance(design.correlation, Known) else 0.0


def gls_criterion(x: Float[Array, "d b"], design: GlsDesign, y: Float[Array, "n b"]) -> tuple[Array, Estimates]:
    """Minus twice the log-likelihood (restricted or not) with β and σ profiled out, and those estimates."""
    white, logdet = whiten(x, design, design.columns(y, x.shape[1]))
    products = products_of(white)
    gram = products[:-1, :-1] + jnp.diag(design.padding)[..., None]
    value, estimates = profile_out(CrossProducts(gram, products[:-1, -1], products[-1, -1], logdet), design.scoring)
    return value + idle_term(x, design), estimates


def apply_precision(x: Float[Array, " d"], design: GlsDesign, columns: Float[Array, "c n"]) -> Float[Array, "c n"]:
    """V⁻¹ columns, as the gradient of half their whitened squares."""
    return jax.grad(lambda columns: (whiten(x[:, None], design, columns[..., None])[0] ** 2).sum() / 2)(columns)


def precision_terms(x: Float[Array, " d"], design: GlsDesign, columns: Float[Array, "c n"]) -> tuple[Array, Array]:
    """V⁻¹ columns and the diagonal of V⁻¹, from which the effect of deleting each row follows."""
    first = design.correlation.size
    diagonal = design.correlation.precision_diagonal(x[:first, None], len(design.log_sd))
    return apply_precision(x, design, columns), diagonal * jnp.exp(-2 * design.log_sd @ x[first:])


def root_of_v(x: Float[Array, " d"], design: GlsDesign) -> Callable[[Array], Array]:
    """The map from noise `[n, c]` to errors."""
    first = design.correlation.size
    return lambda noise: jnp.exp(design.log_sd @ x[first:, None]) * design.correlation.colour(noise, x[:first, None])


def _times_root_of_v(x: Float[Array, " d"], design: GlsDesign, rows: Float[Array, "c n"]) -> Float[Array, "c n"]:
    _, pull_back = jax.vjp(root_of_v(x, design), 0 * rows.T)
    return pull_back(rows.T)[0].T


def apply_covariance(x: Float[Array, " d"], design: GlsDesign, columns: Float[Array, "c n"]) -> Float[Array, "c n"]:
    """V columns."""
    return root_of_v(x, design)(_times_root_of_v(x, design, columns).T).T


def precision_slopes(x: Float[Array, " d"], direction: Float[Array, " d+1"], design: GlsDesign) -> tuple[Array, Array]:
    """With K = V⁻¹, and K' its slope along the parameters and log σ²: X'K'X, and a root of X'K'VK'X, `[p, n]`."""
    precise, change = jax.jvp(lambda x: apply_precision(x, design, design.fixed), (x,), (direction[:-1],))
    change = change - direction[-1] * precise
    return change @ design.fixed.T, _times_root_of_v(x, design, change)


def precision_traces(x: Float[Array, " d"], design: GlsDesign, is_real: Float[Array, " n"]) -> Float[Array, "d+1 d+1"]:
    """tr(K V' K V') for each pair of the parameters and log σ²: the curvature of the expected deviance."""
    first, point = design.correlation.size, jnp.append(x, 0.0)
    sd = jnp.exp(design.log_sd @ x[first:])

    def expected_deviance(point: Array) -> Array:
        log_sd, t = design.log_sd @ point[first:-1] + point[-1] / 2, point[:first, None]
        _, logdet = design.correlation.whiten(design.fixed[:1, :, None], t)
        squares = design.correlation.expected_squares(is_real * sd * jnp.exp(-log_sd), t, x[:first, None])
        return logdet[0] + 2 * is_real @ log_sd + squares

    return jax.lax.map(lambda along: jax.jvp(jax.grad(expected_deviance), (point,), (along,))[1], jnp.eye(len(point)))


class CorrelatedRows(NamedTuple):
    """A source of rows: y = mean + sd × noise with the given correlation."""

    key: Array
    mean: Float[Array, " n"]
    sd: Float[Array, " n"]
    correlation: Correlation
    t: Float[Array, "size 1"]

    def responses(self, items: Array) -> Float[Array, "n b"]:
        noise = to_normal(uniforms(self.key, items, first_slots(len(self.mean), items), self.mean.dtype))
        return self.mean[:, None] + self.sd[:, None] * self.correlation.colour(noise, self.t)


class GlsRows(NamedTuple):
    """A source of lanes: the criterion's data, from whole responses."""

    rows: RowSource

    def data(self, design: GlsDesign, items: Array) -> tuple[Array, Units]:
        return to_unit_size(self.rows.responses(items), design.fixed.T)


class CountedRows(NamedTuple):
    """A source of lanes whose items are responses, each with its `Missing` or `Copies`."""

    def data(self, design: Any, items: tuple[Array, Missing | Copies]) -> tuple[tuple[Array, Missing | Copies], Units]:
        y, rows = lanes_last(items)
        y, units = to_unit_size(y, design.fixed.T)
        return (y, rows), units


@dataclass(frozen=True)
class OnOwnRows:
    """A criterion that reads its rows at each evaluation, for such lanes."""

    criterion: Criterion

    def __call__(self, x: Array, design: Any, data: tuple[Array, Missing | Copies]) -> tuple[Array, Estimates]:
        y, rows = data
        return self.criterion(x, design.on(rows), y)


def value_slopes(correlation: Any, t: Float[Array, " m"], *arguments: Array) -> Float[Array, "m m"]:
    """The derivatives of a correlation's reported parameters."""
    return jax.jacfwd(lambda t: correlation.value(t[:, None], *arguments)[:, 0])(t)
