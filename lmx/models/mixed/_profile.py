"""The profile of a linear mixed model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

from ...kernels.mixed._reduction import reduce_response
from ..core._lane import Lane
from ..likelihood._profile import GaussianProfiling
from ..random._constraints import CovarianceConstrainer
from ._fit import MixedFit
from .dense._padding import Padding


class MixedProfiling(GaussianProfiling):
    fit: MixedFit
    is_relative_to_sigma: Any = True

    @cached_property
    def constrainer(self) -> CovarianceConstrainer:
        return CovarianceConstrainer(self.fit._parameters, self.fit._optimum.x, self.fit.sigma)

    def lane(self) -> Lane:
        fit, reduced = self.fit, self.fit._reduced()
        design = replace(reduced.design, patterns=fit._parameters.entry_patterns(fit._space.order))
        response = reduce_response(fit._marginal_residuals()[:, None], reduced.projection, reduced.k)
        return Padding.for_batch(design, is_small_job=True).lane(*response)
