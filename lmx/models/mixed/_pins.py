"""The profile of a linear mixed model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from ...kernels._rows import reduce_response
from .._lanes import Lane
from .._pinning import PinnedProfiling
from ._fit import MixedFit
from ._holds import CovarianceHolds
from ._padding import Padding


class MixedProfiling(PinnedProfiling):
    fit: MixedFit
    is_relative_to_sigma: Any = True

    @cached_property
    def holds(self) -> CovarianceHolds:
        return CovarianceHolds(self.fit._parameters, self.fit._optimum.x, self.fit.sigma)

    def lane(self) -> Lane:
        fit, reduced = self.fit, self.fit._reduced()
        design = replace(reduced.design, patterns=self.holds.patterns(fit._space.order))
        response = reduce_response(fit._marginal_residuals()[:, None], reduced.projection, reduced.k)
        return Padding.for_batch(design, is_small_job=True).lane(*response)
