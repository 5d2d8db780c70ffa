"""Profile a Gaussian likelihood, and simulate the rise of its deviance."""

from abc import ABC, abstractmethod
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...driver._task import Space, Task
from ...kernels.linear._constrained import Constrained, ConstrainedAlike, Constraints, Profiled, Response, Shares
from ...kernels.linear._gaussian import Units
from ...kernels.optimise._lanes import Optima, Start
from ...runtime._batches import Options
from ...runtime._jobs import Job, select
from ...runtime._sizes import padded
from ..core._constraint import Constrainer
from ..core._lane import Lane
from ..core._part import part_of
from ..core._profiling import DrawnRises, Profiling, Quantities
from ._constrained_lanes import ConstrainedLanes, constrained_values, in_all_lanes, restriction_of
from ._fit import LikelihoodFit
from ._nesting import by_likelihood
from ._parts import LikelihoodReplicates, likelihood_of


class GaussianProfiling(Profiling, ABC):
    """A kind of model says how to fix each of its variance parameters."""

    fit: LikelihoodFit

    @property
    def is_relative_to_sigma(self) -> Any:
        """Whether the criterion's parameters are, or which are, while the constraints are in the data's units."""
        return False

    @abstractmethod
    def lane(self) -> Lane:
        """The criterion's arguments for the fit's own response, less its fixed part."""

    @property
    @abstractmethod
    def constrainer(self) -> Constrainer:
        """How to fix its variance parameters."""

    def for_constraints(self, design: Any) -> Any:
        """A design in the kernels' form, taking the parameters that the constraints give."""
        return design

    def own_parameters(self, x: np.ndarray) -> np.ndarray:
        """The fit's, from those."""
        return x

    def shares(self) -> Shares | None:
        """What fixes its ICC."""
        return None

    def for_tests(self, quantities: Quantities) -> Profiling:
        return type(self)(by_likelihood(self.fit, reml=True), quantities)

    def component_limits(self) -> list[tuple[float, float, float]]:
        limits = []
        for component, (estimate, se) in enumerate(self.fit.varcomp.to_numpy()[:-1]):
            low, high, step = self.constrainer.limits(component)
            # Near a boundary the standard error says little about the interval.
            limits.append((low, high, se if 0 < se < abs(estimate) else step))
        return limits + super().component_limits()

    @cached_property
    def _profile(self) -> "_GaussianProfile":
        return _GaussianProfile(self)

    def rise(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        return self._profile.rise(which, values)

    def drawn_rises(self, which: int, value: float, key: np.ndarray, options: Options) -> Job:
        fit, profile = self.fit, self._profile
        best = select(profile.optima(np.array([which]), np.array([value])), 0)
        x, sigma = self.own_parameters(best.estimates.x), float(best.estimates.sigma)
        truth = replace(fit, _optimum=fit._optimum.moved_to(x), sigma=sigma)
        free = part_of(truth, LikelihoodReplicates, "bootstrap_confint").parametric(key, False, options)

        # A replicate lacks the true fixed part, so a function of it is fixed at zero.
        (constraints, start), *_ = profile.lanes_for(which, value)
        width, floor = free.width, np.append(profile.free.floor, 0)
        constraints = constraints._replace(contrast=padded(constraints.contrast[: fit.rank], [width]), target=0.0)
        design, units = self.for_constraints(free.lanes.task.design), Units(np.zeros((width, 1)), np.full(1, sigma))
        shared = design, profile.model, units, in_all_lanes(constraints)
        start = start._replace(x=np.where(np.abs(best.x) < floor, floor, best.x))
        criterion = ConstrainedAlike(free.lanes.task.criterion)
        constrained = constrained_values(free.lanes, free.source, criterion, shared, start, options)

        def run(numbers: np.ndarray) -> DrawnRises:
            optima = free.lanes(numbers)
            rise = np.where(optima.done, constrained(numbers) - optima.value, np.nan)
            return DrawnRises(rise, np.zeros(len(numbers), bool))

        return Job(run, free.lanes.pace)


class _GaussianProfile(ConstrainedLanes):
    """That of a Gaussian deviance."""

    def __init__(self, profiling: GaussianProfiling) -> None:
        fit, lane, estimates = profiling.fit, profiling.lane(), profiling.estimates()
        self.profiling, self.free, self.estimates = profiling, profiling.constrainer.free(), estimates.to_numpy()
        self.rows = padded(profiling.rows, (len(profiling.rows), len(lane.units.origin)))
        numbers = (np.asarray(each, float) for each in (fit._likelihood_df, fit.sigma, profiling.is_relative_to_sigma))
        df, sigma, relative = numbers
        self.model = Profiled(df, sigma, relative, profiling.shares() if profiling.has_icc else None)
        design = profiling.for_constraints(lane.design)
        plain, shared = likelihood_of(fit).task(design), (design, self.model, Response(lane.response, lane.units))
        task = Task(Constrained(plain.criterion), shared, Space(), fit.nobs, plain.lane_work, plain.work)
        super().__init__(task, len(self.free.positive) + 1, estimates.index)

    def _values(self, optima: Optima) -> np.ndarray:
        """To first order, fixing a parameter exactly would cost a spring's own term once more."""
        return optima.value + optima.estimates.strain

    def lanes_for(self, which: int, value: float) -> list[tuple[Constraints, Start]]:
        fit, component = self.profiling.fit, which - len(self.rows)
        last = len(self.profiling.components()) - 1
        fixes_sigma, fixes_function = component == last, 0 <= which < len(self.rows)
        constraint = self.profiling.constrainer.fix(component, value) if 0 <= component < last else self.free
        restriction = restriction_of(constraint, self.model.shares, value if component > last else None)
        constraints = Constraints(
            restriction=restriction._replace(
                positive=np.append(constraint.positive, False),
                linear=padded(constraint.linear, (len(constraint.linear), len(constraint.positive) + 1)),
            ),
            log_sigma=np.log(value / fit.sigma) if fixes_sigma else 0.0,
            log_sigma_step=0.0 if fixes_sigma else (2 * fit.nobs) ** -0.5,
            contrast=self.rows[which] if fixes_function else np.zeros(self.rows.shape[1]),
            target=value - self.estimates[which] if fixes_function else 0.0,
        )
        inverse_hessian = np.diag(np.append(constraint.inverse_curvature, 0.5))
        if (soft := constraint.soft) is not None:
            constraints, slopes = constraints._replace(spring=(soft.stiffness, soft.value)), np.append(soft.slopes, 0)
            curvature = np.linalg.inv(inverse_hessian) + 2 * soft.stiffness.sum() * np.outer(slopes, slopes)
            inverse_hessian = np.linalg.inv(curvature)
        return [(constraints, Start(np.append(start, 0), inverse_hessian)) for start in constraint.starts]
