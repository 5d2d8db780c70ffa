"""JAX's primitives as NumPy functions, for `_graph.py`.

A rule reads an equation's shapes and parameters once, and returns the function of its arrays. It raises
`Unsupported` for any case that it does not state exactly. The functions are pickled, so none is a closure.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter, methodcaller
from typing import Any

import numpy as np
from jax import lax
from scipy import special

Equation = Any  # JAX's `JaxprEqn`, whose public module takes 30 ms to import
Function = Callable[..., Any]
Shape = tuple[int, ...]
Slices = tuple[slice, ...]

_TRUSTED = lax.GatherScatterMode.PROMISE_IN_BOUNDS


class Unsupported(Exception):
    """XLA must compile this program."""


def require(condition: Any) -> None:
    """Give the program up unless this holds."""
    if not condition:
        raise Unsupported


def _shapes(variables: Sequence[Any]) -> list[Shape]:
    return [each.aval.shape for each in variables]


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
    (before,), (after,) = _shapes(equation.invars), _shapes(equation.outvars)
    sizes = dict(zip(equation.params["broadcast_dimensions"], before, strict=True))
    require(_is_sorted(list(sizes)))
    aligned = tuple(sizes.get(axis, 1) for axis in range(len(after)))
    return partial(_filled, after, aligned)


def _iota(equation: Equation) -> Function:
    shape, axis = equation.params["shape"], equation.params["dimension"]
    aligned = tuple(size if each == axis else 1 for each, size in enumerate(shape))
    return partial(_filled, shape, aligned, np.arange(shape[axis], dtype=equation.params["dtype"]))


def _reduction(operation: np.ufunc, equation: Equation) -> Function:
    require(equation.invars[0].aval.size or operation.identity is not None)
    return partial(operation.reduce, axis=tuple(equation.params["axes"]), dtype=equation.outvars[0].aval.dtype)


def _product(orders: list[Shape], stacks: list[Shape], shape: Shape, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = left.transpose(orders[0]).reshape(stacks[0]) @ right.transpose(orders[1]).reshape(stacks[1])
    return product.reshape(shape)


def _dot(equation: Equation) -> Function:
    """Each side becomes a stack of matrices."""
    require(len({each.aval.dtype for each in (*equation.invars, *equation.outvars)}) == 1)
    summed_axes, batch_axes = equation.params["dimension_numbers"]
    orders, stacks = [], []
    for side, (shape, summed, batch) in enumerate(zip(_shapes(equation.invars), summed_axes, batch_axes, strict=True)):
        free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]
        groups = (batch, summed, free) if side else (batch, free, summed)
        orders.append(tuple(axis for group in groups for axis in group))
        stacks.append(tuple(math.prod(shape[axis] for axis in group) for group in groups))
    return partial(_product, orders, stacks, equation.outvars[0].aval.shape)


def _lower_root(matrix: np.ndarray) -> np.ndarray:
    """NaN if there is none, as in JAX."""
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.tril(np.full_like(matrix, np.nan))


def _cholesky(equation: Equation) -> Function:
    require(equation.invars[0].aval.ndim == 2)
    return _elementwise("f", _lower_root, equation)


def _solved(options: dict[str, bool], triangle: np.ndarray, right: np.ndarray) -> np.ndarray:
    from scipy.linalg import blas  # its package would add to the wait for most first fits

    return blas.dtrsm(1.0, triangle, right, **options)


def _triangular_solve(equation: Equation) -> Function:
    params, right = equation.params, equation.outvars[0].aval
    require(right.ndim == 2 and right.size and right.dtype == np.float64 and params["left_side"])
    return partial(
        _solved, {"lower": params["lower"], "trans_a": params["transpose_a"], "diag": params["unit_diagonal"]}
    )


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
    for size, (low, high, between) in zip(*_shapes(equation.outvars), equation.params["padding_config"], strict=True):
        shape.append(size + max(-low, 0) + max(-high, 0))
        place.append(slice(max(low, 0), shape[-1] - max(high, 0), between + 1))
        kept.append(slice(max(-low, 0), max(-low, 0) + size))
    return partial(_padded, tuple(shape), tuple(place), tuple(kept))


def _cumulative_sum(equation: Equation) -> Function:
    require(not equation.params["reverse"])
    return methodcaller("cumsum", equation.params["axis"], equation.outvars[0].aval.dtype)


def window(shape: Shape, sizes: Shape, starts: Sequence[Any]) -> Slices:
    """XLA moves a window until it fits."""
    window = []
    for length, size, start in zip(shape, sizes, starts, strict=True):
        first = min(max(int(start), 0), length - size)
        window.append(slice(first, first + size))
    return tuple(window)


def _read_window(sizes: Shape, array: np.ndarray, *starts: Any) -> np.ndarray:
    return array[window(array.shape, sizes, starts)]


def _write_window(array: np.ndarray, part: np.ndarray, *starts: Any) -> np.ndarray:
    result = np.array(array)
    result[window(array.shape, part.shape, starts)] = part
    return result


def _indexed_axis(equation: Equation, looked_up: Shape, indexed: Shape, dropped: Shape, window_axes: Shape) -> int:
    """The axis, if a gather or scatter is `array[..., index, ...]`, of shape `looked_up`."""
    array, index, *_ = _shapes(equation.invars)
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
    axes, (shape,) = equation.params["dimension_numbers"], _shapes(equation.outvars)
    axis = _indexed_axis(equation, shape, axes.start_index_map, axes.collapsed_slice_dims, axes.offset_dims)
    if equation.params["mode"] == _TRUSTED:
        return partial(_taken, axis)
    return partial(_taken_or_filled, equation.params["fill_value"], axis)


def _added_at(axis: int, array: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    """On flat arrays, where NumPy is six times as fast."""
    result, places = array.flatten(), index.ravel()
    if result.size > array.shape[axis]:
        places = np.arange(result.size).reshape(array.shape).take(places, axis).ravel()
    np.add.at(result, places, values.ravel())
    return result.reshape(array.shape)


def _added_or_dropped(axis: int, array: np.ndarray, index: np.ndarray, values: np.ndarray) -> np.ndarray:
    is_inside = _is_inside(index, array.shape[axis])
    return _added_at(axis, array, index[is_inside], values[_along(axis, is_inside)])


def _scatter_add(equation: Equation) -> Function:
    axes, shape = equation.params["dimension_numbers"], _shapes(equation.invars)[2]
    indexed, dropped = axes.scatter_dims_to_operand_dims, axes.inserted_window_dims
    axis = _indexed_axis(equation, shape, indexed, dropped, axes.update_window_dims)
    return partial(_added_at if equation.params["mode"] == _TRUSTED else _added_or_dropped, axis)


def _chosen(which: np.ndarray, if_false: np.ndarray, if_true: np.ndarray) -> np.ndarray:
    return np.where(which, if_true, if_false)


def _select(equation: Equation) -> Function:
    require(equation.invars[0].aval.dtype == bool and len(equation.invars) == 3)
    return _chosen


def _convert(equation: Equation) -> Function:
    before, after = equation.invars[0].aval.dtype, equation.params["new_dtype"]
    require({before.kind, after.kind} <= set("biuf"))
    require(before.kind != "f" or after.kind in "fb")  # they differ on what no integer can hold
    return methodcaller("astype", after, copy=False)


def _round(equation: Equation) -> Function:
    require(equation.params["rounding_method"] == lax.RoundingMethod.TO_NEAREST_EVEN)
    return np.rint


def _bitcast(equation: Equation) -> Function:
    require(_shapes(equation.invars) == _shapes(equation.outvars))
    return methodcaller("view", equation.params["new_dtype"])


def _raised(power: int, array: np.ndarray) -> np.ndarray:
    """By products, as XLA does. NumPy's own power is far slower."""
    if power < 0:
        return 1 / _raised(-power, array)
    if power < 2:
        return array if power else np.ones_like(array)
    even = np.square(_raised(power // 2, array))
    return even * array if power % 2 else even


def _power(base: np.ndarray, exponent: np.ndarray) -> np.ndarray:
    return np.power(base, exponent, dtype=base.dtype)


def _one_minus_square(array: np.ndarray) -> np.ndarray:
    return (1 - array) * (1 + array)


def _logistic(array: np.ndarray) -> np.ndarray:
    """Three times as fast as SciPy's."""
    return 1 / (1 + np.exp(-array))


def _inverse_root(array: np.ndarray) -> np.ndarray:
    return 1 / np.sqrt(array)


def _elementwise(kinds: str, function: Function, equation: Equation) -> Function:
    """For operands of one type, whose kind is among `kinds`."""
    dtype = equation.invars[0].aval.dtype
    require(dtype.kind in kinds and all(each.aval.dtype == dtype for each in equation.invars))
    require(equation.params.get("out_dtype") is None)
    return function


_ELEMENTWISE: dict[str, dict[str, Function]] = {
    "biuf": {
        "eq": np.equal,
        "ne": np.not_equal,
        "lt": np.less,
        "le": np.less_equal,
        "gt": np.greater,
        "ge": np.greater_equal,
        "max": np.maximum,
        "min": np.minimum,
    },
    "iuf": {
        "add": np.add,
        "add_any": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "neg": np.negative,
        "abs": np.abs,
        "sign": np.sign,
        "square": np.square,
    },
    "biu": {"and": np.bitwise_and, "or": np.bitwise_or, "xor": np.bitwise_xor, "not": np.invert},
    "iu": {"shift_left": np.left_shift},
    "u": {"shift_right_logical": np.right_shift},
    "i": {"shift_right_arithmetic": np.right_shift},
    "f": {
        "div": np.divide,
        "sqrt": np.sqrt,
        "rsqrt": _inverse_root,
        "exp": np.exp,
        "expm1": np.expm1,
        "log": np.log,
        "log1p": np.log1p,
        "logistic": _logistic,
        "tanh": np.tanh,
        "one_minus_square": _one_minus_square,
        "erf": special.erf,
        "erfc": special.erfc,
        "floor": np.floor,
        "is_finite": np.isfinite,
    },
}

RULES: dict[str, Callable[[Equation], Function]] = {
    **{name: partial(_elementwise, kinds, f) for kinds, named in _ELEMENTWISE.items() for name, f in named.items()},
    "round": _round,
    "pow": lambda equation: _power,
    "integer_pow": lambda equation: np.square if equation.params["y"] == 2 else partial(_raised, equation.params["y"]),
    "select_n": _select,
    "convert_element_type": _convert,
    "bitcast_convert_type": _bitcast,
    "reduce_sum": partial(_reduction, np.add),
    "reduce_max": partial(_reduction, np.maximum),
    "reduce_min": partial(_reduction, np.minimum),
    "reduce_and": partial(_reduction, np.bitwise_and),
    "reduce_or": partial(_reduction, np.bitwise_or),
    "cumsum": _cumulative_sum,
    "dot_general": _dot,
    "cholesky": _cholesky,
    "triangular_solve": _triangular_solve,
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
