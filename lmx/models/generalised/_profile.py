"""Profile a generalised likelihood: each value of each parameter is a lane of the driver."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd

from ...driver._task import Space
from ...kernels.linear._constrained import Restricted, Restriction
from ...kernels.optimise._lanes import Start
from ...runtime._sizes import block_diagonal
from ..core._constraint import Constraint
from ..core._interface import Profiling, Rise
from ..likelihood._profile import ConstrainedLanes
from ..random._constraints import CovarianceConstrainer
from ._fit import GeneralisedFit
from ._problem import ORIGIN


class GeneralisedProfiling(Profiling):
    """A dispersion that is Pearson's scales the deviance, as in MASS, and has no profile of its own."""

    fit: GeneralisedFit

    def __init__(self, fit: GeneralisedFit) -> None:
        super().__init__(fit)
        self.problem, self.x = fit._search_point

    @cached_property
    def constrainer(self) -> CovarianceConstrainer:
        return CovarianceConstrainer(self.problem.parameters, self.x[: self.problem.variances], 1.0)

    def estimates(self) -> pd.Series:
        estimates = self.fit._estimates()
        return estimates.iloc[:-1] if self.problem.by_deviance else estimates

    def reciprocals(self) -> list[int]:
        return [len(self.estimates()) - 1] if self.problem.family.has_shape else []

    def coefficient_steps(self) -> np.ndarray:
        """Those of the search's own units, which stay sane under separation."""
        return np.linalg.norm(self.fit._basis.to_coef_or_nan @ self.problem.to_effects, axis=1)

    def variance_limits(self) -> list[tuple[float, float, float]]:
        fit, problem, limits = self.fit, self.problem, []
        for component, (estimate, se) in enumerate(fit.varcomp.to_numpy()[: problem.variances]):
            low, high, step = self.constrainer.limits(component)
            limits.append((low, high, se if 0 < se < abs(estimate) else step))
        if problem.phi is None:
            return limits
        if problem.family.has_shape:
            return [*limits, (0, np.inf, float(problem.phi.unit) + fit._phi / np.sqrt(fit.nobs))]
        return limits + super().variance_limits()

    def rise(self) -> Rise:
        fit, lanes = self.fit, _LaplaceProfile(self)
        lost = np.sign(fit._heading())

        def rise(which: np.ndarray, values: np.ndarray) -> np.ndarray:
            # A separated coefficient fits no worse for running on in its own direction.
            is_onward = lost[which] * np.sign(values - self.estimates().to_numpy()[which]) > 0
            rises = np.zeros(len(which))
            if not is_onward.all():
                rises[~is_onward] = lanes(which[~is_onward], values[~is_onward])
            return (
                np.expm1(np.minimum(rises / fit.nobs, 100)) * fit.deviance / fit.dispersion
                if self.problem.by_deviance
                else rises
            )

        return rise


class _LaplaceProfile(ConstrainedLanes):
    def __init__(self, profiling: GeneralisedProfiling) -> None:
        self.profiling, problem = profiling, profiling.problem
        design = problem.kernel_design(is_batch=True, order=1)
        if design.crossing is not None:
            design = replace(
                design, crossing=design.crossing.with_patterns(problem.parameters.entry_patterns(problem.order))
            )
        response, plain = problem.own_response(design, is_batch=True), problem.task(design)
        self.modes = response.u[:, 0]
        task = replace(plain, criterion=Restricted(plain.criterion), design=(design, response), space=Space(), slots=0)
        super().__init__(task, len(profiling.x), profiling.estimates().index)

    def _covariances(self, component: int, value: float) -> Constraint:
        profiling, empty = self.profiling, np.zeros(0)
        if not profiling.problem.variances:
            return Constraint(np.zeros((0, 0)), empty, empty.astype(bool), [empty], empty)
        is_fixed = 0 <= component < profiling.problem.variances
        return profiling.constrainer.fix(component, value) if is_fixed else profiling.constrainer.free()

    def _lanes_for(self, which: int, value: float) -> list[tuple[Restriction, Start]]:
        problem, fit = self.profiling.problem, self.profiling.fit
        x, first, coefficients = problem.lifted(self.profiling.x), problem.variances, len(fit._coef)
        constraint, rest = self._covariances(which - coefficients, value), x[first:]
        linear, constant, effects = np.eye(len(rest)), np.zeros(len(rest)), slice(problem.first_effect - first, None)
        if 0 <= which < coefficients:
            contrast = fit._basis.to_coef[which] @ problem.to_effects
            target = value - fit._basis.to_coef[which] @ problem.centre + ORIGIN * contrast.sum()
            linear[effects, effects] -= np.outer(contrast, contrast) / (contrast @ contrast)
            constant[effects] = contrast * target / (contrast @ contrast)
        elif which == coefficients + first and problem.phi is not None:
            linear[0, 0] = 0
            constant[0] = problem.phi.of(value if problem.family.has_shape else value**2)
        restriction = Restriction(
            positive=np.append(constraint.positive, np.zeros(len(rest), bool)),
            linear=block_diagonal(constraint.linear, linear),
            constant=np.append(constraint.constant, constant),
            u=self.modes,
        )
        inverse_hessian = np.diag(
            np.append(constraint.inverse_curvature, np.diag(problem.rough_inverse_hessian(x))[first:])
        )
        return [(restriction, Start(np.append(start, rest), inverse_hessian)) for start in constraint.starts]
