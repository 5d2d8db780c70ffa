"""Walk down the lasso's path on w columns, from one change of the active set to the next.

The *tableau* is their Gram matrix G, swept on the active set A: it holds −G_AA⁻¹, the regressions of the other
columns on A, and what is left of their own products. A column enters or leaves by one sweep, which reads one row.
"""

from typing import NamedTuple

from ..algebra._arrays import namespace, repeat_while, with_row
from ..algebra._types import Array, Bool, Float

STEPS = 24  # in a stretch, whose sweeps reach the tableau together, in one matrix product
_DEPENDENT = 1e-11  # the share of a column's square below which the active ones explain it


class Entrants(NamedTuple):
    """The columns that may enter."""

    tableau: Float[Array, "w w"]
    squares: Float[Array, " w"]  # G's diagonal
    factors: Float[Array, " w"]
    rounding: Float[Array, " w"]  # of their correlations
    most_active: Array | float = float("inf")  # where the rows set a limit


class Knot(NamedTuple):
    """A point on the path."""

    level: Float[Array, ""]  # λ
    signs: Float[Array, " w"]  # times the penalty factors; zero unless active
    values: Float[Array, " w"]  # β where active, and otherwise the correlation with the residuals
    slopes: Float[Array, " w"]  # of the values in λ: the tableau times the signs
    is_barred: Bool[Array, " w"]  # found to depend on the active columns

    @property
    def beta(self) -> Float[Array, " w"]:
        return namespace(self.values).where(self.values * self.signs > 0, self.values, 0)


class Sweeps(NamedTuple):
    """Those not yet in the tableau. A pivot's old row is erased, since subtracting it would cost digits."""

    is_kept: Bool[Array, " w"]
    vectors: Float[Array, "steps w"]
    gains: Float[Array, " steps"]

    def row(self, tableau: Float[Array, "w w"], j: Array) -> Float[Array, " w"]:
        kept = namespace(self.gains).where(self.is_kept & self.is_kept[j], tableau[j], 0)
        return kept + (self.vectors[:, j] * self.gains) @ self.vectors

    def applied_to(self, tableau: Float[Array, "w w"]) -> Float[Array, "w w"]:
        kept = namespace(self.gains).where(self.is_kept[:, None] & self.is_kept, tableau, 0)
        return kept + (self.vectors.T * self.gains) @ self.vectors


class Corners(NamedTuple):
    """The path is straight between these. Those not reached have the level −1."""

    levels: Float[Array, " corners"]
    beta: Float[Array, "corners w"]

    def at(self, lambdas: Float[Array, " l"]) -> Float[Array, "l w"]:
        xp = namespace(self.levels)
        piece = xp.clip((self.levels > lambdas[:, None]).sum(1) - 1, 0, STEPS - 1)
        high, low = self.levels[piece], self.levels[piece + 1]
        share = xp.where(lambdas < high, (high - lambdas) / xp.where(low < high, high - low, 1), 0)[:, None]
        return (1 - share) * self.beta[piece] + share * self.beta[piece + 1]


class Stretch(NamedTuple):
    """Some steps of the walk."""

    count: Array
    end: Knot
    sweeps: Sweeps
    corners: Corners


def walk(columns: Entrants, start: Knot, floor: Float[Array, ""], steps: Array | int = STEPS) -> Stretch:
    """Lower λ to `floor`, or as far as `steps` reach."""
    xp = namespace(start.values)
    width, dtype = len(start.values), start.values.dtype

    def advance(now: Stretch) -> Stretch:
        point, step = now.end, now.count
        times = _times(point, columns)
        pivot = times.argmin()
        turns = times[pivot] < point.level - floor
        length = xp.minimum(times[pivot], point.level - floor)
        level = xp.where(turns, point.level - length, floor)
        point = point._replace(level=level, values=point.values - length * point.slopes)
        point, sweeps = _sweep(columns, point, now.sweeps, step, pivot, turns)
        corners = Corners(
            with_row(now.corners.levels, step + 1, level), with_row(now.corners.beta, step + 1, point.beta)
        )
        return Stretch(step + 1, point, sweeps, corners)

    none = Sweeps(xp.ones(width, bool), xp.zeros((STEPS, width), dtype), xp.zeros(STEPS, dtype))
    levels = with_row(xp.full(STEPS + 1, -1, dtype), 0, start.level)
    first = Stretch(xp.int32(0), start, none, Corners(levels, xp.tile(start.beta, (STEPS + 1, 1))))
    return repeat_while(lambda now: (now.end.level > floor) & (now.count < steps), advance, first)


def _times(point: Knot, columns: Entrants) -> Float[Array, " w"]:
    """How far λ falls before each active β is zero, or each other correlation meets its bound."""
    xp = namespace(point.values)
    is_active, factors = point.signs != 0, columns.factors
    # Of its two bounds, a correlation meets the one on the side where it would be at λ = 0.
    at_zero = point.values - point.level * point.slopes
    side = xp.sign(at_zero)
    distance = xp.where(is_active, point.values * point.signs, point.level * factors - side * point.values)
    speed = xp.where(is_active, point.slopes * point.signs, factors - side * point.slopes)
    may_enter = (speed > 1e-10 * factors) & (xp.abs(at_zero) > columns.rounding / 10) & ~point.is_barred
    may_enter &= is_active.sum() < columns.most_active
    closing = xp.where(is_active, speed > 0, may_enter)
    return xp.where(closing, xp.maximum(distance, 0) / xp.where(closing, speed, 1), xp.inf)


def _sweep(columns: Entrants, point: Knot, sweeps: Sweeps, step: Array, j: Array, turns: Array) -> tuple[Knot, Sweeps]:
    """If the path `turns`, let column j in or out."""
    xp = namespace(point.values)
    row, is_pivot = sweeps.row(columns.tableau, j), xp.arange(len(point.signs)) == j
    leaves = turns & (point.signs[j] != 0)
    is_dependent = turns & ~leaves & (row[j] <= _DEPENDENT * columns.squares[j])
    turns &= ~is_dependent
    here = is_pivot & turns

    vector = xp.where(here, xp.where(leaves, 1, -1), row)
    gain = xp.where(turns, -1 / xp.where(turns, row[j], 1), 0)
    signs = xp.where(here, xp.where(leaves, 0, xp.sign(point.values) * columns.factors), point.signs)
    slopes = xp.where(here, 0, point.slopes - point.signs[j] * leaves * row) + gain * (vector @ signs) * vector
    values = xp.where(here, point.level * point.signs, point.values)
    is_barred = (point.is_barred & ~leaves) | (is_pivot & is_dependent)
    vectors = with_row(sweeps.vectors, (slice(None), j), sweeps.vectors[:, j] * ~turns)
    later = Sweeps(sweeps.is_kept & ~here, with_row(vectors, step, vector), with_row(sweeps.gains, step, gain))
    return Knot(point.level, signs, values, slopes, is_barred), later
