"""The profile of a linear mixed model."""

from dataclasses import replace
from functools import cached_property

from ...kernels._rows import reduce_response
from .._lanes import Lane
from .._pinning import Holding, PinnedProfiling
from ._fit import MixedFit
from ._holds import CovarianceHolds
from ._padding import Padding


class MixedProfiling(PinnedProfiling):
    fit: MixedFit
    is_relative_to_sigma = True

    @cached_property
    def holds(self) -> CovarianceHolds:
        return CovarianceHolds(self.fit._parameters, self.fit._optimum.x, self.fit.sigma)

    def lane(self) -> Lane:
        fit, reduced = self.fit, self.fit._reduced()
        design = replace(reduced.design, patterns=self.holds.patterns(fit._plan.order))
        response = reduce_response(fit._marginal_residuals()[:, None], reduced.projection, reduced.k)
        return Padding.for_batch(design, is_small_job=True).lane(*response)

    def limits(self, component: int) -> tuple[float, float, float]:
        return self.holds.limits(component)

    def free(self) -> Holding:
        return self.holds.free()

    def hold(self, component: int, value: float) -> Holding:
        return self.holds.hold(component, value)
