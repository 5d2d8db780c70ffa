"""Special functions from sums, products and logarithms alone, so that all their derivatives are cheap and exact.

They run on NumPy arrays too.
"""

import functools
import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_derivatives import SymbolicZero

from ._arrays import computed_once, namespace, on_host
from ._settings import kernel_settings
from ._types import Array

_SMALL = 1e-3
_IMAGINARY_STEP = 1e-30
_ROOT_HALF_BITS = int(np.float64(0.5**0.5).view(np.int64))
_MANTISSA_BITS = 52
_ATANH_SERIES = tuple(2 / (2 * term + 1) for term in range(10))  # enough terms for arguments below 0.172


def polynomial(coefficients: Sequence[float], x: Array) -> Array:
    """By Horner's rule, with the constant first. JAX's own makes a loop of it."""
    total: Array = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        total = total * x + coefficient
    return total


def slope(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of an elementwise function. On the host the tangent rides in an imaginary part."""
    if on_host(x):
        return function(x + _IMAGINARY_STEP * 1j).imag / _IMAGINARY_STEP
    return jax.jvp(function, (x,), (jax.numpy.ones_like(x),))[1]


def with_slopes(*slopes: Callable[..., Array] | None) -> Callable[[Callable[..., Array]], Callable[..., Array]]:
    """Give an elementwise function its partial derivatives; None leaves one to autodiff, taken forwards.

    Reverse mode then keeps one array for each argument, and not one for each operation.
    """

    def decorate(function: Callable[..., Array]) -> Callable[..., Array]:
        traced = jax.custom_jvp(jax.jit(function))

        def partial(position: int, arguments: tuple[Array, ...]) -> Array:
            if (stated := slopes[position]) is not None:
                return stated(*arguments)
            before, after = arguments[:position], arguments[position + 1 :]
            return slope(lambda x: function(*before, x, *after), arguments[position])

        def rule(arguments: tuple[Array, ...], changes: tuple[Array, ...]) -> tuple[Array, Array]:
            moving = [position for position, change in enumerate(changes) if not isinstance(change, SymbolicZero)]
            return traced(*arguments), sum(partial(position, arguments) * changes[position] for position in moving)

        traced.defjvp(kernel_settings()(rule), symbolic_zeros=True)
        return functools.wraps(function)(lambda *arguments: (function if on_host(*arguments) else traced)(*arguments))

    return decorate


@with_slopes(lambda x: 1 / x)
def vectorised_log(x: Array) -> Array:
    """log x, for positive and finite x. A CPU's own takes doubles one at a time, as does any loop that has it."""
    if on_host(x) or x.dtype != np.float64:
        return namespace(x).log(x)
    bits = lax.bitcast_convert_type(x, np.int64)
    exponent = (bits - _ROOT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), np.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    logarithm = exponent.astype(np.int32) * math.log(2) + ratio * polynomial(_ATANH_SERIES, ratio * ratio)
    # The bits of a smaller number mean something else. XLA flushes one to zero, but NumPy does not.
    return jnp.where((x >= np.finfo(np.float64).smallest_normal) & (x < np.inf), logarithm, np.nan)


def _less_one(x: Array) -> Array:
    """x − 1, for x of at least one, in a form that XLA does not simplify when x is 1 + t."""
    return jnp.maximum(x, 1) - 1


@with_slopes(lax.logistic)
def softplus(x: Array) -> Array:
    """log(1 + exp x)."""
    if on_host(x):
        return np.logaddexp(x, 0)
    tail = jnp.exp(-jnp.abs(x))
    return jnp.maximum(x, 0) + vectorised_log(1 + tail) + (tail - _less_one(1 + tail))


def _log1p_over_slope(t: Array) -> Array:
    is_small = t < _SMALL
    series = -1 / 2 + t * (2 / 3 - t * (3 / 4 - t * (4 / 5 - t * 5 / 6)))
    return computed_once(jnp.where(is_small, series, (1 / (1 + t) - log1p_over(t)) / jnp.where(is_small, 1.0, t)))


@with_slopes(_log1p_over_slope)
def log1p_over(t: Array) -> Array:
    """log(1 + t) / t, for t that is not negative. It is 1 at zero."""
    if on_host(t):
        # Near zero the quotient has its digits, but its `slope` would have none.
        is_small = np.real(t) < _SMALL
        large = np.where(is_small, 1.0, t)
        series = 1 - t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t * (1 / 5 - t / 6))))
        return np.where(is_small, series, np.log1p(large) / large)
    rounded = 1 + t
    step = _less_one(rounded)  # its rounding cancels that of the logarithm's argument
    return computed_once(jnp.where(step == 0, 1, vectorised_log(rounded) / step))


@with_slopes(lambda x, rate: 1 / (1 + rate * x), lambda x, rate: x * x * _log1p_over_slope(rate * x))
def damped(x: Array, rate: Array) -> Array:
    """log(1 + rate x) / rate, which is x itself at a rate of zero."""
    return x * log1p_over(rate * x)


def x_log_x(x: Array) -> Array:
    """x log x, which is 0 at zero."""
    xp = namespace(x)
    return x * xp.log(xp.where(x > 0, x, 1.0))
