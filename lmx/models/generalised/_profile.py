"""Profile a generalised likelihood, and simulate the rise of its deviance."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ...driver._task import Space
from ...kernels.laplace._criterion import LaplaceDesign
from ...kernels.laplace._link_variance import LinkVariance
from ...kernels.linear._constrained import Begun, Restricted, RestrictedAlike, Shares
from ...kernels.optimise._lanes import Start
from ...runtime._batches import Options
from ...runtime._jobs import Job, select
from ...runtime._sizes import block_diagonal
from ..core._constraint import Constraint
from ..core._profiling import DrawnRises, Profiling, Quantities
from ..families._response import drawing_weights
from ..likelihood._constrained_lanes import ConstrainedLanes, constrained_values, in_all_lanes, restriction_of
from ..random._constraints import CovarianceConstrainer, entry_moments, of_entries
from ._fit import GeneralisedFit
from ._problem import ORIGIN
from ._refits import LaplaceRefits, drawn_rows


class GeneralisedProfiling(Profiling):
    """A dispersion that is Pearson's scales the deviance, as in MASS, and has no profile of its own.

    Its test takes the statistic that would be the rise if Pearson's squares were normal ones.
    """

    fit: GeneralisedFit

    def __init__(self, fit: GeneralisedFit, quantities: Quantities | None = None) -> None:
        super().__init__(fit, quantities)
        self.problem, self.x = fit._search_point

    @cached_property
    def constrainer(self) -> CovarianceConstrainer:
        return CovarianceConstrainer(self.problem.parameters, self.x[: self.problem.variances], 1.0)

    def for_tests(self, quantities: Quantities) -> Profiling:
        drawing_weights(self.fit._family, self.fit._design)  # refuses what cannot be drawn
        return super().for_tests(quantities)

    def components(self) -> pd.Series:
        components = super().components()
        return components.iloc[:-1] if self.problem.by_deviance and not self.is_for_tests else components

    def reciprocals(self) -> list[int]:
        return [len(self.rows) + self.problem.variances] if self.problem.family.has_shape else []

    def function_steps(self) -> np.ndarray:
        """Those of the search's own units, which stay sane under separation."""
        return np.linalg.norm(self.rows @ self.problem.to_effects, axis=1)

    def component_limits(self) -> list[tuple[float, float, float]]:
        fit, problem, limits = self.fit, self.problem, []
        for component, (estimate, se) in enumerate(fit.varcomp.to_numpy()[: problem.variances]):
            low, high, step = self.constrainer.limits(component)
            limits.append((low, high, se if 0 < se < abs(estimate) else step))
        if len(limits) == len(self.components()):
            return limits
        if problem.phi is not None and problem.family.has_shape:
            return [*limits, (0, np.inf, float(problem.phi.unit) + fit._phi / np.sqrt(fit.nobs))]
        return limits + super().component_limits()

    @cached_property
    def _profile(self) -> "_LaplaceProfile":
        return _LaplaceProfile(self)

    @cached_property
    def _heading(self) -> np.ndarray:
        """The way that separation sends each quantity."""
        of_coef, others = np.split(self.fit._heading(), [self.functions.shape[1]])
        ahead, size = self.functions @ of_coef, np.abs(self.functions) @ np.abs(of_coef)
        return np.sign([*np.where(np.abs(ahead) > 1e-6 * size, ahead, 0), *others, others.any()])

    def _fixes_dispersion(self, which: Any) -> Any:
        return self.problem.by_deviance & (which == len(self.rows))

    def _of_dispersion(self, ratio: np.ndarray) -> np.ndarray:
        return self.fit.df_resid * (ratio - 1 - np.log(ratio))

    def rise(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        fit, centre = self.fit, self.searched(which, self.estimates().to_numpy()[which])
        # A separated coefficient fits no worse for running on in its own direction.
        is_onward, is_dispersion = self._heading[which] * np.sign(values - centre) > 0, self._fixes_dispersion(which)
        rises, is_searched = np.zeros(len(which)), ~is_onward & ~is_dispersion
        if is_searched.any():
            rises[is_searched] = self._profile.rise(which[is_searched], values[is_searched])
        if self.problem.by_deviance:
            rises = np.expm1(np.minimum(rises / fit.nobs, 100)) * fit.deviance / fit.dispersion
            rises[is_dispersion] = self._of_dispersion(fit.dispersion / values[is_dispersion] ** 2)
        return rises

    def drawn_rises(self, which: int, value: float, key: np.ndarray, options: Options) -> Job:
        fit, problem, profile = self.fit, self.problem, self._profile
        best = select(profile.optima(np.array([which]), np.array([value])), 0)
        modes, x = best.estimates
        x = of_entries(problem.parameters, x) if problem.variances else x
        phi = float(problem.phi_at(x))
        if problem.by_deviance:
            phi = value**2 if self._fixes_dispersion(which) else modes.pearson / fit.df_resid
        rows = drawn_rows(
            problem, key, problem.predictor(x), phi, x[: problem.variances] if problem.variances else None
        )
        inverse_hessian = problem.rough_inverse_hessian(problem.lifted(x))
        free = LaplaceRefits(problem, (problem.lifted(x), inverse_hessian), rows, options)

        (begun, start), *_ = profile.lanes_for(which, value)
        shared = profile.design, profile.shares, in_all_lanes(begun.restriction)
        criterion, start = RestrictedAlike(free.lanes.task.criterion), start._replace(x=problem.lifted(best.x))
        constrained = constrained_values(free.lanes, free.source, criterion, shared, start, options)

        @np.errstate(all="ignore")
        def run(numbers: np.ndarray) -> DrawnRises:
            optima = free.optima(numbers)
            dispersion, _ = free.dispersions(numbers, optima)
            if self._fixes_dispersion(which):
                rise = self._of_dispersion(dispersion / phi)
            else:
                rise = constrained(numbers) - optima.value
                if problem.by_deviance:
                    rise = np.expm1(rise / fit.nobs) * np.exp(optima.value / fit.nobs) / dispersion
            is_separated = np.isin(np.arange(len(numbers)), list(free.separations(numbers, optima)))
            return DrawnRises(np.where(optima.done | is_separated, rise, np.nan), is_separated)

        return Job(run, free.lanes.pace)


class _LaplaceProfile(ConstrainedLanes):
    def __init__(self, profiling: GeneralisedProfiling) -> None:
        self.profiling, problem = profiling, profiling.problem
        self.design: LaplaceDesign = problem.kernel_design(is_batch=True, order=1)
        if (crossing := self.design.crossing) is not None:
            patterns = problem.parameters.entry_patterns(problem.order)
            self.design = replace(self.design, crossing=crossing.with_patterns(patterns))
        response, plain = problem.own_response(self.design, is_batch=True), problem.task(self.design)
        self.modes, self.shares = response.u[:, 0], self._shares() if profiling.has_icc else None
        shared = self.design, self.shares, response
        task = replace(plain, criterion=Restricted(plain.criterion), design=shared, space=Space(), slots=0)
        super().__init__(task, len(profiling.x), profiling.estimates().index)

    def _shares(self) -> Shares:
        problem = self.profiling.problem
        slopes, base = problem.columns.mean(0) @ problem.to_effects, problem.predictor(0 * self.profiling.x).mean()
        residual = LinkVariance(base, slopes, problem.phi, problem.family)
        return Shares(entry_moments(problem.parameters, problem.design.groupings), residual)

    def _covariances(self, component: int, value: float) -> Constraint:
        profiling, empty = self.profiling, np.zeros(0)
        if not profiling.problem.variances:
            return Constraint(np.zeros((0, 0)), empty, empty.astype(bool), [empty], empty, empty)
        is_fixed = 0 <= component < profiling.problem.variances
        return profiling.constrainer.fix(component, value) if is_fixed else profiling.constrainer.free()

    def lanes_for(self, which: int, value: float) -> list[tuple[Begun, Start]]:
        profiling, problem = self.profiling, self.profiling.problem
        x, first, component = problem.lifted(profiling.x), problem.variances, which - len(profiling.rows)
        constraint, rest = self._covariances(component, value), x[first:]
        linear, constant, effects = np.eye(len(rest)), np.zeros(len(rest)), slice(problem.first_effect - first, None)
        if 0 <= which < len(profiling.rows):
            contrast = profiling.rows[which] @ problem.to_effects
            target = value - profiling.rows[which] @ problem.centre + ORIGIN * contrast.sum()
            linear[effects, effects] -= np.outer(contrast, contrast) / (contrast @ contrast)
            constant[effects] = contrast * target / (contrast @ contrast)
        elif component == first and problem.phi is not None:
            linear[0, 0] = 0
            constant[0] = problem.phi.of(value if problem.family.has_shape else value**2)
        restriction = restriction_of(constraint, self.shares, value if profiling.is_icc(which) else None)._replace(
            positive=np.append(constraint.positive, np.zeros(len(rest), bool)),
            linear=block_diagonal(constraint.linear, linear),
            constant=np.append(constraint.constant, constant),
        )
        inverse_hessian = np.diag(
            np.append(constraint.inverse_curvature, np.diag(problem.rough_inverse_hessian(x))[first:])
        )
        begun = Begun(restriction, self.modes)
        return [(begun, Start(np.append(start, rest), inverse_hessian)) for start in constraint.starts]
