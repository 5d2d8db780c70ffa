"""The exact lasso path: follow its straight pieces from one change of the active set to the next."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Float

from ._lasso import Penalty
from ._moments import Moments
from ._settings import kernel_settings
from ._types import Array

_STEPS_PER_FLUSH = 16


class _Walk(NamedTuple):
    """Active columns sit in k slots; an empty slot has the sign zero."""

    level: Float[Array, " f"]  # the current λ
    correlation: Float[Array, "f p"]
    barred: Array  # [f, p]: 1 while active, 2 while it depends on the active columns
    columns: Array  # [f, k]
    signs: Float[Array, "f k"]  # times the penalty factors
    beta: Float[Array, "f k"]
    direction: Float[Array, "f k"]  # the change of β as λ falls
    images: Float[Array, "f k m"]
    inverse: Float[Array, "f k k"]  # of the active columns' Gram matrix
    # Its latest rank-one changes wait here, and are added in one matrix product.
    pending: Float[Array, "f steps k"]
    pending_gain: Float[Array, "f steps"]
    written: Array  # [f]: the penalties passed
    path_columns: Array
    path_beta: Array


@functools.partial(jax.jit, static_argnames="slots")
@kernel_settings()
def lasso_homotopy(moments: Moments, penalty: Penalty, slots: int) -> tuple[Array, Array]:
    """Follow the lasso's exact path, at a cost that does not depend on how badly X is conditioned.

    Check the result with `duality_gap`: ties and rounding can leave work for a solver.

    Parameters
    ----------
    moments : Gram
        The problems of f folds.
    penalty : Penalty
        With ratio 1, and falling penalties.
    slots : int
        The most columns that can be active. The rank of X is enough.

    Returns
    -------
    tuple
        Column numbers and their coefficients, each `[f, l, slots]`.
    """
    folds, count = penalty.lambdas.shape
    each, factors, dtype = jnp.arange(folds), penalty.factors, moments.cross.dtype
    grid = jnp.pad(penalty.lambdas, ((0, 0), (0, 2)), mode="edge")

    def advance(step: Array, walk: _Walk) -> _Walk:
        drift = moments.correlate(walk.direction[:, None] @ walk.images)[:, 0]
        slack = walk.level[:, None] * factors
        rising, falling = (_time_to(slack - s * walk.correlation, factors - s * drift, factors) for s in (1, -1))
        entries = jnp.where(walk.barred > 0, jnp.inf, jnp.minimum(rising, falling))
        exits = _time_to(walk.beta * walk.signs, -walk.direction * walk.signs, 0)
        (entry, j), (exit, leaver) = _least(entries), _least(exits)
        # A step may pass one penalty of the grid, which is then read off the straight piece.
        to_grid, to_next = (jnp.maximum(walk.level - grid[each, walk.written + ahead], 0) for ahead in (0, 1))
        length = jnp.minimum(jnp.minimum(entry, exit), to_next)
        passes = (to_grid <= length) & (walk.written < count)
        row = jnp.where(passes, walk.written, count)
        there = walk.beta + to_grid[:, None] * walk.direction
        walk = walk._replace(
            level=walk.level - length,
            correlation=walk.correlation - length[:, None] * drift,
            beta=walk.beta + length[:, None] * walk.direction,
            written=walk.written + passes,
            path_columns=walk.path_columns.at[each, row].set(walk.columns),
            path_beta=walk.path_beta.at[each, row].set(jnp.where(there * walk.signs > 0, there, 0)),
        )
        leaves = exit <= length
        return _exchange(moments, walk, factors, step, j, (entry <= length) & ~leaves, leaver, leaves)

    def advance_and_flush(carry: tuple[Array, _Walk]) -> tuple[Array, _Walk]:
        walk = lax.fori_loop(0, _STEPS_PER_FLUSH, advance, carry[1])
        inverse = walk.inverse + (walk.pending * walk.pending_gain[..., None]).mT @ walk.pending
        return carry[0] + _STEPS_PER_FLUSH, walk._replace(
            inverse=inverse, pending_gain=jnp.zeros_like(walk.pending_gain)
        )

    empty = jnp.zeros((folds, slots), dtype)
    start = _Walk(
        level=(jnp.abs(moments.cross) / factors).max(1),
        correlation=moments.cross,
        barred=(moments.diagonal <= 0).astype(jnp.int8),
        columns=jnp.zeros((folds, slots), jnp.int32),
        signs=empty,
        beta=empty,
        direction=empty,
        images=jnp.zeros((folds, slots, moments.image(jnp.zeros(folds, int)).shape[1]), dtype),
        inverse=jnp.zeros((folds, slots, slots), dtype),
        pending=jnp.zeros((folds, _STEPS_PER_FLUSH, slots), dtype),
        pending_gain=jnp.zeros((folds, _STEPS_PER_FLUSH), dtype),
        written=jnp.zeros(folds, jnp.int32),
        path_columns=jnp.zeros((folds, count + 1, slots), jnp.int32),
        path_beta=jnp.zeros((folds, count + 1, slots), dtype),
    )
    most = 2 * count + 12 * slots + 50
    _, end = lax.while_loop(lambda c: (c[0] < most) & (c[1].written < count).any(), advance_and_flush, (0, start))
    return end.path_columns[:, :count], end.path_beta[:, :count]


def _least(times: Float[Array, "f m"]) -> tuple[Array, Array]:
    """The minimum and its position, as two plain reductions, which vectorise where `argmin` does not."""
    least, last = times.min(1), times.shape[1] - 1
    return least, jnp.where(times <= least[:, None], jnp.arange(last + 1, dtype=jnp.int32), last).min(1)


def _time_to(distance: Array, speed: Array, unit: Array) -> Array:
    closing = speed > 1e-10 * unit
    return jnp.where(closing, jnp.maximum(distance, 0) / jnp.where(closing, speed, 1), jnp.inf)


def _exchange(
    moments: Moments, walk: _Walk, factors: Array, step: Array, j: Array, enters: Array, leaver: Array, leaves: Array
) -> _Walk:
    """Let column j in, or the column in slot `leaver` out: either is a rank-one change of the inverse."""
    each, occupied = jnp.arange(len(j)), walk.signs != 0
    slot = jnp.where(leaves, leaver, occupied.argmin(1))
    here = jnp.arange(occupied.shape[1]) == slot[:, None]
    image, own = moments.image(j), moments.diagonal[each, j]
    overlap = jnp.where(leaves[:, None], here, moments.inner(walk.images, image, j) * occupied)
    along = jnp.einsum("fsk,fk->fs", walk.pending, overlap) * walk.pending_gain
    solved = jnp.einsum("fk,fkj->fj", overlap, walk.inverse) + jnp.einsum("fs,fsk->fk", along, walk.pending)
    solved *= occupied
    explained = (overlap * solved).sum(1)
    dependent = enters & ((own - explained <= 1e-11 * own) | occupied.all(1))
    enters &= ~dependent

    vector = solved - here * enters[:, None]
    gain = jnp.where(enters, 1 / (own - explained), jnp.where(leaves, -1 / explained, 0))
    sign = jnp.sign(walk.correlation[each, j]) * factors[j]
    signs = jnp.where(here & enters[:, None], sign[:, None], walk.signs)
    stays = ~(here & leaves[:, None])
    barred = jnp.where(leaves[:, None] & (walk.barred == 2), 0, walk.barred)
    moved = jnp.where(leaves, walk.columns[each, leaver], j)
    status = jnp.where(leaves, 0, jnp.where(dependent, 2, jnp.where(enters, 1, barred[each, j])))
    return walk._replace(
        barred=barred.at[each, moved].set(status.astype(jnp.int8)),
        columns=jnp.where(here & enters[:, None], j[:, None].astype(jnp.int32), walk.columns),
        signs=signs * stays,
        beta=walk.beta * stays,
        direction=(walk.direction + (gain * (vector * signs).sum(1))[:, None] * vector) * stays,
        images=walk.images.at[each, jnp.where(enters, slot, occupied.shape[1])].set(image, mode="drop"),
        pending=lax.dynamic_update_index_in_dim(walk.pending, vector, step, 1),
        pending_gain=lax.dynamic_update_index_in_dim(walk.pending_gain, gain, step, 1),
    )
