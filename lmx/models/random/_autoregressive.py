"""Effects at equally spaced times, whose correlation falls by one factor with each step."""

from collections.abc import Sequence

import numpy as np

from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._types import Array
from ._curved import CurvedTerm

_UNCORRELATED = 5.0  # the second parameter there. At zero the correlation is 1, and far out it nears −1


def _correlation_and_rest(x: Array) -> tuple[Array, Array]:
    """ρ and √(1 − ρ²), as rational functions, so that ρ = 1 is an ordinary point."""
    t = x / _UNCORRELATED
    return (1 - t * t) / (1 + t * t), 2 * t / (1 + t * t)


class AutoregressiveTerm(CurvedTerm):
    """`ar1(0 + factor(time) | g)`. The times are the factor's levels, in their order."""

    title = "ar1"
    is_sd = np.array([True, False])
    is_scale = np.array([True, True])

    def names(self, effects: Sequence[str], group: str) -> list[str]:
        return [f"sd(ar1|{group})", f"cor(ar1|{group})"]

    def summary_rows(self, effects: Sequence[str], components: np.ndarray) -> list[tuple[str, float, np.ndarray]]:
        return [(f"ar1 of {len(effects)} times", components[0], components[1:])]

    @staticmethod
    def root_of(x: Array, k: int) -> Array:
        xp, (correlation, rest) = namespace(x), _correlation_and_rest(x[1])
        powers, lag = xp.ones_like(x[:1]), np.subtract.outer(np.arange(k), np.arange(k))
        while len(powers) < k:
            powers = xp.concatenate([powers, powers * correlation ** len(powers)])
        innovation = xp.where(np.arange(k)[:, None] == 0, 1, rest)
        return x[0] * (lag >= 0)[..., None] * powers[np.abs(lag)] * innovation

    @staticmethod
    def reported(x: Array, k: int) -> Array:
        return namespace(x).stack([abs(x[0]), _correlation_and_rest(x[1])[0]])

    @staticmethod
    def parameters_of(reported: np.ndarray, k: int) -> np.ndarray:
        sd, correlation = reported
        return np.stack([sd, _UNCORRELATED * np.sqrt((1 - correlation) / (1 + correlation))])

    def uncorrelated(self, sd: np.ndarray) -> np.ndarray:
        return np.array([sd.mean(), _UNCORRELATED / 2])
