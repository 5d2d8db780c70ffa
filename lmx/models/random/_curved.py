"""The base of any kind of term whose Λ is not linear in its parameters."""

from abc import abstractmethod
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from ..._errors import LmxError
from ...kernels.algebra._types import Array
from ...kernels.mixed._factor import Curve, curve_slopes
from ...runtime._compile import call
from ._term import IMPOSSIBLE, NEGLIGIBLE, RandomTerm

_ORDINARY = 0.37  # a value of the parameters at which no kind should be special


class CurvedTerm(RandomTerm):
    """A kind states `is_sd`, `names` and the three functions below, which must run on NumPy and under JAX.

    A parameter that is a standard deviation scales its effects, and the others are unbounded. All effects
    share one unit. Derivatives come from autodiff.
    """

    @staticmethod
    @abstractmethod
    def root_of(x: Array, k: int) -> Array:
        """Λ `[k, k, b]`, from parameters `[m, b]`."""

    @staticmethod
    @abstractmethod
    def reported(x: Array, k: int) -> Array:
        """The components `[m, b]`, with the standard deviations in the parameters' own unit."""

    @staticmethod
    @abstractmethod
    def parameters_of(reported: np.ndarray, k: int) -> np.ndarray:
        """The inverse of `reported`."""

    @classmethod
    def whitening_of(cls, r: np.ndarray) -> np.ndarray:
        return np.eye(len(r)) * np.sqrt(len(r)) / np.linalg.norm(r)

    @property
    def is_scale(self) -> np.ndarray:
        return self.is_sd

    def _in_lanes(self, function: Callable[[Array, int], Array], x: np.ndarray) -> np.ndarray:
        found = np.moveaxis(function(x.reshape(-1, x.shape[-1]).T, len(self.columns)), -1, 0)
        return found.reshape(*x.shape[:-1], *found.shape[1:])

    def _units(self, sigma: Any) -> np.ndarray:
        return np.where(self.is_sd, self.whitening[0, 0] * np.asarray(sigma)[..., None], 1)

    def root(self, x: np.ndarray) -> np.ndarray:
        return self._in_lanes(self.root_of, x)

    def for_kernels(self) -> Curve:
        return Curve(self.root_of, self.reported, range(self.start, self.parameters.stop), self.columns)

    def components(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        return self._in_lanes(self.reported, x) * self._units(sigma)

    def jacobian(self, x: np.ndarray, sigma: float) -> np.ndarray:
        _, slopes = call(curve_slopes, self.for_kernels(), x, quick=True)
        return slopes * self._units(sigma)[:, None] if x[self.is_scale].all() else np.nan * slopes

    def _parameters_at(self, components: np.ndarray, sigma: float) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self._in_lanes(self.parameters_of, components / self._units(sigma))

    def at(self, components: np.ndarray, sigma: float) -> tuple[Self, np.ndarray]:
        if not np.isfinite(x := self._parameters_at(components, sigma)).all():
            raise LmxError(IMPOSSIBLE)
        return self, x

    def sd_and_correlation(self, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        root = self.whitening @ self.root(self._parameters_at(components, 1.0))
        sd = np.linalg.norm(root, axis=-1)
        with np.errstate(invalid="ignore"):
            return sd, root @ root.mT / (sd[..., None] * sd[..., None, :])

    def directions(self) -> np.ndarray:
        x = np.full(len(self.is_sd), _ORDINARY)
        half = np.moveaxis(call(curve_slopes, self.for_kernels(), x, quick=True)[0], -1, 0) @ self.root(x).T
        return half + half.mT

    def uncorrelated(self, sd: np.ndarray) -> np.ndarray:
        return self.is_sd * sd.mean()

    def rough_curvatures(self, x: np.ndarray, groups: int) -> np.ndarray:
        variance = max(np.mean(x[self.is_sd] ** 2), 1)
        of_log_sd = 4 * (variance / (1 + variance / np.sqrt(groups))) ** 2
        return np.where(self.is_sd, of_log_sd / variance, of_log_sd)

    def snapped(self, x: np.ndarray) -> np.ndarray:
        return x * ~(self.is_scale & (np.abs(x) < NEGLIGIBLE))
