"""The exact lasso path when columns far outnumber rows.

Each stretch is walked on the active columns and those most likely to enter. Its optimality is then checked on all
columns, in one product with X. A stretch that fails is walked again, shorter, with the columns that it missed.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..algebra._types import Array, Float, Int
from ._moments import RowMoments
from ._solvers import relative_gap, rounding_of
from ._tableau import STEPS, Entrants, Knot, Sweeps, walk

CANDIDATES = 32  # columns chosen afresh for each stretch
_PENALTIES = 8  # the most that one stretch passes
_SLACK = 1 + 1e-10


class SparsePath(NamedTuple):
    """Each solution, on the columns that were in hand when it was found. Column p stands for none."""

    columns: Int[Array, "*f l w"]
    beta: Float[Array, "*f l w"]
    gap: Float[Array, "*f l"]


class _Search(NamedTuple):
    count: Array
    chosen: Int[Array, " w"]
    images: Float[Array, "w n"]
    tableau: Float[Array, "w w"]
    point: Knot
    correlation: Float[Array, " p"]  # at the point
    urge: Float[Array, " p"]  # its size over its bound, as expected a stretch later
    steps: Array  # allowed in the next stretch
    passed: Array  # penalties
    path: SparsePath


def screened_path(fold: RowMoments, lambdas: Float[Array, " l"], factors: Float[Array, " p"], width: int) -> SparsePath:
    """For moments of one fold. `width` leaves `CANDIDATES` places beside the active columns, and is at most p."""
    cross, count, dtype = fold.cross[0], len(lambdas), fold.cross.dtype
    zeros, rows = jnp.zeros(width, dtype), count + _PENALTIES
    level = (jnp.abs(cross) / factors).max()
    nothing = jnp.full((rows, width), len(factors), jnp.int32)
    start = _Search(
        count=jnp.int32(0),
        chosen=nothing[0],
        images=jnp.zeros((width, len(fold.x)), dtype),
        tableau=jnp.zeros((width, width), dtype),
        point=Knot(level, zeros, zeros, zeros, zeros != 0),
        correlation=cross,
        urge=jnp.abs(cross) / _bounds(fold, level, factors),
        steps=jnp.int32(STEPS),
        passed=jnp.int32(0),
        path=SparsePath(nothing, jnp.zeros((rows, width), dtype), jnp.full(rows, jnp.inf, dtype)),
    )
    most, grid = 2 * count + 20 + 24 * width // STEPS, jnp.pad(lambdas, (0, _PENALTIES), mode="edge")

    def advance(search: _Search) -> _Search:
        ahead = lax.dynamic_slice_in_dim(grid, search.passed, _PENALTIES)
        return _checked_stretch(fold, ahead, factors, _with_candidates(fold, search))

    end = lax.while_loop(lambda search: (search.count < most) & (search.passed < count), advance, start)
    return SparsePath(*(part[:count] for part in end.path))


def _bounds(fold: RowMoments, level: Array, factors: Array) -> Array:
    """What no correlation exceeds at a solution."""
    return level * factors + rounding_of(fold)[0, 0]


def _of(values: Float[Array, " p"], chosen: Array, otherwise: float = 0) -> Float[Array, " w"]:
    return values.at[chosen].get(mode="fill", fill_value=otherwise)


def _with_candidates(fold: RowMoments, search: _Search) -> _Search:
    """Put the likeliest columns in the places of the least likely, and give them their rows of the tableau."""
    point, is_active = search.point, search.point.signs != 0
    urge = jnp.minimum(search.urge, 1e30).astype(jnp.float32)  # enough to rank by, and much the faster
    _, places = lax.top_k(-jnp.where(is_active, jnp.inf, _of(urge, search.chosen, -1)), CANDIDATES)
    source = jnp.full_like(search.chosen, -1).at[places].set(jnp.arange(CANDIDATES, dtype=jnp.int32))
    is_new, source = source >= 0, jnp.maximum(source, 0)
    _, fresh = lax.top_k(urge.at[jnp.where(is_new, len(urge), search.chosen)].set(-1, mode="drop"), CANDIDATES)
    chosen, new_images = jnp.where(is_new, fresh[source], search.chosen), fold.images_of(fresh[None])[0]
    images = jnp.where(is_new[:, None], new_images[source], search.images)

    products = new_images @ images.T
    on_active = products * is_active
    rows = products - on_active - on_active @ search.tableau
    among_new = products[:, places] - on_active @ rows.T
    rows = jnp.where(is_new, among_new[:, source], rows)
    tableau = jnp.where(is_new[:, None], rows[source], jnp.where(is_new, rows.T[:, source], search.tableau))

    values = jnp.where(is_active, point.values, _of(search.correlation, chosen))
    slopes = jnp.where(is_new, (rows @ point.signs)[source], point.slopes)
    point = point._replace(values=values, slopes=slopes, is_barred=point.is_barred & ~is_new)
    return search._replace(chosen=chosen, images=images, tableau=tableau, point=point)


def _checked_stretch(fold: RowMoments, lambdas: Array, factors: Array, search: _Search) -> _Search:
    """Walk on, and keep the stretch if no other column wanted in at its penalties or at its end."""
    chosen = search.chosen
    squares, rounding = _of(fold.diagonal[0], chosen), _of(rounding_of(fold)[0, 0], chosen)
    # A candidate's row of the tableau has too few digits to show that the active columns already span the rows.
    most_active = jnp.count_nonzero(fold.root_weights) - fold.free[0].any(0).sum()
    columns = Entrants(search.tableau, squares, _of(factors, chosen, 1), rounding, most_active)
    stretch = walk(columns, search.point, lambdas[-1], search.steps)

    levels = jnp.maximum(lambdas, stretch.end.level)  # the last is the end itself
    beta = stretch.corners.at(levels)
    correlation = fold.correlate((fold.y - beta @ search.images)[None])[0]
    excess = jnp.abs(correlation) / _bounds(fold, levels[:, None], factors)
    worst = excess.max(0)
    is_optimal = (worst > _SLACK).sum() == (_of(worst, chosen) > _SLACK).sum()

    size = levels * (jnp.abs(beta) @ columns.factors)
    aligned = (beta * correlation.at[:, chosen].get(mode="clip")).sum(1)
    gap = relative_gap(fold.total, excess.max(1), size, aligned, beta @ _of(fold.cross[0], chosen))
    is_passed = is_optimal & (lambdas >= levels)
    found = jnp.broadcast_to(chosen, beta.shape), beta, jnp.where(is_passed, gap, jnp.inf)
    path = (lax.dynamic_update_slice_in_dim(*pair, search.passed, 0) for pair in zip(search.path, found, strict=True))

    last, sweeps = correlation[-1], stretch.sweeps
    before = search.correlation / _bounds(fold, search.point.level, factors)
    after = last / _bounds(fold, levels[-1], factors)
    sweeps = Sweeps(sweeps.is_kept | ~is_optimal, sweeps.vectors, sweeps.gains * is_optimal)
    return search._replace(
        count=search.count + 1,
        tableau=sweeps.applied_to(search.tableau),
        point=Knot(*(jnp.where(is_optimal, *pair) for pair in zip(stretch.end, search.point, strict=True))),
        correlation=jnp.where(is_optimal, last, search.correlation),
        urge=jnp.where(is_optimal, jnp.abs(2 * after - before), worst),
        steps=jnp.clip(jnp.where(is_optimal, 2 * search.steps, 2 * stretch.count // 3), 1, STEPS),
        passed=search.passed + is_passed.sum(dtype=jnp.int32),
        path=SparsePath(*path),
    )
