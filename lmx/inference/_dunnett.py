"""The largest of several correlated t statistics, which is Dunnett's test."""

from typing import Any

import numpy as np
from scipy import special

from ._roots import find_roots
from ._studentized_range import studentized_tail

_STRONGEST_LOADING = 0.995
_SAMPLED_VALUES = 2**20


class LargestT:
    """The distribution of the largest statistic, or with two `sides` of the largest in size."""

    def __init__(self, correlation: np.ndarray, sides: int) -> None:
        from scipy.interpolate import CubicSpline

        self._count, self._sides = len(correlation), sides
        loadings = _loadings(correlation)
        step = 0.25 if loadings is None else 0.1
        z = np.concatenate([np.arange(0 if sides == 2 else -6, 7, step), [7, 8, 9, 11, 13, 16, 20, 25, 30, 37]])
        shares = _sampled(correlation, z, sides) if loadings is None else _integrated(loadings, z, sides)
        self._ends, self._log_share = z[[0, -1]], CubicSpline(z, np.log(shares))

    def _log_normal_tail(self, w: np.ndarray) -> np.ndarray:
        """Bonferroni's bound, times the share of it that is left when the events overlap."""
        z = w / np.sqrt(2)
        return np.log(self._sides * self._count) + special.log_ndtr(-z) + self._log_share(np.clip(z, *self._ends))

    def tail(self, t: Any, df: Any) -> np.ndarray:
        """P(it exceeds t)."""
        return studentized_tail(self._log_normal_tail, np.sqrt(2) * np.maximum(t, -1e100), df)

    def quantile(self, level: float, df: np.ndarray) -> np.ndarray:
        """The point with `level` below it. It lies between those of one test and of Bonferroni's."""
        low, high = (-special.stdtrit(df, (1 - level) / self._sides / tests) for tests in (1, self._count))
        bracket = low - 0.01, high + 0.01
        return find_roots(lambda t, at: np.log(self.tail(t, df[at]) / (1 - level)), bracket, relative=1e-9)


def _loadings(correlation: np.ndarray) -> np.ndarray | None:
    """λ, if each correlation is λᵢλⱼ, as it is when independent means share a control."""
    count = len(correlation)
    off = correlation - np.eye(count)
    if count < 3 or not off.any():
        loadings = np.full(count, np.sqrt(np.abs(off).max()) * (off.min() > -1e-12))
    else:
        # Σ rᵢⱼ rᵢₖ / Σ rⱼₖ over the pairs j ≠ k that leave out i is λᵢ².
        with np.errstate(all="ignore"):
            loadings = np.sqrt((off.sum(1) ** 2 - np.sum(off**2, axis=1)) / (off.sum() - 2 * off.sum(1)))
    if not np.isfinite(loadings).all():
        return None
    rebuilt = np.outer(loadings, loadings) - np.diag(loadings**2)
    return loadings if np.allclose(rebuilt, off, atol=1e-8) and loadings.max() < _STRONGEST_LOADING else None


def _integrated(loadings: np.ndarray, z: np.ndarray, sides: int) -> np.ndarray:
    """Given their common part, the normals are independent."""
    common, step = np.linspace(-46, 46, 2301, retstep=True)
    log_inside = np.zeros((len(z), len(common)))
    for loading, count in zip(*np.unique(loadings.round(10), return_counts=True), strict=True):
        above, below = (
            special.ndtr((sign * loading * common - z[:, None]) / np.sqrt(1 - loading**2)) for sign in (1, -1)
        )
        with np.errstate(divide="ignore"):
            log_inside += count * np.log1p(-np.minimum(above + (sides == 2) * below, 1))
    tails = -np.expm1(log_inside) @ np.exp(-(common**2) / 2) * step / np.sqrt(2 * np.pi)
    return tails / (sides * len(loadings) * special.ndtr(-z))


def _sampled(correlation: np.ndarray, z: np.ndarray, sides: int) -> np.ndarray:
    """The mean of 1 / (how many exceed z), given that one does. The points are fixed, so the result repeats."""
    from scipy.stats import qmc

    count = len(correlation)
    values, axes = np.linalg.eigh(correlation)
    points = qmc.Sobol(count + 1, rng=0).random_base2(max(int(np.log2(_SAMPLED_VALUES / count**2)), 8))
    points = np.clip(points, 1e-12, 1 - 1e-12)
    normals = special.ndtri(points[:, 1:]) @ (axes * np.sqrt(np.maximum(values, 0)))[:, ::-1].T
    beyond = -special.ndtri_exp(np.log(points[:, 0]) + special.log_ndtr(-z)[:, None])
    shares = np.zeros(len(z))
    for given, row in enumerate(correlation):
        draws = normals - np.outer(normals[:, given], row) + beyond[:, :, None] * row
        exceeding = np.sum((np.abs(draws) if sides == 2 else draws) > z[:, None, None], axis=2)
        shares += np.mean(1 / np.maximum(exceeding, 1), axis=1) / count
    return shares
