"""Minimise one criterion for each item of a batch. These are the programs that the driver runs.

A criterion is `criterion(x, shared, data)`, with the lanes of `x` and `data` on their last axis. A source
turns items, such as replicates' numbers, into that data. Items and results run along their first axis.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from ..algebra._arrays import items_first, lanes_last
from ..algebra._types import Array, Bool, Float
from ._bfgs import Criterion, minimise, with_curvature


class Source(Protocol):
    """Makes the lanes' data."""

    def data(self, shared: Any, items: Any) -> tuple[Any, Any]:
        """The criterion's data, and notes on how they were made, such as their `Units`."""


class Ready(NamedTuple):
    """A source whose items are the data."""

    def data(self, shared: Any, items: Any) -> tuple[Any, tuple[()]]:
        return lanes_last(items), ()


class Start(NamedTuple):
    """Where a search begins. The leading axis runs over the items, or has one entry for all."""

    x: Float[Array, "#b d"]
    inverse_hessian: Float[Array, "#b d d"]


class Limits(NamedTuple):
    """When a search ends."""

    tolerance: Float[Array, ""]
    noise: Float[Array, ""]
    iterations: Array
    straggler_share: Float[Array, ""]  # of the lanes, which the loop may leave unfinished


class Optima(NamedTuple):
    """Where the searches ended."""

    x: Float[Array, "b d"]
    value: Float[Array, " b"]
    done: Bool[Array, " b"]
    estimates: Any  # the criterion's by-products
    notes: Any  # the source's
    step: Float[Array, "b d"]  # the next, which stays long where the criterion falls for ever


def lane_data(shared: tuple[Source, Any], items: Any) -> tuple[Any, Any]:
    """What a source makes of the items."""
    source, design = shared
    return items_first(source.data(design, items))


def minimise_items(
    criterion: Criterion, shared: tuple[Source, Any, Start | None, Limits], items: tuple[Any, Start | None]
) -> Optima:
    """Search in each lane, from the start that all share or from its own."""
    source, design, shared_start, limits = shared
    items, own_starts = items
    data, notes = source.data(design, items)
    lanes = len(jax.tree.leaves(items)[0])
    x, inverse_hessian = lanes_last(shared_start if own_starts is None else own_starts)
    search, estimates = minimise(
        criterion,
        jnp.broadcast_to(x, (len(x), lanes)),
        inverse_hessian,
        design,
        data,
        tolerance=limits.tolerance,
        noise=limits.noise,
        iterations=limits.iterations,
        stragglers=limits.straggler_share * lanes,
    )
    return items_first(Optima(search.x, search.value, search.done, estimates, notes, search.step))


def second_derivatives(criterion: Criterion, x: Float[Array, "d b"], *data: Any) -> tuple[Any, Array, Any]:
    """The by-products at `x`, the Hessian `[d, d, b]`, and the by-products' slopes, a parameter on the first axis."""

    def along(direction: Array) -> tuple[Any, Array, Any]:
        (_, _, estimates), (_, column, slopes) = with_curvature(criterion, x, direction[:, None] + 0 * x, *data)
        return estimates, column, slopes

    estimates, hessian, slopes = jax.lax.map(along, jnp.eye(len(x), dtype=x.dtype))
    return jax.tree.map(lambda leaf: leaf[0], estimates), hessian, slopes


@dataclass(frozen=True)
class OwnDesigns:
    """A criterion for lanes that each have a design of their own: their data are `(design, response)`."""

    criterion: Criterion

    def __call__(self, x: Float[Array, "d b"], shared: tuple[()], data: tuple[Any, Any]) -> tuple[Array, Any]:
        def alone(x: Array, design: Any, response: Any) -> tuple[Array, Any]:
            return jax.tree.map(lambda leaf: leaf[..., 0], self.criterion(x[:, None], design, response))

        # Each design is large, so its own axes belong innermost.
        return jax.vmap(alone, in_axes=(1, 0, 0), out_axes=-1)(x, *items_first(data))
