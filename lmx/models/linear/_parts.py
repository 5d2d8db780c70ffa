"""What a linear model offers to the analyses."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from ...formula._design import Design
from ...formula._encoder import Encoder
from ...kernels.linear._gaussian import deviance
from ...kernels.linear._least_squares import hat_matrix
from ..core._interface import (
    Deletion,
    IndependentErrors,
    Profiling,
    Refitting,
    Residuals,
    Rise,
    RowDeletion,
    Score,
    Sensitivity,
    SumsOfSquares,
)
from ..core._linear_part import Linear
from ..core._marginal import Marginal
from ._lm import LinearFit, linear_loglik
from ._replicates import LinearReplicates
from ._subsets import LinearValidation, SubsetScorer


class LeastSquaresLinear(Linear):
    fit: LinearFit
    default_anova_type = 1

    def adjusts_by_covariance(self, anova_type: int) -> bool:
        return anova_type != 1 and self.robust is not None

    @property
    def robust(self) -> str | None:
        return super().robust or (None if self.fit.cov == "classical" else self.fit.cov)


class LinearMarginal(Marginal):
    """As in clubSandwich, weights are not taken to describe the variances."""

    fit: LinearFit

    def precise_columns(self) -> np.ndarray:
        return self.columns() * self.fit._design.weights[:, None]

    def covariance_times(self, columns: np.ndarray) -> np.ndarray:
        return columns


class LinearLeastSquares(SumsOfSquares):
    fit: LinearFit

    @property
    def rss(self) -> float:
        return self.fit.rss

    @property
    def robust(self) -> str | None:
        return LeastSquaresLinear(self.fit).robust


class LinearRefitting(Refitting):
    fit: LinearFit

    def by_likelihood(self, reml: bool) -> LinearFit:
        fit = self.fit
        if not reml:
            return fit
        return replace(fit, loglik=float(linear_loglik(fit.rss, fit._design.weights, restricted_to=fit._basis)))

    def scorer(self, largest: Design) -> Callable[[Sequence[Encoder]], list[Score]]:
        return SubsetScorer(largest)


class LinearResiduals(Residuals):
    fit: LinearFit

    def scaled(self) -> np.ndarray:
        return self.fit._weighted_residuals()


class LinearDeletion(Deletion):
    fit: LinearFit

    def rows(self) -> RowDeletion:
        leverage = self.fit._leverage
        return RowDeletion(leverage, 1 - leverage, self.fit._weighted_residuals(), np.sqrt(leverage))

    def sensitivity(self) -> Sensitivity:
        return Sensitivity(self.fit._orthonormal(), np.eye(self.fit.rank))

    def leverage_on_effects(self) -> np.ndarray:
        return self.fit._leverage

    def hat_matrix(self) -> np.ndarray:
        return hat_matrix(self.fit._orthonormal(), is_root=True)


class LinearProfiling(Profiling):
    fit: LinearFit

    def estimates(self) -> pd.Series:
        estimates = self.fit._estimates()
        estimates.iloc[-1] = np.sqrt(self.fit.rss / self.fit.nobs)
        return estimates

    def rise(self) -> Rise:
        fit, n = self.fit, self.fit.nobs
        unscaled = np.append(np.sum(fit._basis.to_coef**2, axis=1), np.inf)
        coef = np.append(fit._coef, 0)

        def rise(which: np.ndarray, values: np.ndarray) -> np.ndarray:
            # Fixing a coefficient adds to the residuals, and leaves σ free. Here the least rss is 1.
            rss = 1 + (values - coef[which]) ** 2 / (unscaled[which] * fit.rss)
            variance = np.where(which == len(fit._coef), values**2 / fit.rss, rss / n)
            return deviance(rss, 0, n, variance) - deviance(1.0, 0, n)

        return rise


PARTS = [
    LeastSquaresLinear,
    LinearLeastSquares,
    LinearRefitting,
    LinearResiduals,
    IndependentErrors,
    LinearDeletion,
    LinearMarginal,
    LinearReplicates,
    LinearValidation,
    LinearProfiling,
]
