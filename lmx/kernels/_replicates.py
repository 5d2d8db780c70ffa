"""Refit a model to many responses. A source turns items (replicate numbers, or responses) into data.

Each kernel takes `(shared, items)`, with items and results along their first axis.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ._lapack import each_matrix
from ._mixed import MixedDesign, MixedResponse, mixed_criterion
from ._mixed_sampling import MixedSampler, draw_response
from ._optimise import Criterion, minimise, with_curvature
from ._random import CHI_SQUARE_SLOTS, to_chi_square, to_normal, uniforms
from ._rows import Projection, reduce_response
from ._types import Array


class GivenRows(NamedTuple):
    """The items are the responses."""

    def responses(self, items: Float[Array, "b n"]) -> Float[Array, "n b"]:
        return items.T


class SimulatedRows(NamedTuple):
    """Responses drawn from a fitted model."""

    key: Array
    sampler: Any  # a RowSampler, or anything else with its `draw`

    def responses(self, items: Array) -> Float[Array, "n b"]:
        return self.sampler.draw(self.key, items)


class ResampledResiduals(NamedTuple):
    """Residuals drawn with replacement."""

    key: Array
    pool: Float[Array, " m"]
    rows: Array  # only its length matters

    def responses(self, items: Array) -> Float[Array, "n b"]:
        return self.pool[_random_rows(self.key, items, len(self.rows), len(self.pool))]


class WildResiduals(NamedTuple):
    """Each row's own residual, with a random sign."""

    key: Array
    residuals: Float[Array, " n"]

    def responses(self, items: Array) -> Float[Array, "n b"]:
        return jnp.where(uniforms(self.key, items, len(self.residuals), float) < 0.5, -1, 1) * self.residuals[:, None]


def _random_rows(key: Array, items: Array, count: int, among: int) -> Array:
    return jnp.minimum((uniforms(key, items, count, float) * among).astype(int), among - 1)


def simulate_rows(source: SimulatedRows, items: Array) -> Float[Array, "b n"]:
    """The responses themselves."""
    return source.responses(items).T


class Refits(NamedTuple):
    """Fits in the coordinates of an orthonormal X, to responses that were divided by `scale`."""

    effects: Float[Array, "b r"]  # in the response's units
    unscaled: Float[Array, "b p"]  # each coefficient's variance over σ²
    rss: Float[Array, " b"]
    scale: Float[Array, " b"]
    x: Float[Array, "b d"]
    value: Float[Array, " b"]
    done: Bool[Array, " b"]


class Start(NamedTuple):
    """Where every search begins, and when it ends."""

    x: Float[Array, " d"]
    inverse_hessian: Float[Array, "d d"]
    tolerance: Float[Array, ""]
    noise: Float[Array, ""]
    iterations: Array

    def search(self, criterion: Criterion, lanes: int, stragglers: Any, *data: Any) -> tuple[Any, Any]:
        """Minimise in each lane, from here."""
        x = jnp.broadcast_to(self.x[:, None], (len(self.x), lanes))
        limits = {"tolerance": self.tolerance, "noise": self.noise, "iterations": self.iterations}
        return minimise(criterion, x, self.inverse_hessian[..., None], *data, stragglers=stragglers, **limits)


class DrawnStatistics(NamedTuple):
    """A mixed model's statistics, drawn directly."""

    design: MixedDesign
    key: Array
    sampler: MixedSampler

    @property
    def criterion(self) -> Criterion:
        return mixed_criterion

    def data(self, items: Array) -> tuple[tuple[MixedDesign, MixedResponse], Any, Any]:
        """The criterion's data, the effects already taken out of the response, and its scale."""
        response = draw_response(self.key, items, self.design, self.sampler)
        return (self.design, response), 0.0, jnp.ones_like(response.squares)


class ReducedRows(NamedTuple):
    """A mixed model's statistics, from whole responses."""

    design: MixedDesign
    projection: Projection
    rows: Any

    @property
    def criterion(self) -> Criterion:
        return mixed_criterion

    def data(self, items: Array) -> tuple[tuple[MixedDesign, MixedResponse], Any, Any]:
        """The criterion's data, the effects already taken out of the response, and its scale."""
        response, fit, scale = reduce_response(self.rows.responses(items), self.projection, len(self.design.root))
        return (self.design, response), fit, scale


def source_data(source: Any, items: Array) -> Any:
    """What a source makes of the items, for a closer look at a few of them."""
    return source.data(items)


def refit_iteratively(shared: tuple[Any, Start, Array], items: tuple[Array, Array]) -> Refits:
    """Optimise each item's criterion. The items come with the count of lanes that may be left unfinished."""
    (source, start, to_coef), (items_only, stragglers) = shared, items
    data, fit, scale = source.data(items_only)
    search, estimates = start.search(source.criterion, len(scale), stragglers[0], *data)
    unscaled = jnp.einsum("pij,ijb->bp", to_coef[:, :, None] * to_coef[:, None], estimates.unscaled)
    return Refits(
        (fit + scale * estimates.beta).T, unscaled, estimates.rss, scale, search.x.T, search.value, search.done
    )


def refit_linear(shared: tuple[Any, Float[Array, "n r"]], items: Array) -> tuple[Array, Array]:
    """The effects and residual sum of squares of each response, for an orthonormal X."""
    source, q = shared
    y = source.responses(items)
    effects = q.T @ y
    return effects.T, ((y - q @ effects) ** 2).sum(0)


def draw_linear(shared: tuple[Array, Float[Array, " r"], Array, Array], items: Array) -> tuple[Array, Array]:
    """The same for normal noise, drawn directly from the effects' and the residuals' sds: they are independent."""
    key, se, sigma, df = shared
    u = uniforms(key, items, CHI_SQUARE_SLOTS + len(se), se.dtype)
    return (se[:, None] * to_normal(u[CHI_SQUARE_SLOTS:])).T, sigma**2 * to_chi_square(u[:CHI_SQUARE_SLOTS], df)


def refit_cases(shared: tuple[Array, Array, Array, Array, Array], items: Array) -> tuple[Array, ...]:
    """Resample whole rows. A coefficient that a resample cannot estimate gets a NaN variance."""
    key, q, residuals, to_coef, log_weights = shared

    def one(rows: Array) -> tuple[Array, ...]:
        x, y = q[rows], residuals[rows]
        values, vectors = jnp.linalg.eigh(x.T @ x)
        kept = values > 1e4 * jnp.finfo(q.dtype).eps
        inverse, loadings = jnp.where(kept, 1 / values, 0), to_coef @ vectors
        effects = vectors @ (inverse * ((y @ x) @ vectors))
        estimable = loadings**2 @ ~kept <= jnp.finfo(q.dtype).eps ** 0.8 * (loadings**2).sum(1)
        unscaled = jnp.where(estimable, loadings**2 @ inverse, jnp.nan)
        return effects, ((y - x @ effects) ** 2).sum(), unscaled, kept.sum(), log_weights[rows].sum()

    return each_matrix(one, _random_rows(key, items, len(q), len(q)).T)


def refit_with_curvature(shared: tuple[Any, Start], items: Array) -> tuple[Any, ...]:
    """Optimise each item's criterion, then take the derivatives that Satterthwaite's df need."""
    source, start = shared
    data = source.data(items)[0]
    search, estimates = start.search(source.criterion, len(items), 0, *data)

    def along(direction: Array) -> tuple[Array, Any]:
        return with_curvature(source.criterion, search.x, direction[:, None] + jnp.zeros_like(search.x), *data)[1][1:]

    hessian, slopes = jax.lax.map(along, jnp.eye(len(start.x), dtype=start.x.dtype))
    fields = search.done, search.x, search.value, search.gradient, estimates, (hessian, slopes)
    return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), fields)
