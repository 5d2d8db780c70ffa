"""Rules that compute: entry by entry, along axes, and with matrices."""

import math
from functools import partial
from operator import methodcaller

import numpy as np
from jax import lax
from scipy import special

from ._rules import Equation, Function, Rule, Shape, require, shapes


def _reduction(operation: np.ufunc, equation: Equation) -> Function:
    require(equation.invars[0].aval.size or operation.identity is not None)
    return partial(operation.reduce, axis=tuple(equation.params["axes"]), dtype=equation.outvars[0].aval.dtype)


def _cumulative_sum(equation: Equation) -> Function:
    require(not equation.params["reverse"])
    return methodcaller("cumsum", equation.params["axis"], equation.outvars[0].aval.dtype)


def _product(orders: list[Shape], stacks: list[Shape], shape: Shape, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    product = left.transpose(orders[0]).reshape(stacks[0]) @ right.transpose(orders[1]).reshape(stacks[1])
    return product.reshape(shape)


def _dot(equation: Equation) -> Function:
    """Each side becomes a stack of matrices."""
    require(len({each.aval.dtype for each in (*equation.invars, *equation.outvars)}) == 1)
    summed_axes, batch_axes = equation.params["dimension_numbers"]
    orders, stacks = [], []
    for side, (shape, summed, batch) in enumerate(zip(shapes(equation.invars), summed_axes, batch_axes, strict=True)):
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
    options = {"lower": params["lower"], "trans_a": params["transpose_a"], "diag": params["unit_diagonal"]}
    return partial(_solved, options)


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
    require(shapes(equation.invars) == shapes(equation.outvars))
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

ARITHMETIC: dict[str, Rule] = {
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
}
