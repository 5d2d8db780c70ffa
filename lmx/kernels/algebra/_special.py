"""Special functions from sums, products and logarithms alone, so that all their derivatives are cheap and exact.

They run on NumPy arrays too.
"""

from collections.abc import Callable

import jax

from ._arrays import namespace, on_host
from ._types import Array

_SHIFT = 8  # from here on, Stirling's series is good to 1e-14
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_HALF_LOG_TWO_PI = 0.9189385332046727
_SMALL = 1e-3
_IMAGINARY_STEP = 1e-30


def slope(function: Callable[[Array], Array], x: Array) -> Array:
    """The derivative of an elementwise function. On the host the tangent rides in an imaginary part."""
    if on_host(x):
        return function(x + _IMAGINARY_STEP * 1j).imag / _IMAGINARY_STEP
    return jax.jvp(function, (x,), (jax.numpy.ones_like(x),))[1]


def _stirling_remainder(reciprocal: Array) -> Array:
    total: Array = _STIRLING[-1]
    for coefficient in _STIRLING[-2::-1]:
        total = coefficient + total * reciprocal * reciprocal
    return total * reciprocal


def log_gamma(x: Array) -> Array:
    """log Γ(x), for positive x."""
    xp, shifted, product = namespace(x), x + _SHIFT, x
    for step in range(1, _SHIFT):
        product = product * (x + step)
    stirling = (shifted - 0.5) * xp.log(shifted) - shifted + _HALF_LOG_TWO_PI + _stirling_remainder(1 / shifted)
    return stirling - xp.log(product)


def log1p_over(t: Array) -> Array:
    """log(1 + t) / t, which is 1 at zero."""
    xp, is_small = namespace(t), t < _SMALL
    series = 1 - t * (1 / 2 - t * (1 / 3 - t * (1 / 4 - t * (1 / 5 - t / 6))))
    large = xp.where(is_small, 1.0, t)
    return xp.where(is_small, series, xp.log1p(large) / large)


def log_rising(y: Array, step: Array) -> Array:
    """Σ log(1 + j step) over j below y. Unlike a difference of log Γ, it keeps its digits as the step vanishes."""
    xp, reciprocal = namespace(y, step), step / (1 + _SHIFT * step)
    grown, product = y * reciprocal, 1.0
    for j in range(_SHIFT):
        product = product * (1 + y * (step / (1 + j * step)))
    leading = ((y - 0.5) * grown + y) * log1p_over(grown) + y * (xp.log1p(_SHIFT * step) - 1)
    return leading + _stirling_remainder(reciprocal / (1 + grown)) - _stirling_remainder(reciprocal) - xp.log(product)


def x_log_x(x: Array) -> Array:
    """x log x, which is 0 at zero."""
    xp = namespace(x)
    return x * xp.log(xp.where(x > 0, x, 1.0))
