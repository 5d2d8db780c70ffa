"""The few operations in which NumPy and JAX differ.

A kernel written with these runs on either. The host then does small work with no compilation, and
the mathematics still stands once.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from ._types import Array, Int

_WORTH_PLANNING = 2**12  # entries, beyond which NumPy's search for a matrix product pays
State = TypeVar("State")


def on_host(*arrays: Any) -> bool:
    """Whether none of these is JAX's."""
    return not any(isinstance(array, jax.Array) for array in arrays)


def namespace(*arrays: Any) -> Any:
    """NumPy if all the arrays are its own, else `jax.numpy`."""
    return np if on_host(*arrays) else jnp


def contract(subscripts: str, left: Array, right: Array) -> Array:
    """`einsum` of two arrays, as a matrix product."""
    if on_host(left, right):
        return np.einsum(subscripts, left, right, optimize=max(left.size, right.size) > _WORTH_PLANNING)
    return jnp.einsum(subscripts, left, right)


@jax.custom_vjp
def fixed_product(matrix: Array, lanes: Array) -> Array:
    """`matrix @ lanes` for a matrix of data, which gets no derivative.

    Autodiff's own rule would put the lanes first on the way back, and turning them costs more than the product.
    """
    return matrix @ lanes


def _pulled_back(matrix: Array, pull: Array) -> tuple[None, Array]:
    # Many lanes repay a turned copy of the matrix, whose product is four times as fast.
    return None, (pull.T @ matrix).T if pull.shape[1] == 1 else computed_once(matrix.T) @ pull


fixed_product.defvjp(lambda matrix, lanes: (matrix @ lanes, matrix), _pulled_back)


def in_both_modes(function: Callable[..., Any], *arguments: Any) -> Any:
    """Call a kernel. It has reverse rules of its own, and forward mode can pass those only beneath `vjp`."""
    return jax.vjp(function, *arguments)[0]


def computed_once(values: Array) -> Array:
    """The same values. XLA would otherwise compute them anew, a number at a time, within each loop that reads them.

    The extra axis keeps them from overwriting an operand, since a loop that does is not vectorised either.
    """
    if on_host(values):
        return values
    return jax.lax.squeeze(jax.lax.optimization_barrier(jax.lax.expand_dims(values, [0])), [0])


def sum_by_index(values: Array, index: Int[Array, " entries"], count: int) -> Array:
    """Add up the entries (the first axis) that share an index, which lies in `range(count)`."""
    if not on_host(values, index):
        totals = jnp.zeros((count, *values.shape[1:]), values.dtype)
        return totals.at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    width = int(np.prod(values.shape[1:]))
    cells = index.astype(np.int64)[:, None] * width + np.arange(width)
    return np.bincount(cells.ravel(), values.ravel(), count * width).reshape(count, *values.shape[1:])


def weighted_sum(counts: Array, values: Array) -> Array:
    """Σ counts × values `[n, b]`, where the counts may differ by lane."""
    return counts @ values if counts.ndim == 1 else (counts * values).sum(0)


def take(array: Array, index: Array) -> Array:
    """The rows that an index of any shape names. It is trusted, as checking it would cost as much again."""
    if on_host(array, index):
        return array[index]
    return jnp.asarray(array).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def add_at(array: Array, index: Array, values: Array) -> Array:
    """The array with values added to the rows that an index of any shape names."""
    if not on_host(array, index, values):
        return jnp.asarray(array).at[index].add(values, mode="promise_in_bounds", wrap_negative_indices=False)
    return array + sum_by_index(values.reshape(index.size, *array.shape[1:]), index.ravel(), len(array))


def read_part(array: Array, start: int, end: int) -> tuple[Array, Array]:
    """Some rows, and the array to use from here on. Their derivative is added in place, with no padding."""
    if on_host(array) or end - start == len(array):
        return array[start:end], array
    return _read_part(array, start, end)


def _part_and_whole(array: Array, start: int, end: int) -> tuple[Array, Array]:
    return jax.lax.optimization_barrier((array[start:end], array))


def _add_part(start: int, end: int, _: None, pulls: tuple[Array, Array]) -> tuple[Array]:
    part, whole = pulls
    return (jax.lax.dynamic_update_slice_in_dim(whole, part + whole[start:end], start, 0),)


_read_part = jax.custom_vjp(_part_and_whole, nondiff_argnums=(1, 2))
_read_part.defvjp(lambda array, start, end: (_part_and_whole(array, start, end), None), _add_part)


def with_row(array: Array, row: Any, values: Array) -> Array:
    """The array with one row replaced. A NumPy array is changed in place."""
    if not on_host(array):
        return array.at[row].set(values)
    array[row] = values
    return array


def varying_together(tree: Any, *others: Any) -> Any:
    """Under a user's `shard_map`, the arrays typed as varying wherever any of them, or of the others, does.

    A loop's state must keep its type, though it may begin as a constant.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return tree
    marks = [jnp.ones_like(leaf, bool, shape=()) for leaf in jax.tree.leaves((tree, others)) if _is_numbers(leaf)]
    mark = jnp.stack(marks).all()
    return jax.tree.map(lambda leaf: jax.lax.select(mark, leaf, leaf) if _is_numbers(leaf) else leaf, tree)


def _is_numbers(leaf: Any) -> bool:
    return not jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def repeat(count: int, step: Callable[[Any, State], State], state: State) -> State:
    """`lax.fori_loop` from zero."""
    if not on_host(*jax.tree.leaves(state)):
        return jax.lax.fori_loop(0, count, step, state)
    for index in range(count):
        state = step(index, state)
    return state


def repeat_while(is_unfinished: Callable[[State], Any], step: Callable[[State], State], state: State) -> State:
    """`lax.while_loop`."""
    if not on_host(*jax.tree.leaves(state)):
        return jax.lax.while_loop(is_unfinished, step, varying_together(state))
    while is_unfinished(state):
        state = step(state)
    return state


def items_first(tree: Any) -> Any:
    """Arrays with their lanes moved from the last axis to the first, where batches are cut."""
    return jax.tree.map(lambda leaf: namespace(leaf).moveaxis(leaf, -1, 0), tree)


def lanes_last(tree: Any) -> Any:
    """The reverse of `items_first`."""
    return jax.tree.map(lambda leaf: namespace(leaf).moveaxis(leaf, 0, -1), tree)
