"""A family's own parameter φ: how it is reported, and the unit-free coordinate in which a search sees it."""

from typing import Any, NamedTuple

import numpy as np

from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._types import Array


class OwnParameter(NamedTuple):
    """`varcomp` reports φ to this `power`, under this `name`."""

    name: str
    power: float
    is_dispersion: bool

    def reported(self, phi: Any) -> Any:
        """Infinite for a reciprocal of zero."""
        with np.errstate(divide="ignore"):
            return np.power(phi, self.power, dtype=float)

    def phi(self, reported: Any) -> Any:
        """The inverse of `reported`."""
        return np.power(reported, 1 / self.power, dtype=float)


DISPERSION = OwnParameter("sigma", 0.5, is_dispersion=True)
SHAPE = OwnParameter("shape", -1.0, is_dispersion=False)


class Squared(NamedTuple):
    """φ = unit × x², so that zero is an ordinary point."""

    unit: Array

    def at(self, x: Array) -> Array:
        """φ."""
        return self.unit * x * x

    def of(self, phi: Array) -> Array:
        """x."""
        return namespace(phi).sqrt(phi / self.unit)

    def log_slope(self, x: float) -> float:
        """d log φ / dx."""
        return 2 / x if x else np.nan


class Exponentiated(NamedTuple):
    """φ = unit × exp(step × x)."""

    unit: Array
    step: Array

    def at(self, x: Array) -> Array:
        """φ."""
        return self.unit * namespace(x).exp(self.step * x)

    def of(self, phi: Array) -> Array:
        """x."""
        return namespace(phi).log(phi / self.unit) / self.step

    def log_slope(self, x: float) -> float:
        """d log φ / dx."""
        return self.step
