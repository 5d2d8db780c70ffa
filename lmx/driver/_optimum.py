"""Where a search ended, and what the criterion's second derivatives say about that point."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..kernels.linear._satterthwaite import FLAT, curvatures, standard_directions

_LEAST_CURVATURE = 1e-4  # assumed where the Hessian shows less; a saddle bends down by more
_CONVERGED = 1e-6  # of the criterion
_STEP_OFF_A_SADDLE = 0.3


class SecondDerivatives(NamedTuple):
    """The Hessian, and the slopes of the criterion's by-products with one parameter along the first axis."""

    hessian: np.ndarray
    slopes: Any


@dataclass(frozen=True, eq=False)
class Optimum:
    """A point, with the criterion's first and second derivatives there.

    For a very large model whose search ended cleanly, `second` computes them when they are first asked for.
    """

    x: np.ndarray
    value: float
    gradient: np.ndarray
    estimates: Any
    second: SecondDerivatives | Callable[[np.ndarray], SecondDerivatives]
    excess: float = 0.0  # what the criterion would lose if the parameters that it profiles out were at their best

    @property
    def deferred(self) -> bool:
        """Whether the second derivatives were left for later."""
        return callable(self.second)

    @cached_property
    def _second(self) -> SecondDerivatives:
        return self.second(self.x) if callable(self.second) else self.second

    @property
    def hessian(self) -> np.ndarray:
        """The criterion's second derivatives."""
        return self._second.hessian

    @property
    def slopes(self) -> Any:
        """The derivatives of the estimates, one parameter along the first axis."""
        return self._second.slopes

    @cached_property
    def _spectrum(self) -> tuple[np.ndarray, np.ndarray]:
        if not np.isfinite(self.hessian).all():
            return np.full(len(self.x), np.nan), np.eye(len(self.x))
        return curvatures(self.x, self.hessian)

    @property
    def flat(self) -> bool:
        """Whether some direction leaves the criterion unchanged, so that the data cannot choose along it."""
        return bool(self.flat_directions.size)

    @property
    def flat_directions(self) -> np.ndarray:
        """Those directions, in columns."""
        values, directions = self._spectrum
        return directions[:, np.abs(values) < FLAT]

    @property
    def open_directions(self) -> np.ndarray:
        """Those too along which it bends so little that it may be falling for ever."""
        values, directions = self._spectrum
        return directions[:, np.abs(values) < _LEAST_CURVATURE]

    @property
    def inverse_hessian(self) -> np.ndarray:
        """The inverse Hessian, made positive definite."""
        values, directions = self._spectrum
        return (directions / np.maximum(np.abs(values), _LEAST_CURVATURE)) @ directions.T

    @cached_property
    def shortfall(self) -> float:
        """How far the criterion could still fall, by Newton's estimate; infinite at a saddle."""
        values, _ = self._spectrum
        if not np.all(values > -_LEAST_CURVATURE):
            return np.inf
        return float(self.gradient @ self.inverse_hessian @ self.gradient / 2) + self.excess

    @property
    def converged(self) -> bool:
        """Whether this is a minimum."""
        return self.deferred or self.shortfall < _CONVERGED

    @cached_property
    def covariance_root(self) -> np.ndarray:
        """Independent directions of the parameters, one standard error long: S S' = 2 H⁻¹."""
        directions = standard_directions(*self._spectrum)
        return directions[:, directions.any(0)]

    def moved_to(self, x: np.ndarray) -> "Optimum":
        """Another point, for searches that begin there and assume this curvature."""
        return replace(self, x=x, second=self._second)

    def way_down(self) -> np.ndarray:
        """A step off a saddle, or zeros."""
        values, directions = self._spectrum
        return _STEP_OFF_A_SADDLE * directions[:, 0] if values[0] <= -_LEAST_CURVATURE else np.zeros_like(self.x)
