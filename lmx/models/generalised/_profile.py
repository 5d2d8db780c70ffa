"""Profile a generalised likelihood, and simulate the rise of its deviance."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError
from ...driver._task import Space
from ...kernels.laplace._criterion import LaplaceDesign
from ...kernels.laplace._link_variance import LinkVariance
from ...kernels.linear._constrained import Begun, Restricted, RestrictedAlike, Shares
from ...kernels.optimise._lanes import Start
from ...runtime._batches import Options
from ...runtime._jobs import Job, select
from ...runtime._sizes import block_diagonal
from ..core._constraint import Constraint
from ..core._profiling import ICC, DrawnRises, Profiling, Quantities
from ..families._response import drawing_weights
from ..likelihood._constrained_lanes import ConstrainedLanes, constrained_values, in_all_lanes, restriction_of
from ..random._constraints import CovarianceConstrainer, entry_moments, of_entries
from ._coordinates import ORIGIN
from ._fit import GeneralisedFit
from ._refits import LaplaceRefits, family_rows


class GeneralisedProfiling(Profiling):
    """A dispersion that is Pearson's scales the deviance, as in MASS, and has no profile of its own.

    Its test takes the statistic that would be the rise if Pearson's squares were normal ones.
    """

    fit: GeneralisedFit

    def __init__(self, fit: GeneralisedFit, quantities: Quantities | None = None) -> None:
        super().__init__(fit, quantities)
        self.searched_problem, self.x = fit._search_point
        self.problem = problem = self.searched_problem
        if problem.own_space:
            self.problem = replace(problem, own_space=problem.own_space.straightened(self.x[problem.variances :]))

    @cached_property
    def constrainer(self) -> CovarianceConstrainer:
        return CovarianceConstrainer(self.problem.parameters, self.x[: self.problem.variances], 1.0)

    def for_tests(self, quantities: Quantities) -> Profiling:
        drawing_weights(self.fit._family, self.fit._design)  # refuses what cannot be drawn
        if quantities.has_icc and np.isnan(getattr(self.fit, ICC)):
            raise LmxError(f"There is no icc for {self.fit._kind}.")
        return super().for_tests(quantities)

    def components(self) -> pd.Series:
        components = super().components()
        return components.iloc[:-1] if self.problem.by_deviance and not self.is_for_tests else components

    def reciprocals(self) -> list[int]:
        return list(len(self.rows) + self.problem.variances + np.flatnonzero(self.problem.own.powers < 0))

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
        if problem.own_space is None or problem.family.has_dispersion:
            return limits + super().component_limits()
        own, space = problem.own, problem.own_space
        units = np.linalg.norm(space.slopes(problem.lifted(self.x)[problem.variances :]), axis=1)
        for value, unit, power, is_positive, owner in zip(
            fit._own, units, own.powers, own.is_positive, own.owners, strict=True
        ):
            if not is_positive:
                limits.append((-np.inf, np.inf, unit))
            elif owner.scale == "square":
                limits.append((0, np.inf, unit))
            else:
                limits.append((1e-6 * value**power, np.inf, unit * value ** (power - 1)))
        return limits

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
        own, effects = problem.own_at(x), x[problem.first_effect :]
        if problem.by_deviance:
            own[0] = value**2 if self._fixes_dispersion(which) else modes.pearson / fit.df_resid
        theta = x[: problem.variances]
        rows, problem = (
            family_rows(problem, key, problem.predictor(x), own, theta if len(theta) else None),
            self.searched_problem,
        )
        if problem.own_space and problem is not self.problem:
            x = np.append(theta, problem.own_space.point(own, effects))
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
                rise = self._of_dispersion(dispersion / own[0])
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
        residual = LinkVariance(base, slopes, self.design.coordinates, problem.family)
        return Shares(entry_moments(problem.parameters, problem.design.groupings), residual)

    def _covariances(self, component: int, value: float) -> Constraint:
        profiling, empty = self.profiling, np.zeros(0)
        if not profiling.problem.variances:
            return Constraint(np.zeros((0, 0)), empty, empty.astype(bool), [empty], empty, empty)
        is_fixed = 0 <= component < profiling.problem.variances
        return profiling.constrainer.fix(component, value) if is_fixed else profiling.constrainer.free()

    def _fixed_contrast(self, which: int, value: float) -> tuple[np.ndarray, float] | None:
        """That of the parameters after the covariances', and its value, if the quantity is among those."""
        rows, problem = self.profiling.rows, self.profiling.problem
        if 0 <= which < len(rows):
            contrast = rows[which] @ problem.to_effects
            target = value - rows[which] @ problem.centre + ORIGIN * contrast.sum()
            return np.pad(contrast, (problem.first_effect - problem.variances, 0)), target
        position = which - len(rows) - problem.variances
        if problem.own_space is None or not 0 <= position < len(problem.own.names):
            return None
        power = abs(problem.own.powers[position])  # a search sees a reciprocal as it is
        return problem.own_space.constraint(position, value if power == 1 else value ** (1 / power))

    def lanes_for(self, which: int, value: float) -> list[tuple[Begun, Start]]:
        profiling, problem = self.profiling, self.profiling.problem
        x, first, component = problem.lifted(profiling.x), problem.variances, which - len(profiling.rows)
        constraint, rest = self._covariances(component, value), x[first:]
        linear, constant = np.eye(len(rest)), np.zeros(len(rest))
        if (fixed := self._fixed_contrast(which, value)) is not None:
            contrast, target = fixed
            linear -= np.outer(contrast, contrast) / (contrast @ contrast)
            constant = contrast * target / (contrast @ contrast)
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
