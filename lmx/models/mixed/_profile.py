"""The profile of a linear mixed model."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...kernels.linear._constrained import ErrorVariance, Shares
from ...kernels.mixed._reduction import reduce_response
from ..core._lane import Lane
from ..likelihood._profile import GaussianProfiling
from ..random._constraints import CovarianceConstrainer, entry_moments, of_entries
from ._fit import MixedFit
from .dense._padding import Padding


class MixedProfiling(GaussianProfiling):
    fit: MixedFit

    @property
    def is_relative_to_sigma(self) -> Any:
        return True

    @cached_property
    def constrainer(self) -> CovarianceConstrainer:
        return CovarianceConstrainer(self.fit._parameters, self.fit._optimum.x, self.fit.sigma)

    def lane(self) -> Lane:
        fit, reduced = self.fit, self.fit._reduced()
        response = reduce_response(fit._marginal_residuals()[:, None], reduced.projection, reduced.k)
        return Padding.for_batch(reduced.design, is_small_job=True).lane(*response)

    def for_constraints(self, design: Any) -> Any:
        return replace(design, patterns=self.fit._parameters.entry_patterns(self.fit._space.order))

    def own_parameters(self, x: np.ndarray) -> np.ndarray:
        return of_entries(self.fit._parameters, x)

    def shares(self) -> Shares:
        return Shares(entry_moments(self.fit._parameters, self.fit._design.groupings), self.error_variance())

    def error_variance(self) -> ErrorVariance:
        """The denominator of the ICC's odds."""
        return ErrorVariance(np.zeros((1, 0)), np.mean(1 / self.fit._design.weights, keepdims=True))
