"""The sturdy optimiser: BFGS steps driven from the host, then checked against the exact Hessian."""

import functools
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ..kernels._optimise import Criterion, advance, begin, with_curvature, with_gradient
from ..kernels._profiled import Estimates
from ..runtime._compile import call, on_device
from ._uncertainty import Uncertainty

# Up to this much arithmetic an evaluation, compiling costs more than running ever will.
LIGHT_WORK = 1e5
_FLAT = 1e-7
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point, with the criterion's first and second derivatives there."""

    x: np.ndarray
    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    estimates: Estimates
    slopes: Estimates  # the derivatives of the estimates, one parameter along the first axis

    @functools.cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        """Curvatures and their directions, measured against the size of each parameter."""
        size = np.sqrt(1 + self.x**2)
        if not np.isfinite(self.hessian).all():
            return np.full(len(size), np.nan), np.diag(size)
        curvatures, directions = np.linalg.eigh(self.hessian * np.outer(size, size))
        return curvatures, directions * size[:, None]

    @property
    def flat(self) -> bool:
        """Whether some direction leaves the criterion unchanged, so that the data cannot choose along it."""
        return bool(np.any(np.abs(self._spectrum[0]) < _FLAT))

    @property
    def inverse_hessian(self) -> np.ndarray:
        """The inverse Hessian, made positive definite."""
        curvatures, directions = self._spectrum
        return (directions / np.maximum(np.abs(curvatures), 1e-4)) @ directions.T

    @property
    def shortfall(self) -> float:
        """How far the criterion could still fall, by Newton's estimate; infinite at a saddle."""
        if not np.all(self._spectrum[0] > -1e-4):
            return np.inf
        return float(self.gradient @ self.inverse_hessian @ self.gradient / 2)

    @property
    def converged(self) -> bool:
        """Whether this is a minimum."""
        return self.shortfall < 1e-6

    @property
    def spread(self) -> np.ndarray:
        """Independent directions of the parameters, one standard error long: S S' = 2 H⁻¹."""
        curvatures, directions = self._spectrum
        return directions[:, curvatures > _FLAT] * np.sqrt(2 / curvatures[curvatures > _FLAT])

    def way_down(self) -> np.ndarray:
        """A step off a saddle, or zeros."""
        curvatures, directions = self._spectrum
        return 0.3 * directions[:, 0] if curvatures[0] <= -1e-4 else np.zeros_like(self.x)

    def uncertainty(self, rank: int, scale: float, df: float) -> Uncertainty:
        """The covariance of the first `rank` effects, for a response that was divided by `scale`."""
        at, slopes, unit = self.estimates, self.slopes, scale**2 / df
        changes = slopes.rss[:, None, None] * at.unscaled + at.rss * slopes.unscaled
        along = np.einsum("dij,de->eij", changes[:, :rank, :rank], self.spread)
        return Uncertainty(unit * at.rss * at.unscaled[:rank, :rank], df, unit * along)

    def standard_errors(self, jacobian: np.ndarray, per_log_sigma: np.ndarray, df: float) -> np.ndarray:
        """By the delta method, for functions of the parameters and of log sigma, which moves with them."""
        total = jacobian + np.outer(per_log_sigma, self.slopes.rss / (2 * self.estimates.rss))
        return np.sqrt(np.sum((total @ self.spread) ** 2, axis=1) + per_log_sigma**2 / (2 * df))


class Problem:
    """One criterion on one set of data. `size` is about the count of rows, and `work` the cost of an evaluation."""

    def __init__(self, criterion: Criterion, data: tuple[Any, ...], size: float, work: float) -> None:
        self.criterion, self.data, self.light = criterion, on_device(data), work < LIGHT_WORK
        self.noise, self.tolerance = 1e-13 * (size + 100), 1e-15 if self.light else 1e-9

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        if self.light:  # one small program then serves both needs
            return self._along(x, np.zeros_like(x))[0]
        return call(with_gradient, self.criterion, x, *self.data, static=(0,))

    def _along(self, x: np.ndarray, direction: np.ndarray) -> tuple[Any, Any]:
        return call(with_curvature, self.criterion, x, direction, *self.data, static=(0,), quick=self.light)

    def descend(self, x: np.ndarray, inverse_hessian: np.ndarray, tolerance: float = 0) -> tuple[np.ndarray, float]:
        """Run BFGS from `x`; gives the point reached and the criterion there."""
        search = begin(x[:, None], inverse_hessian[..., None])
        for _ in range(100 + 20 * len(x)):
            value, gradient, _ = self._evaluate(search.x + search.step)
            with np.errstate(all="ignore"):
                search, _ = advance(search, value, gradient, tolerance or self.tolerance, self.noise)
            if search.done[0] or not np.abs(search.step).max() > 1e-13:
                break
        return search.x[:, 0], float(search.value[0])

    def examine(self, x: np.ndarray) -> Optimum:
        """The exact Hessian at `x`, a column at a time."""
        columns = [self._along(x[:, None], direction[:, None]) for direction in np.eye(len(x))]
        value, gradient, estimates = jax.tree.map(lambda leaf: leaf[..., 0], columns[0][0])
        _, hessian, slopes = jax.tree.map(lambda *leaves: np.stack(leaves)[..., 0], *(change for _, change in columns))
        return Optimum(x, float(value), gradient, (hessian + hessian.T) / 2, estimates, slopes)

    def settle(self, x: np.ndarray) -> Optimum:
        """Restart from the exact Hessian, off any saddle, until it confirms a minimum."""
        optimum = self.examine(x)
        for _ in range(_ROUNDS):
            if optimum.shortfall < 100 * self.tolerance or not np.isfinite(optimum.hessian).all():
                break
            optimum = self.examine(self.descend(optimum.x + optimum.way_down(), optimum.inverse_hessian)[0])
        return optimum
