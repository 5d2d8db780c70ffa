"""log Γ and its kin, from sums, products and logarithms, with slopes that keep programs short. On NumPy too."""

import functools
import math
from collections.abc import Callable

import jax.numpy as jnp

from ._arrays import computed_once, namespace
from ._special import log1p_over, polynomial, vectorised_log, with_slopes
from ._types import Array

_SHIFT = 8  # from here on, Stirling's series is good to 1e-14
_STIRLING = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360)
_HALF_LOG_TWO_PI = 0.9189385332046727


def _stirling_remainder(reciprocal: Array) -> Array:
    return polynomial(_STIRLING, reciprocal * reciprocal) * reciprocal


@functools.cache
def _polygamma(order: int) -> Callable[[Array], Array]:
    """That derivative of log Γ, from the first on. Each is the slope of the last, so none is ever differentiated."""

    def leading(power: int, k: int) -> float:
        """The factor that k derivatives bring to x^−power."""
        return math.prod(range(-power, -power - k, -1))

    @with_slopes(lambda x: _polygamma(order + 1)(x))
    def derivative(x: Array) -> Array:
        inverse = 1 / (x + _SHIFT)
        series = polynomial([each * leading(2 * term + 1, order) for term, each in enumerate(_STIRLING)], inverse**2)
        first = vectorised_log(x + _SHIFT) if order == 1 else leading(1, order - 2) * inverse ** (order - 1)
        steps = sum((1 / (x + step)) ** order for step in range(_SHIFT)) + inverse**order / 2
        return computed_once(first - leading(1, order - 1) * steps + series * inverse ** (order + 1))

    return derivative


@with_slopes(lambda x: _polygamma(1)(x))
def log_gamma(x: Array) -> Array:
    """log Γ(x), for positive x."""
    xp, shifted, product = namespace(x), x + _SHIFT, x
    for step in range(1, _SHIFT):
        product = product * (x + step)
    stirling = (shifted - 0.5) * xp.log(shifted) - shifted + _HALF_LOG_TWO_PI + _stirling_remainder(1 / shifted)
    return stirling - xp.log(product)


def _euler_maclaurin(term: int, power: int) -> float:
    """The coefficient of z^−(power + 2 term + 1) in Σ (z + j)^−power."""
    return _STIRLING[term] * (2 * term + 1) * math.comb(2 * term + power, power - 1)


@functools.cache
def _share_powers(power: int) -> Callable[[Array, Array], Array]:
    """Σ (1 + j step)^−power over j below y. Each has its slope from the next, so none is ever differentiated."""

    def along_step(y: Array, step: Array) -> Array:
        return power * (_share_powers(power + 1)(y, step) - total(y, step)) / step

    def beyond_the_integral(first: Array, step: Array) -> Array:
        """That of the sum from j = `first` to infinity, by Euler and Maclaurin's formula after some plain terms."""
        share = 1 / (1 + (first + _SHIFT) * step)
        series = polynomial([_euler_maclaurin(term, power) for term in range(len(_STIRLING))], (share * step) ** 2)
        plain = sum((1 / (1 + (first + j) * step)) ** power for j in range(_SHIFT))
        return plain + share**power * (0.5 + series * share * step)

    @with_slopes(None, along_step)
    def total(y: Array, step: Array) -> Array:
        share = 1 / (1 + _SHIFT * step)
        ratio = 1 / (1 + y * step * share)
        mean = log1p_over(y * step * share) if power == 1 else sum(ratio**k for k in range(1, power)) / (power - 1)
        remainder = beyond_the_integral(0 * step, step) - beyond_the_integral(y, step)
        return computed_once(y * share**power * mean + remainder)

    return total


def _log_rising_slope(y: Array, step: Array) -> Array:
    """Near a step of zero its closed form loses digits, and two terms of its series are enough."""
    is_small = step * (1 + y) < jnp.finfo(jnp.result_type(y, step)).eps ** 0.375
    large = jnp.where(is_small, 1, step)
    series = y * (y - 1) * (1 / 2 - step * (2 * y - 1) / 6)
    return jnp.where(is_small, series, (y - _share_powers(1)(y, large)) / large)


@with_slopes(None, _log_rising_slope)
def log_rising(y: Array, step: Array) -> Array:
    """Σ log(1 + j step) over j below y. Unlike a difference of log Γ, it keeps its digits as the step vanishes."""
    xp, reciprocal = namespace(y, step), step / (1 + _SHIFT * step)
    grown, product = y * reciprocal, 1.0
    for j in range(_SHIFT):
        product = product * (1 + y * (step / (1 + j * step)))
    leading = ((y - 0.5) * grown + y) * log1p_over(grown) + y * (xp.log1p(_SHIFT * step) - 1)
    return (
        leading
        + _stirling_remainder(reciprocal / (1 + grown))
        - _stirling_remainder(reciprocal)
        - vectorised_log(product)
    )
