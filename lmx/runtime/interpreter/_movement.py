"""Rules that move entries about: reshaping, slicing, joining and indexing."""

from collections.abc import Sequence
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
from jax import lax

from ._rules import Equation, Function, Rule, Shape, require, shapes

Slices = tuple[slice, ...]
_TRUSTED = lax.GatherScatterMode.PROMISE_IN_BOUNDS


def _along(axis: int, index: Any) -> tuple[Any, ...]:
    return *(slice(None),) * axis, index


def only_reshapes(equation: Equation) -> bool:
    """Whether the result has its operand's entries, in their order."""
    name = equation.primitive.name
    if name == "transpose":
        return _is_sorted([axis for axis in equation.params["permutation"] if equation.invars[0].aval.shape[axis] != 1])
    if name == "reshape":
        return equation.params["dimensions"] is None
    if name == "broadcast_in_dim" and not _is_sorted(equation.params["broadcast_dimensions"]):
        return False
    may_reshape = name in ("squeeze", "broadcast_in_dim", "reduce_sum")
    return may_reshape and equation.invars[0].aval.size == equation.outvars[0].aval.size


def _is_sorted(axes: Sequence[int]) -> bool:
    return list(axes) == sorted(axes)


def _filled(shape: Shape, aligned: Shape, array: np.ndarray) -> np.ndarray:
    """Quicker than `np.broadcast_to`, for arrays this small."""
    result = np.empty(shape, array.dtype)
    result[...] = array.reshape(aligned)
    return result


def _broadcast(equation: Equation) -> Function:
    (before,), (after,) = shapes(equation.invars), shapes(equation.outvars)
    sizes = dict(zip(equation.params["broadcast_dimensions"], before, strict=True))
    require(_is_sorted(list(sizes)))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(after)))
    return partial(_filled, after, aligned)


def _iota(equation: Equation) -> Function:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    aligned = tuple(size if each == axis else 1 for each, size in enumerate(shape))
    return partial(_filled, shape, aligned, np.arange(shape[axis], dtype=equation.params["dtype"]))


def _slice(equation: Equation) -> Function:
    starts, ends, strides = (equation.params[name] for name in ("start_indices", "limit_indices", "strides"))
    return itemgetter(tuple(map(slice, starts, ends, strides or [1] * len(starts))))


def _reverse(equation: Equation) -> Function:
    axes = range(equation.outvars[0].aval.ndim)
    return itemgetter(tuple(slice(None, None, -1 if axis in equation.params["dimensions"] else 1) for axis in axes))


def _pieces(places: list[tuple[Any, ...]], array: np.ndarray) -> list[np.ndarray]:
    return [array[place] for place in places]


def _split(equation: Equation) -> Function:
    ends = np.cumsum(equation.params["sizes"]).tolist()
    return partial(_pieces, [_along(equation.params["axis"], piece) for piece in map(slice, [0, *ends], ends)])


def _unstack(equation: Equation) -> Function:
    return partial(_pieces, [_along(equation.params["axis"], position) for position in range(len(equation.outvars))])


def _joined(join: Function, axis: int, *arrays: np.ndarray) -> np.ndarray:
    return join(arrays, axis)


def _padded(shape: Shape, place: Slices, kept: Slices, array: np.ndarray, value: np.ndarray) -> np.ndarray:
    result = _filled(shape, (), value)
    result[place] = array
    return result[kept]


def _pad(equation: Equation) -> Function:
    """A margin below zero cuts some off."""
    shape, place, kept = [], [], []
    for size, (low, high, between) in zip(*shapes(equation.outvars), equation.params["padding_config"], strict=True):
        shape.append(size + max(-low, 0) + max(-high, 0))
        place.append(slice(max(low, 0), shape[-1] - max(high, 0), between + 1))
        kept.append(slice(max(-low, 0), max(-low, 0) + size))
    return partial(_padded, tuple(shape), tuple(place), tuple(kept))


def window(shape: Shape, sizes: Shape, starts: Sequence[Any]) -> Slices:
    """XLA moves a window until it fits."""
    place = []
    for length, size, start in zip(shape, sizes, starts, strict=True):
        first = min(max(int(start), 0), length - size)
        place.append(slice(first, first + size))
    return tuple(place)


def _read_window(sizes: Shape, array: np.ndarray, *starts: Any) -> np.ndarray:
    return array[window(array.shape, sizes, starts)]


def _write_window(array: np.ndarray, part: np.ndarray, *starts: Any) -> np.ndarray:
    result = np.array(array)
    result[window(array.shape, part.shape, starts)] = part
    return result


def _indexed_axis(equation: Equation, looked_up: Shape, indexed: Shape, dropped: Shape, window_axes: Shape) -> int:
    """The axis, if a gather or scatter is `array[..., index, ...]`, of shape `looked_up`."""
    array, index, *_ = shapes(equation.invars)
    require(equation.params["mode"] in (_TRUSTED, lax.GatherScatterMode.FILL_OR_DROP))
    require(len(indexed) == 1 and indexed == dropped and not equation.params["dimension_numbers"].operand_batching_dims)
    (axis,) = indexed
    require(len(index) > 1 and array[axis] and looked_up == array[:axis] + index[:-1] + array[axis + 1 :])
    require(tuple(window_axes) == (*range(axis), *range(axis + len(index) - 1, len(looked_up))))
    return axis


def _taken(axis: int, array: np.ndarray, index: np.ndarray) -> np.ndarray:
    return array.take(index[..., 0], axis, mode="clip")


def _is_inside(index: np.ndarray, length: int) -> np.ndarray:
    return (index[..., 0] >= 0) & (index[..., 0] < length)


def _taken_or_filled(fill: Any, axis: int, array: np.ndarray, index: np.ndarray) -> np.ndarray:
    result = _taken(axis, array, index)
    result[_along(axis, ~_is_inside(index, array.shape[axis]))] = fill
    return result


def _gather(equation: Equation) -> Function:
    axes, (shape,) = equation.params["dimension_numbers"], shapes(equation.outvars)
    axis = _indexed_axis(equation, shape, axes.start_index_map, axes.collapsed_slice_dims, axes.offset_dims)
    if equation.params["mode"] == _TRUSTED:
        return partial(_taken, axis)
    return partial(_taken_or_filled, equation.params["fill_value"], axis)


def _added_at(axis: int, array: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """On flat arrays, where NumPy is six times as fast."""
    result, places = array.flatten(), index.ravel()
    if result.size > array.shape[axis]:
        places = np.arange(result.size).reshape(array.shape).take(places, axis).ravel()
    # With a dtype that came out of a pickle, it would take forty times as long.
    np.add.at(result.view(result.dtype.char), places, values.ravel().view(values.dtype.char))
    return result.reshape(array.shape)


def _added_or_dropped(axis: int, array: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    is_inside = _is_inside(index, array.shape[axis])
    return _added_at(axis, array, index[is_inside], values[_along(axis, is_inside)])


def _scatter_add(equation: Equation) -> Function:
    axes, shape = equation.params["dimension_numbers"], shapes(equation.invars)[2]
    indexed, dropped = axes.scatter_dims_to_operand_dims, axes.inserted_window_dims
    axis = _indexed_axis(equation, shape, indexed, dropped, axes.update_window_dims)
    return partial(_added_at if equation.params["mode"] == _TRUSTED else _added_or_dropped, axis)


MOVEMENT: dict[str, Rule] = {
    "transpose": lambda equation: methodcaller("transpose", equation.params["permutation"]),
    "broadcast_in_dim": _broadcast,
    "iota": _iota,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "unstack": _unstack,
    "concatenate": lambda equation: partial(_joined, np.concatenate, equation.params["dimension"]),
    "stack": lambda equation: partial(_joined, np.stack, equation.params["axis"]),
    "pad": _pad,
    "dynamic_slice": lambda equation: partial(_read_window, equation.params["slice_sizes"]),
    "dynamic_update_slice": lambda equation: _write_window,
    "gather": _gather,
    "scatter-add": _scatter_add,
}
