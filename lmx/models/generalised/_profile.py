"""Profile a generalised likelihood: each value of each parameter is a lane of the driver."""

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from ...driver._task import Space
from ...kernels.linear._constrained import Restricted, Restriction
from ...kernels.optimise._lanes import Start
from ..core._interface import Profiling, Rise
from ..likelihood._profile import HeldLanes, Holding
from ..random._constraints import CovarianceHolds
from ._fit import GeneralisedFit
from ._problem import ORIGIN


class GeneralisedProfiling(Profiling):
    """A dispersion that is Pearson's scales the deviance, as in MASS, and has no profile of its own."""

    fit: GeneralisedFit

    def __init__(self, fit: GeneralisedFit) -> None:
        super().__init__(fit)
        self.model, self.x = fit._search_point

    @cached_property
    def holds(self) -> CovarianceHolds:
        return CovarianceHolds(self.model.parameters, self.x[: self.model.variances], 1.0)

    def estimates(self) -> pd.Series:
        estimates = self.fit._estimates()
        return estimates.iloc[:-1] if self.model.by_deviance else estimates

    def reciprocals(self) -> list[int]:
        return [len(self.estimates()) - 1] if self.model.distribution.has_shape else []

    def coefficient_steps(self) -> np.ndarray:
        """Those of the search's own units, which stay sane under separation."""
        return np.linalg.norm(self.fit._basis.to_coef_or_nan @ self.model.to_effects, axis=1)

    def variance_limits(self) -> list[tuple[float, float, float]]:
        fit, model, limits = self.fit, self.model, []
        for component, (estimate, se) in enumerate(fit.varcomp.to_numpy()[: model.variances]):
            low, high, step = self.holds.limits(component)
            limits.append((low, high, se if 0 < se < abs(estimate) else step))
        if model.spread is None:
            return limits
        if model.distribution.has_shape:
            return [*limits, (0, np.inf, float(model.spread.unit) + fit._spread / np.sqrt(fit.nobs))]
        return limits + super().variance_limits()

    def rise(self) -> Rise:
        fit, lanes = self.fit, _Rise(self)
        lost = np.sign(fit._heading())

        def rise(which: np.ndarray, values: np.ndarray) -> np.ndarray:
            # A separated coefficient fits no worse for running on in its own direction.
            is_onward = lost[which] * np.sign(values - self.estimates().to_numpy()[which]) > 0
            rises = np.zeros(len(which))
            if not is_onward.all():
                rises[~is_onward] = lanes(which[~is_onward], values[~is_onward])
            return (
                np.expm1(np.minimum(rises / fit.nobs, 100)) * fit.deviance / fit.dispersion
                if self.model.by_deviance
                else rises
            )

        return rise


class _Rise(HeldLanes):
    def __init__(self, profiling: GeneralisedProfiling) -> None:
        self.profiling, model = profiling, profiling.model
        design = model.kernel_design(is_batch=True, order=1)
        if design.crossing is not None:
            design = replace(design, crossing=design.crossing.with_patterns(profiling.holds.patterns(model.order)))
        response, plain = model.own_response(design, is_batch=True), model.task(design)
        self.modes = response.u[:, 0]
        task = replace(plain, criterion=Restricted(plain.criterion), design=(design, response), space=Space(), slots=0)
        super().__init__(task, len(profiling.x), profiling.estimates().index)

    def _covariances(self, component: int, value: float) -> Holding:
        profiling, empty = self.profiling, np.zeros(0)
        if not profiling.model.variances:
            return Holding(np.zeros((0, 0)), empty, empty.astype(bool), [empty], empty)
        is_held = 0 <= component < profiling.model.variances
        return profiling.holds.hold(component, value) if is_held else profiling.holds.free()

    def _lanes_for(self, which: int, value: float) -> list[tuple[Restriction, Start]]:
        model, fit = self.profiling.model, self.profiling.fit
        x, first, coefficients = model.lifted(self.profiling.x), model.variances, len(fit._coef)
        holding, rest = self._covariances(which - coefficients, value), x[first:]
        linear, constant, effects = np.eye(len(rest)), np.zeros(len(rest)), slice(model.first_effect - first, None)
        if 0 <= which < coefficients:
            contrast = fit._basis.to_coef[which] @ model.to_effects
            target = value - fit._basis.to_coef[which] @ model.centre + ORIGIN * contrast.sum()
            linear[effects, effects] -= np.outer(contrast, contrast) / (contrast @ contrast)
            constant[effects] = contrast * target / (contrast @ contrast)
        elif which == coefficients + first and model.spread is not None:
            linear[0, 0], unit = 0, model.spread.unit
            constant[0] = (
                np.sqrt(value / unit) if fit._distribution.has_shape else np.log(value**2 / unit) / model.spread.step
            )
        held = Restriction(
            positive=np.append(holding.positive, np.zeros(len(rest), bool)),
            linear=block_diag(holding.linear, linear),
            constant=np.append(holding.constant, constant),
            u=self.modes,
        )
        inverse_hessian = np.diag(np.append(holding.inverse_curvature, np.diag(model.rough_inverse_hessian(x))[first:]))
        return [(held, Start(np.append(start, rest), inverse_hessian)) for start in holding.starts]
