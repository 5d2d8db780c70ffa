"""Hold one parameter of a `gls` fit's errors, and leave the rest free."""

from typing import Any

import numpy as np
from scipy import optimize

from ..kernels._gls import gls_criterion
from ..kernels._rows import unit_residuals
from ..models.gls._gls import GlsFit
from ._mixed_pins import Holding

_REACH = 12.0  # of the unconstrained parameters: a correlation is then within 1e-5 of its limit


class GlsPins:
    """The criterion of a fit by ML. Each reported parameter is an increasing function of one of its own."""

    criterion, relative = staticmethod(gls_criterion), 0.0

    def __init__(self, fit: GlsFit) -> None:
        self.errors, self.x, design = fit._errors, fit._optimum.x, fit._kernel_design()
        y, taken_out, (self.scale,) = unit_residuals(
            (fit._residuals() * np.sqrt(fit._design.weights))[:, None], design.fixed.T
        )
        self.data: tuple[Any, ...] = design, y
        self.origin, self.work = fit._effects + taken_out[: fit.rank, 0], 3.0 * design.fixed.size

    def limits(self, component: int) -> tuple[float, float, float]:
        """A component's least and greatest values, and a step to search by."""
        low, high = (float(self.errors.values(self.x + side * _REACH)[component]) for side in (-1, 1))
        return low, high, float(np.ptp(self.errors.values(self.x + np.array([[0], [0.2]]))[:, component]))

    def free(self) -> Holding:
        """Nothing held."""
        size, curvature = len(self.x), np.diag(self.errors.rough_inverse_hessian())
        return Holding(np.eye(size), np.zeros(size), np.zeros(size, bool), [self.x], curvature)

    def hold(self, component: int, value: float) -> Holding:
        """Fix the parameter behind the component."""
        holding, own = self.free(), self.errors.reported.start + component
        shift = optimize.brentq(lambda step: self.errors.values(self.x + step)[component] - value, -_REACH, _REACH)
        holding.linear[own, own], holding.constant[own] = 0, self.x[own] + shift
        return holding
