"""F statistics under rearrangements of the rows, a different one in each lane."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax

from ..algebra._types import Array, Float, Int
from ..sampling._random import first_slots, uniforms


class Rearranged(NamedTuple):
    """A regression in which some columns move among the rows and the rest stay."""

    columns: Float[Array, "c n"]  # the term's, those of the terms that contain it, then the response
    moves: Array  # [c]
    tested: Array  # [c - 1]: which are the term's own
    still: Float[Array, "n q"]  # an orthonormal basis of the other terms
    df: Float[Array, ""]  # the residual df under those alone


def rearranged_f(model: Rearranged, donors: Int[Array, "b n"]) -> Float[Array, " b"]:
    """The term's F, when each row takes its moving columns from its donor."""
    return _term_f(model, model.columns[:, donors.T])


def flipped_f(model: Rearranged, signs: Float[Array, "b n"]) -> Float[Array, " b"]:
    """The term's F, when each row's moving columns are multiplied by its sign."""
    return _term_f(model, model.columns[..., None] * signs.T)


def _term_f(model: Rearranged, moved: Float[Array, "c n b"]) -> Float[Array, " b"]:
    columns = jnp.where(model.moves[:, None, None], moved, model.columns[..., None])
    along = jnp.einsum("nq,cnb->cqb", model.still, columns)
    products = (columns[:, None] * columns[None]).sum(2) - (along[:, None] * along[None]).sum(2)

    def sweep(products: Array, j: Array) -> tuple[Array, tuple[Array, Array]]:
        row = products[j]
        independent = row[j] > 1e-9  # the columns have length one
        gain = jnp.where(independent, 1 / row[j], 0)
        return products - gain * row[:, None] * row[None], (gain * row[-1] ** 2, independent.astype(row.dtype))

    products, (explained, counted) = lax.scan(sweep, products, jnp.arange(len(model.tested)))
    error = jnp.maximum(products[-1, -1], 1e-14) / (model.df - counted.sum(0))
    return model.tested @ explained / jnp.maximum(model.tested @ counted, 1) / error


class Shuffle(NamedTuple):
    """Rows sorted by stratum trade places within it."""

    key: Array
    strata: Float[Array, " n"]

    def donors(self, replicates: Array) -> Int[Array, "b n"]:
        return jnp.argsort(
            self.strata + uniforms(self.key, replicates, first_slots(len(self.strata), replicates), float).T, axis=1
        )


class SquareShuffle(NamedTuple):
    """Whole rows and whole columns of a square layout trade places."""

    key: Array
    cells: Int[Array, "rows columns"]

    def donors(self, replicates: Array) -> Int[Array, "b n"]:
        u = uniforms(self.key, replicates, first_slots(sum(self.cells.shape), replicates), float).T
        rows, columns = (jnp.argsort(part, axis=1) for part in jnp.split(u, [len(self.cells)], axis=1))
        return self.cells[rows[:, :, None], columns[:, None]].reshape(len(replicates), -1)


def shuffled_f(shared: tuple[Rearranged, Shuffle | SquareShuffle], replicates: Array) -> Float[Array, " b"]:
    """`rearranged_f` for random rearrangements."""
    return rearranged_f(shared[0], shared[1].donors(replicates))


def randomly_flipped_f(shared: tuple[Rearranged, Array, Int[Array, " n"], Array], replicates: Array) -> Array:
    """`flipped_f` for a random sign of each group."""
    model, key, group, groups = shared
    signs = jnp.where(uniforms(key, replicates, first_slots(len(groups), replicates), float) < 0.5, -1.0, 1.0)
    return flipped_f(model, signs[group].T)
