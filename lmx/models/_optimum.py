"""The sturdy optimiser: BFGS steps driven from the host, then checked against the exact Hessian."""

import contextlib
import copy
import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from ..kernels._optimise import Criterion, advance, begin, with_curvature, with_gradient
from ..kernels._profiled import Estimates
from ..runtime._compile import call, on_device
from ..runtime._threads import one_blas_thread
from ._uncertainty import Uncertainty

# Up to this much arithmetic an evaluation, compiling costs more than running ever will.
LIGHT_WORK = 1e5
# Beyond this, the Hessian would take as long as the search, and waits until something needs it.
_HUGE_WORK = 3e7
_FLAT = 1e-7
_ROUNDS = 6


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point, with the criterion's first and second derivatives there.

    `second` holds the Hessian and the slopes of the estimates. For a very large model whose search
    ended cleanly it holds the problem instead, and they are computed when first asked for.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    estimates: Estimates
    second: "tuple[np.ndarray, Estimates] | Problem"

    @property
    def deferred(self) -> bool:
        """Whether the second derivatives were left for later."""
        return isinstance(self.second, Problem)

    @functools.cached_property
    def _second(self) -> Any:
        return copy.copy(self.second).examine(self.x).second if isinstance(self.second, Problem) else self.second

    @property
    def hessian(self) -> np.ndarray:
        """The criterion's second derivatives."""
        return self._second[0]

    @property
    def slopes(self) -> Estimates:
        """The derivatives of the estimates, one parameter along the first axis."""
        return self._second[1]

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
        return self.deferred or self.shortfall < 1e-6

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
        unit, at = scale**2 / df, self.estimates
        return Uncertainty(unit * at.rss * at.unscaled[:rank, :rank], df, functools.partial(self._wobble, rank, unit))

    def _wobble(self, rank: int, unit: float) -> np.ndarray:
        changes = self.slopes.rss[:, None, None] * self.estimates.unscaled + self.estimates.rss * self.slopes.unscaled
        return unit * np.einsum("dij,de->eij", changes[:, :rank, :rank], self.spread)

    def standard_errors(self, jacobian: np.ndarray, per_log_sigma: np.ndarray, df: float) -> np.ndarray:
        """By the delta method, for functions of the parameters and of log sigma, which moves with them."""
        total = jacobian + np.outer(per_log_sigma, self.slopes.rss / (2 * self.estimates.rss))
        return np.sqrt(np.sum((total @ self.spread) ** 2, axis=1) + per_log_sigma**2 / (2 * df))


class Descent(NamedTuple):
    """Where a search ended, and whether by its own stopping test."""

    point: Optimum
    done: bool


class Problem:
    """One criterion on one set of data. `size` is about the count of rows, and `work` the cost of an evaluation."""

    def __init__(self, criterion: Criterion, data: tuple[Any, ...], size: float, work: float) -> None:
        self.criterion, self.arrays, self.light, self.huge = criterion, data, work < LIGHT_WORK, work > _HUGE_WORK
        self.noise, self.tolerance = 1e-13 * (size + 100), 1e-15 if self.light else 1e-7 if self.huge else 1e-9

    @functools.cached_property
    def data(self) -> tuple[Any, ...]:
        """The arrays, on the device."""
        return on_device(self.arrays)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "data"}

    def _evaluate(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, Any]:
        if self.light:  # one small program then serves both needs
            return self._along(x, np.zeros_like(x))[0]
        return call(with_gradient, self.criterion, x, *self.data, static=1)

    def _along(self, x: np.ndarray, direction: np.ndarray) -> tuple[Any, Any]:
        return call(with_curvature, self.criterion, x, direction, *self.data, static=1, quick=self.light)

    def descend(self, x: np.ndarray, inverse_hessian: np.ndarray, tolerance: float = 0) -> Descent:
        """Run BFGS from `x`."""
        search, reached = begin(x[:, None], inverse_hessian[..., None]), None
        with contextlib.nullcontext() if self.light else one_blas_thread():
            for _ in range(100 + 20 * len(x)):
                value, gradient, estimates = self._evaluate(search.x + search.step)
                with np.errstate(all="ignore"):
                    search, moved = advance(search, value, gradient, max(tolerance, self.tolerance), self.noise)
                reached = estimates if moved[0] else reached
                if search.done[0] or not np.abs(search.step).max() > 1e-13:
                    break
        x, value, gradient, reached = jax.tree.map(lambda leaf: leaf[..., 0], (*search[:3], reached))
        return Descent(Optimum(x, float(value), gradient, reached, copy.copy(self)), bool(search.done[0]))

    def examine(self, x: np.ndarray) -> Optimum:
        """The exact Hessian at `x`, a column at a time."""
        with contextlib.nullcontext() if self.light else one_blas_thread():
            columns = [self._along(x[:, None], direction[:, None]) for direction in np.eye(len(x))]
        value, gradient, estimates = jax.tree.map(lambda leaf: leaf[..., 0], columns[0][0])
        _, hessian, slopes = jax.tree.map(lambda *leaves: np.stack(leaves)[..., 0], *(change for _, change in columns))
        return Optimum(x, float(value), gradient, estimates, ((hessian + hessian.T) / 2, slopes))

    def settle(self, x: np.ndarray) -> Optimum:
        """Restart from the exact Hessian, off any saddle, until it confirms a minimum."""
        optimum = self.examine(x)
        for _ in range(_ROUNDS):
            if optimum.shortfall < 100 * self.tolerance or not np.isfinite(optimum.hessian).all():
                break
            optimum = self.examine(self.descend(optimum.x + optimum.way_down(), optimum.inverse_hessian).point.x)
        return optimum
