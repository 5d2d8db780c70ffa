"""The distribution of a new response, whose linear predictor is itself uncertain."""

import numpy as np
from scipy import special

from ..families._family import Distribution

_POINTS = np.linspace(-6, 6, 241)
_HALVINGS = 60
_BLOCK_ROWS = 2048


def _below(name: str, value: np.ndarray, mean: np.ndarray, size: np.ndarray, spread: float) -> np.ndarray:
    """P(count or measurement ≤ value)."""
    if name == "binomial":
        return np.where(value >= size, 1.0, special.betainc(np.maximum(size - value, 1), value + 1, 1 - mean))
    if name == "gamma":
        return special.gammainc(size / spread, value * size / spread / mean)
    if name == "poisson" or not spread:
        return special.gammaincc(value + 1, mean)
    return special.betainc(1 / spread, value + 1, 1 / (1 + spread * mean))


def predictive_limits(
    distribution: Distribution,
    eta: np.ndarray,
    se: np.ndarray,
    sizes: np.ndarray,
    spread: float,
    df: float,
    tail: float,
) -> np.ndarray:
    """Each new row's standard deviation and two quantiles, `[n, 3]`. `sizes` are trials or precisions."""
    blocks = np.array_split(np.arange(len(eta))[:, None], len(eta) // _BLOCK_ROWS + 1)
    return np.vstack([_limits(distribution, eta[at], se[at], sizes[at], spread, df, tail) for at in blocks])


def _limits(
    distribution: Distribution, eta: np.ndarray, se: np.ndarray, size: np.ndarray, spread: float, df: float, tail: float
) -> np.ndarray:
    name, points = distribution.name, eta + se * _POINTS
    chances = np.exp(-(_POINTS**2) / 2) * distribution.is_possible(points)
    chances = chances / chances.sum(1, keepdims=True)
    means = np.where(chances > 0, distribution.mean(points), 0.5)

    def expected(values: np.ndarray) -> np.ndarray:
        return np.sum(chances * values, axis=1, keepdims=True)

    centre = expected(means)
    noise = distribution.variance(means, spread) * (spread if distribution.has_dispersion else 1) / size
    sd = np.sqrt(expected(noise + (means - centre) ** 2))
    if name == "gaussian":
        reach = -special.stdtrit(df, tail) * sd
        return np.hstack([sd, centre - reach, centre + reach])

    unit, ends = size if name == "binomial" else 1.0, []
    for chance in (tail, 1 - tail):
        # By Chebyshev's inequality, no quantile lies beyond this.
        low, high = 0 * sd, unit * (centre + sd / np.sqrt(tail)) + (name != "gamma")
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            value = middle if name == "gamma" else np.floor(middle)
            is_enough = expected(_below(name, value, means, size, spread)) >= chance
            low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
            if name != "gamma" and not np.any(high - low > 0.25):
                break
        ends.append((high if name == "gamma" else np.floor(high)) / unit)
    return np.hstack([sd, *ends])
