"""One parameter fixed and the rest free, as a profile needs."""

from typing import NamedTuple, Protocol

import numpy as np


class SoftConstraint(NamedTuple):
    """A spring that keeps one of a correlation's reported parameters near a value."""

    stiffness: np.ndarray  # for each of them
    value: float
    slopes: np.ndarray  # of that one, along the free parameters


class Constraint(NamedTuple):
    """The criterion's parameters are `linear` z + `constant`. Each start is tried."""

    linear: np.ndarray
    constant: np.ndarray
    positive: np.ndarray
    starts: list[np.ndarray]
    inverse_curvature: np.ndarray
    floor: np.ndarray  # the least size of a start: on a boundary the gradient vanishes for any data
    soft: SoftConstraint | None = None


class Constrainer(Protocol):
    """The means to fix each of some variance parameters."""

    def limits(self, component: int) -> tuple[float, float, float]:
        """A parameter's least and greatest values, and a step to search by near a boundary."""

    def free(self) -> Constraint:
        """Nothing fixed."""

    def fix(self, component: int, value: float) -> Constraint:
        """One parameter fixed."""
