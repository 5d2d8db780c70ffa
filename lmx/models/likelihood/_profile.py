"""Profile a Gaussian likelihood: each value of each parameter is a lane of the driver."""

from abc import ABC, abstractmethod
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..._errors import listing, warn
from ...driver._batch import Lanes
from ...driver._task import Space, Task
from ...kernels.linear._constrained import Constrained, Constraints, Profiled
from ...kernels.optimise._lanes import Optima, Ready, Start
from ...runtime._batches import Options
from ...runtime._devices import home_device
from ...runtime._sizes import padded
from ..core._constraint import Constrainer
from ..core._interface import Profiling, Rise
from ..core._lane import Lane
from ._fit import LikelihoodFit
from ._parts import likelihood_of

_LANES = 16
_LANES_FOR_A_PARAMETER = 20  # about how many an interval's two ends take
_FAR_BEYOND_ANY_INTERVAL = 30  # a rise of the deviance
NOTHING = -1  # the position of no parameter


class GaussianProfiling(Profiling, ABC):
    """A kind of model says how to fix each of its variance parameters."""

    fit: LikelihoodFit
    is_relative_to_sigma: (
        Any  # whether the criterion's parameters are, or which are, while the constraints are in the data's units
    )

    @abstractmethod
    def lane(self) -> Lane:
        """The criterion's arguments for the fit's own response, less its fixed part."""

    @property
    @abstractmethod
    def constrainer(self) -> Constrainer:
        """How to fix its variance parameters."""

    def estimates(self) -> pd.Series:
        return self.fit._estimates()

    def variance_limits(self) -> list[tuple[float, float, float]]:
        limits = []
        for component, (estimate, se) in enumerate(self.fit.varcomp.to_numpy()[:-1]):
            low, high, step = self.constrainer.limits(component)
            # Near a boundary the standard error says little about the interval.
            limits.append((low, high, se if 0 < se < abs(estimate) else step))
        return limits + super().variance_limits()

    def rise(self) -> Rise:
        return _GaussianProfile(self)


class ConstrainedLanes(ABC):
    """The least value of a criterion with a parameter fixed, less the least of all."""

    def __init__(self, task: Task, free: int, names: pd.Index) -> None:
        options = Options(devices=[home_device()], count=_LANES_FOR_A_PARAMETER * len(names))
        self.names, self.lanes = names, Lanes(task, Ready(), np.zeros(free), None, options, lanes=_LANES)
        self.lowest = np.inf
        self.lowest = self._deviance(np.array([NOTHING]), np.zeros(1)).item()

    @abstractmethod
    def _lanes_for(self, which: int, value: float) -> list[tuple[Any, Start]]:
        """The data and the start of each search that is tried."""

    def __call__(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._deviance(which, values) - self.lowest

    def _deviance(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        tries = [self._lanes_for(*pair) for pair in zip(which, values, strict=True)]
        lanes = [lane for each in tries for lane in each]
        constraints, starts = jax.tree.map(lambda *leaves: np.array(leaves), *lanes)
        firsts = np.cumsum([0, *map(len, tries)])[:-1]

        def is_settled(optima: Optima) -> np.ndarray:
            """A value is settled once one start has converged, or if it is too far out to be an interval's end."""
            is_far = np.fmin.reduceat(optima.value, firsts) > self.lowest + _FAR_BEYOND_ANY_INTERVAL
            return np.logical_or.reduceat(optima.done, firsts) | is_far

        optima = self.lanes(constraints, starts, lambda optima: np.repeat(is_settled(optima), list(map(len, tries))))
        if (doubtful := ~is_settled(optima) & (which != NOTHING)).any():
            warn(f"The profile of {listing(dict.fromkeys(self.names[which[doubtful]]))} did not converge everywhere.")
        return np.fmin.reduceat(self._values(optima), firsts)

    def _values(self, optima: Optima) -> np.ndarray:
        return optima.value


class _GaussianProfile(ConstrainedLanes):
    """That of a Gaussian deviance."""

    def __init__(self, model: GaussianProfiling) -> None:
        fit, lane = model.fit, model.lane()
        self.model, self.free = model, model.constrainer.free()
        self.to_coef = padded(fit._basis.to_coef, (len(fit._coef), len(lane.units.origin)))
        self.scale = lane.units.scale.item()
        self.origin = fit._coef + self.to_coef @ lane.units.origin[:, 0]
        numbers = (
            np.asarray(each, float) for each in (fit.nobs, (fit.sigma / self.scale) ** 2, model.is_relative_to_sigma)
        )
        plain = likelihood_of(fit).task(lane.design)
        shared = Profiled(lane.design, lane.response, *numbers)
        task = Task(Constrained(plain.criterion), shared, Space(), fit.nobs, plain.lane_work, plain.work)
        super().__init__(task, len(self.free.positive) + 1, fit._estimates().index)

    def _values(self, optima: Optima) -> np.ndarray:
        """To first order, fixing a parameter exactly would cost a spring's own term once more."""
        return optima.value + optima.estimates

    def _lanes_for(self, which: int, value: float) -> list[tuple[Constraints, Start]]:
        fit, coefficients = self.model.fit, len(self.to_coef)
        fixes_sigma, fixes_coefficient = which == len(self.names) - 1, 0 <= which < coefficients
        is_free = fixes_sigma or which < coefficients
        constraint = self.free if is_free else self.model.constrainer.fix(which - coefficients, value)
        constraints = Constraints(
            positive=np.append(constraint.positive, False),
            linear=padded(constraint.linear, (len(constraint.linear), len(constraint.positive) + 1)),
            constant=constraint.constant,
            log_sigma=np.log(value / fit.sigma) if fixes_sigma else 0.0,
            log_sigma_step=0.0 if fixes_sigma else (2 * fit.nobs) ** -0.5,
            contrast=self.to_coef[which] if fixes_coefficient else np.zeros(self.to_coef.shape[1]),
            target=(value - self.origin[which]) / self.scale if fixes_coefficient else 0.0,
        )
        inverse_hessian = np.diag(np.append(constraint.inverse_curvature, 0.5))
        if (soft := constraint.soft) is not None:
            constraints, slopes = constraints._replace(spring=(soft.stiffness, soft.value)), np.append(soft.slopes, 0)
            curvature = np.linalg.inv(inverse_hessian) + 2 * soft.stiffness.sum() * np.outer(slopes, slopes)
            inverse_hessian = np.linalg.inv(curvature)
        return [(constraints, Start(np.append(start, 0), inverse_hessian)) for start in constraint.starts]
