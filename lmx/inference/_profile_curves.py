"""Where a profile reaches a given height."""

from typing import Any

import numpy as np

from .._errors import LmxError
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import part_of
from ..models.core._profiling import Profiling
from ._roots import find_roots

_MOST_DOUBLINGS = 40


def require_profile(fit: Fit, function: str) -> Profiling:
    """That part of a fit whose likelihood has a maximum."""
    model = part_of(fit, Profiling, function)
    linear(fit).warn_if_robust(function)
    if not fit.sigma > 0:
        raise LmxError("The fit has no residual variation, so its likelihood has no maximum to profile.")
    return model


class ProfileCurves:
    """A height is the root of the deviance's rise. Values are on the scale of the search."""

    def __init__(self, model: Profiling, tolerance: float = 1e-6) -> None:
        self.model, self.limits, self.tolerance = model, model.limits(), tolerance
        self.centre = model.searched(np.arange(len(self.limits)), model.estimates().to_numpy())

    def whole_ranges(self) -> np.ndarray:
        """For those without an estimate. Any correlation with a constant fits; an aliased coefficient has none."""
        return np.where(np.isfinite(self.limits[:, :1]), self.limits[:, :2], np.nan)

    def ends(self, which: np.ndarray, side: np.ndarray, height: Any) -> tuple[np.ndarray, np.ndarray]:
        """Where each quantity reaches its height on one side, or else its bound; and the height that it has there."""
        limits, centre, height = self.limits[which], self.centre[which], np.broadcast_to(height, len(which))
        bound = np.where(side < 0, limits[:, 0], limits[:, 1])

        def excess(value: np.ndarray, at: np.ndarray) -> np.ndarray:
            return np.sqrt(np.clip(self.model.rise(which[at], value), 0, 1e6)) - height[at]

        near, far, unbracketed = centre.copy(), centre.copy(), height > 0
        at_near, at_far = -height, -height
        for doubling in range(_MOST_DOUBLINGS):
            walking = np.flatnonzero(unbracketed & (far != bound))
            if not len(walking):
                break
            near[walking], at_near[walking] = far[walking], at_far[walking]
            stride = 1.3 * height * 2.0**doubling * limits[:, 2]
            far[walking] = np.clip(centre + side * stride, *limits[:, :2].T)[walking]
            at_far[walking] = excess(far[walking], walking)
            unbracketed = at_far < 0
        ends, inside = bound.copy(), np.flatnonzero(~unbracketed)
        ends[inside] = find_roots(
            lambda value, at: excess(value, inside[at]),
            (near[inside], far[inside]),
            at_ends=(at_near[inside], at_far[inside]),
            near_zero=self.tolerance,
        )
        return ends, height + np.minimum(at_far, 0)
