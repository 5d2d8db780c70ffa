"""Walk down the lasso's path on w columns, from one change of the active set to the next.

The *tableau* is their Gram matrix G, swept on the active set A: it holds −G_AA⁻¹, the regressions of the other
columns on A, and what is left of their own products. A column enters or leaves by one sweep, which reads one row.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Bool, Float

from ..algebra._types import Array

STEPS = 24  # in a stretch, whose sweeps reach the tableau together, in one matrix product
_DEPENDENT = 1e-11  # the share of a column's square below which the active ones explain it


class Columns(NamedTuple):
    """The columns that may enter."""

    tableau: Float[Array, "w w"]
    squares: Float[Array, " w"]  # G's diagonal
    factors: Float[Array, " w"]
    rounding: Float[Array, " w"]  # of their correlations


class Point(NamedTuple):
    """A point on the path."""

    level: Float[Array, ""]  # λ
    signs: Float[Array, " w"]  # times the penalty factors; zero unless active
    values: Float[Array, " w"]  # β where active, and otherwise the correlation with the residuals
    slopes: Float[Array, " w"]  # of the values in λ: the tableau times the signs
    is_barred: Bool[Array, " w"]  # found to depend on the active columns

    @property
    def beta(self) -> Float[Array, " w"]:
        return jnp.where(self.values * self.signs > 0, self.values, 0)


class Sweeps(NamedTuple):
    """Those not yet in the tableau. A pivot's old row is erased, since subtracting it would cost digits."""

    is_kept: Bool[Array, " w"]
    vectors: Float[Array, "steps w"]
    gains: Float[Array, " steps"]

    def row(self, tableau: Float[Array, "w w"], j: Array) -> Float[Array, " w"]:
        kept = jnp.where(self.is_kept & self.is_kept[j], tableau[j], 0)
        return kept + (self.vectors[:, j] * self.gains) @ self.vectors

    def applied_to(self, tableau: Float[Array, "w w"]) -> Float[Array, "w w"]:
        kept = jnp.where(self.is_kept[:, None] & self.is_kept, tableau, 0)
        return kept + (self.vectors.T * self.gains) @ self.vectors


class Corners(NamedTuple):
    """The path is straight between these. Those not reached have the level −1."""

    levels: Float[Array, " corners"]
    beta: Float[Array, "corners w"]

    def at(self, lambdas: Float[Array, " l"]) -> Float[Array, "l w"]:
        piece = jnp.clip((self.levels > lambdas[:, None]).sum(1) - 1, 0, STEPS - 1)
        high, low = self.levels[piece], self.levels[piece + 1]
        share = jnp.where(lambdas < high, (high - lambdas) / jnp.where(low < high, high - low, 1), 0)[:, None]
        return (1 - share) * self.beta[piece] + share * self.beta[piece + 1]


class Stretch(NamedTuple):
    """Some steps of the walk."""

    count: Array
    end: Point
    sweeps: Sweeps
    corners: Corners


def walk(columns: Columns, start: Point, floor: Float[Array, ""], steps: Array | int = STEPS) -> Stretch:
    """Lower λ to `floor`, or as far as `steps` reach."""
    width, dtype = len(start.values), start.values.dtype

    def advance(now: Stretch) -> Stretch:
        point, step = now.end, now.count
        times = _times(point, columns)
        pivot = times.argmin()
        turns = times[pivot] < point.level - floor
        length = jnp.minimum(times[pivot], point.level - floor)
        level = jnp.where(turns, point.level - length, floor)
        point = point._replace(level=level, values=point.values - length * point.slopes)
        point, sweeps = _sweep(columns, point, now.sweeps, step, pivot, turns)
        corners = Corners(_with(now.corners.levels, step + 1, level), _with(now.corners.beta, step + 1, point.beta))
        return Stretch(step + 1, point, sweeps, corners)

    none = Sweeps(jnp.ones(width, bool), jnp.zeros((STEPS, width), dtype), jnp.zeros(STEPS, dtype))
    levels = _with(jnp.full(STEPS + 1, -1, dtype), 0, start.level)
    first = Stretch(jnp.int32(0), start, none, Corners(levels, jnp.tile(start.beta, (STEPS + 1, 1))))
    return lax.while_loop(lambda now: (now.end.level > floor) & (now.count < steps), advance, first)


def _with(history: Array, step: Array | int, value: Array) -> Array:
    return lax.dynamic_update_index_in_dim(history, value, step, 0)


def _times(point: Point, columns: Columns) -> Float[Array, " w"]:
    """How far λ falls before each active β is zero, or each other correlation meets its bound."""
    is_active, factors = point.signs != 0, columns.factors
    # Of its two bounds, a correlation meets the one on the side where it would be at λ = 0.
    at_zero = point.values - point.level * point.slopes
    side = jnp.sign(at_zero)
    distance = jnp.where(is_active, point.values * point.signs, point.level * factors - side * point.values)
    speed = jnp.where(is_active, point.slopes * point.signs, factors - side * point.slopes)
    may_enter = (speed > 1e-10 * factors) & (jnp.abs(at_zero) > columns.rounding / 10) & ~point.is_barred
    closing = jnp.where(is_active, speed > 0, may_enter)
    return jnp.where(closing, jnp.maximum(distance, 0) / jnp.where(closing, speed, 1), jnp.inf)


def _sweep(columns: Columns, point: Point, sweeps: Sweeps, step: Array, j: Array, turns: Array) -> tuple[Point, Sweeps]:
    """If the path `turns`, let column j in or out."""
    row, is_pivot = sweeps.row(columns.tableau, j), jnp.arange(len(point.signs)) == j
    leaves = turns & (point.signs[j] != 0)
    is_dependent = turns & ~leaves & (row[j] <= _DEPENDENT * columns.squares[j])
    turns &= ~is_dependent
    here = is_pivot & turns

    vector = jnp.where(here, jnp.where(leaves, 1, -1), row)
    gain = jnp.where(turns, -1 / jnp.where(turns, row[j], 1), 0)
    signs = jnp.where(here, jnp.where(leaves, 0, jnp.sign(point.values) * columns.factors), point.signs)
    slopes = jnp.where(here, 0, point.slopes - point.signs[j] * leaves * row) + gain * (vector @ signs) * vector
    values = jnp.where(here, point.level * point.signs, point.values)
    is_barred = (point.is_barred & ~leaves) | (is_pivot & is_dependent)
    vectors = lax.dynamic_update_index_in_dim(sweeps.vectors, sweeps.vectors[:, j] * ~turns, j, 1)
    later = Sweeps(sweeps.is_kept & ~here, _with(vectors, step, vector), _with(sweeps.gains, step, gain))
    return Point(point.level, signs, values, slopes, is_barred), later
