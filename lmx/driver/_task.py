"""What a model tells the driver."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..kernels.optimise._bfgs import Criterion

# Doubles touched in an evaluation, beyond which a program for the gradient alone repays its own compilation.
WORTH_TWO_PROGRAMS = 2e6


class Space:
    """A criterion's parameters, as a search sees them. The defaults suit unbounded ones with a single optimum."""

    def rough_inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        """A guess at the inverse curvature near `x`."""
        return np.eye(len(x))

    @property
    def has_many_optima(self) -> bool:
        """Whether every search should also try the `further_starts`."""
        return False

    def further_starts(self, x: np.ndarray) -> list[np.ndarray]:
        """Where else a search that starts at `x` could begin."""
        return []

    def is_on_boundary(self, x: np.ndarray) -> bool:
        """Whether `x` is at a limit, where only the exact Hessian can tell an optimum from a saddle."""
        return False

    def recentred(self, x: np.ndarray, design: Any) -> tuple["Space", np.ndarray, Any]:
        """The coordinates that suit an optimum near `x`; that point in them; and the design for them."""
        return self, x, design

    @property
    def axes(self) -> list[np.ndarray | None]:
        """How `recentred` has turned it."""
        return []

    def turned(self, axes: Sequence[np.ndarray | None], design: Any) -> tuple["Space", Any]:
        """The coordinates that have these `axes`, and the design for them."""
        return self, design

    def snapped(self, x: np.ndarray) -> np.ndarray:
        """`x`, put on the boundary if it is as good as there."""
        return x

    def expressed(self, other: "Space", x: np.ndarray) -> np.ndarray:
        """The point `x` of a `recentred` space, in this one's coordinates."""
        return x


@dataclass(frozen=True, eq=False)
class Task:
    """Minimise `criterion(x, design, data)`, whose `x` and `data` have a lane on their last axis."""

    criterion: Criterion
    design: Any
    space: Space
    rows: float  # about how many terms the criterion sums, which sets its rounding
    lane_work: float  # the doubles that one lane of a batch touches in an evaluation
    work: float  # the arithmetic of an evaluation that shares nothing with other lanes
    slots: int = 0  # the parameters that the design takes, if idle ones pad them
    is_slow_to_compile: bool = False  # so that the Hessian's program should serve the search too
    has_poles: bool = False  # whether the criterion can fall without end at a finite point, which is no estimate
    is_mostly_elimination: bool = False  # which is slow to compile, and no faster for it
