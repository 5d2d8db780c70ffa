"""The lanes of a generalised model: its responses, drawn or given, laid out for the criterion."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ..algebra._arrays import items_first, namespace
from ..algebra._types import Array
from ..optimise._lanes import second_derivatives
from ..sampling._counts import binomial_counts, poisson_counts
from ..sampling._random import CHI_SQUARE_SLOTS, first_slots, to_chi_square, to_normal, uniforms
from ..sampling._rows import RowSource, SparseMatrix
from ._criterion import LaplaceDesign, LaplaceResponse, discrepancies, expected_information, laplace_criterion
from ._density import Family

_MOST_SHAPE = 1e12  # a gamma of this shape is as good as constant


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FamilyRows:
    """A source of rows: responses about η + effects u, with u standard normal. An impossible mean gives NaN."""

    key: Array
    eta: Float[Array, " n"]
    effects: SparseMatrix
    size: Float[Array, " n"] | None  # each row's trials, or its 1 / spread; None for one trial, or for no spread
    rows: Array  # the count of real rows, by which the slots of random numbers advance
    family: Family = field(metadata={"static": True})

    def _uniforms(self, items: Array, first: Array | int, layers: int) -> Float[Array, "layers n b"]:
        starts = (first + first_slots(layers, items)) * self.rows
        slots = starts[:, None] + first_slots(len(self.eta), items)
        return uniforms(self.key, items, slots.ravel(), self.eta.dtype).reshape(layers, len(self.eta), -1)

    def _unit_gamma(self, items: Array, shape: Array) -> Array:
        shape = jnp.minimum(shape, _MOST_SHAPE)
        return to_chi_square(self._uniforms(items, 1, CHI_SQUARE_SLOTS), 2 * shape) / (2 * shape)

    def responses(self, items: Array) -> Float[Array, "n b"]:
        slots = (1 + CHI_SQUARE_SLOTS) * self.rows + first_slots(self.effects.shape[1], items)
        eta = self.eta[:, None] + self.effects @ to_normal(uniforms(self.key, items, slots, self.eta.dtype))
        mean, (low, high) = self.family.link.mean(eta), self.family.limits
        is_possible = (self.family.edge * eta >= 0) & (low <= mean) & (mean <= high) & jnp.isfinite(mean)
        return jnp.where(is_possible, self._about(jnp.where(is_possible, mean, 0.5), items), jnp.nan)

    def _about(self, mean: Array, items: Array) -> Array:
        (u,), name = self._uniforms(items, 0, 1), self.family.name
        if self.size is None:
            return 1.0 * (u < mean) if name == "binomial" else poisson_counts(u, mean)
        size = self.size[:, None]
        if name == "binomial":
            return binomial_counts(u, size, mean) / size
        if name == "gaussian":
            return mean + to_normal(u) / jnp.sqrt(size)
        mixed = mean * self._unit_gamma(items, size)
        return jnp.maximum(mixed, jnp.finfo(mean.dtype).tiny) if name == "gamma" else poisson_counts(u, mixed)


def laid_out(
    design: LaplaceDesign, y: Float[Array, "l r b"], weights: Array | None, trials: Array | None
) -> tuple[LaplaceResponse, Float[Array, " b"]]:
    """The criterion's data, and the sum of the log density's constants. On NumPy arrays too."""
    family, own = design.family, design.weights if weights is None else weights
    constants = (own * family.constant(y, trials)).sum((0, 1))
    completion = 2 * (own * family.saturated(y, 1.0)).sum((0, 1)) if design.by_deviance else -2 * constants
    modes = namespace(y).zeros((design.crossing.size if design.crossing else 0, y.shape[-1]))
    return LaplaceResponse(y, weights, completion, modes), constants


class LaidOut(NamedTuple):
    """A source of lanes. Without a source of `rows`, the items are responses and how often each row counts."""

    rows: RowSource | None
    row: Int[Array, "l r"]  # the row of the data in each place
    trials: Float[Array, "l r 1"] | None

    def data(self, design: LaplaceDesign, items: Any) -> tuple[LaplaceResponse, Array]:
        if self.rows is not None:
            return laid_out(design, self.rows.responses(items)[self.row], None, self.trials)
        y, counts = items
        return laid_out(design, y.T[self.row], design.weights * counts.T[self.row], self.trials)


def information_at(shared: tuple[LaidOut, LaplaceDesign], items: tuple[Any, Array, Array]) -> Float[Array, "b d d"]:
    """At each item's optimum and modes: half the Hessian; or without group effects, the expected information."""
    (source, design), (inputs, x, u) = shared, items
    response, _ = source.data(design, inputs)
    if design.crossing is None:
        return items_first(expected_information(x.T, design, response))
    _, hessian, _ = second_derivatives(laplace_criterion, x.T, design, response._replace(u=u.T))
    return items_first(hessian / 2)


def discrepancies_at(shared: tuple[LaidOut, LaplaceDesign], items: tuple[Any, Array, Array]) -> Float[Array, "b 3"]:
    """The `discrepancies` at each item's optimum and modes."""
    (source, design), (inputs, x, u) = shared, items
    return discrepancies(x.T, design, source.data(design, inputs)[0]._replace(u=u.T)).T
