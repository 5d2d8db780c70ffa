"""Poisson and binomial numbers, each from one uniform.

The outcomes are tried from the mode outwards, which takes a few standard deviations of steps. Beyond a
variance of 10,000, Cornish and Fisher's expansion takes over: its probabilities are then within 1e-6.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp

from ..algebra._arrays import repeat_while
from ..algebra._gamma import log_gamma
from ..algebra._types import Array
from ._random import to_normal

_LARGEST_SEARCHED = 1e4
_NO_MASS = 1e-18
_ROUNDED_MASS, _MOST_COUNTED = 1e-10, 1e7


class _Walk(NamedTuple):
    distance: Array  # from the mode
    left: Array  # of the uniform, after the outcomes tried
    above: Array  # the probabilities at that distance
    below: Array
    outcome: Array


def _from_the_mode(u: Array, mode: Array, log_mass: Array, odds: Callable[[Array], tuple[Array, Array]]) -> Array:
    """`odds(j)` is P(j) / P(j − 1), as a numerator and a denominator."""

    def widen(search: _Walk) -> _Walk:
        distance = search.distance + 1
        gained, lost = odds(mode + distance), odds(mode - distance + 1)
        above = search.above * jnp.maximum(gained[0], 0) / gained[1]
        below = jnp.where(distance <= mode, search.below * lost[1] / lost[0], 0.0)
        left = search.left - above - below
        ends_here = (search.left > 0) & (left <= 0)
        outcome = jnp.where(ends_here, mode + jnp.where(search.left <= above, distance, -distance), search.outcome)
        return _Walk(distance, left, above, below, outcome)

    def is_unfinished(search: _Walk) -> Array:
        return ((search.left > 0) & (search.above + search.below > _NO_MASS)).any()

    mass = jnp.exp(log_mass)
    return repeat_while(is_unfinished, widen, _Walk(jnp.zeros((), u.dtype), u - mass, mass, mass, mode)).outcome


def _nearly_normal(u: Array, mean: Array, variance: Array, third_over_second: Array | float) -> Array:
    z = to_normal(u)
    return jnp.round(mean + jnp.sqrt(variance) * z + third_over_second * (z * z - 1) / 6)


def _times_log(count: Array, value: Array) -> Array:
    return count * jnp.log(jnp.where(count > 0, value, 1.0))


def poisson_counts(u: Array, mean: Array) -> Array:
    """One count for each uniform."""
    is_large = ~(mean <= _LARGEST_SEARCHED)
    rate = jnp.where(is_large, 0.0, mean)
    mode = jnp.floor(rate)
    searched = _from_the_mode(u, mode, _times_log(mode, rate) - rate - log_gamma(mode + 1), lambda j: (rate, j))
    return jnp.where(is_large, _nearly_normal(u, mean, mean, 1.0), searched)


def binomial_counts(u: Array, trials: Array, chance: Array) -> Array:
    """One count of successes for each uniform."""
    variance = trials * chance * (1 - chance)
    is_large = variance > _LARGEST_SEARCHED
    rarer = jnp.where(is_large, 0.0, jnp.minimum(chance, 1 - chance))
    mode = jnp.floor((trials + 1) * rarer)
    ways = log_gamma(trials + 1) - log_gamma(mode + 1) - log_gamma(trials - mode + 1)
    log_mass = ways + _times_log(mode, rarer) + (trials - mode) * jnp.log1p(-rarer)
    searched = _from_the_mode(u, mode, log_mass, lambda j: ((trials - j + 1) * rarer, j * (1 - rarer)))
    exact = jnp.where(chance > 0.5, trials - searched, searched)
    return jnp.where(is_large, _nearly_normal(u, trials * chance, variance, 1 - 2 * chance), exact)


def positive_counts(mass: Array, probability: Callable[[Array], Array], most: Array | float) -> Array:
    """The first count at which the probabilities, from that of one up, reach this `mass`. Zero where there is none."""

    def add_next(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, left, found = search
        is_open = (left > 0) & (count < most)
        return count + 1, jnp.where(is_open, left - probability(count + 1 + 0 * left), 0), found + is_open

    start = jnp.zeros((), mass.dtype), mass * (1 - _ROUNDED_MASS), jnp.zeros_like(mass)
    return repeat_while(lambda search: (search[1] > 0).any() & (search[0] < _MOST_COUNTED), add_next, start)[2]
