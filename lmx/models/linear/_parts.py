"""What a linear model offers to the analyses."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ...formula._design import Design
from ...formula._encoder import Encoder
from ...kernels.linear._gaussian import deviance
from ...kernels.linear._least_squares import hat_matrix
from ...kernels.linear._refits import LinearRefits
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ..core._analysis_parts import (
    CandidateFit,
    Deletion,
    IndependentErrors,
    Refitting,
    Residuals,
    RowDeletion,
    Sensitivity,
    SumsOfSquares,
)
from ..core._linear_part import Linear
from ..core._marginal import Marginal
from ..core._profiling import DrawnRises, Profiling
from ._lm import LinearFit, linear_loglik
from ._replicates import LinearReplicates, normal_noise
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

    def scorer(self, largest: Design) -> Callable[[Sequence[Encoder]], list[CandidateFit]]:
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

    @property
    def _df(self) -> int:
        return self.fit.df_resid if self.is_for_tests else self.fit.nobs

    def components(self) -> pd.Series:
        return pd.Series({"sigma": np.sqrt(self.fit.rss / self._df)})

    def _rise(self, fixes_sigma: Any, squared_miss: Any, rss: Any) -> np.ndarray:
        """Fixing a function adds its squared miss to the residuals, and leaves σ free. A fixed σ is the unit."""
        of_sigma = deviance(rss, 0, self._df, 1.0) - deviance(rss, 0, self._df)
        return np.where(fixes_sigma, of_sigma, self._df * np.log1p(squared_miss / rss))

    def rise(self, which: np.ndarray, values: np.ndarray) -> np.ndarray:
        fixes_sigma, unscaled = which == len(self.rows), np.append(np.sum(self.rows**2, axis=1), np.inf)
        squared_miss = (values - self.estimates().to_numpy()[which]) ** 2 / unscaled[which]
        return self._rise(fixes_sigma, squared_miss, self.fit.rss / np.where(fixes_sigma, values, 1) ** 2)

    def drawn_rises(self, which: int, value: float, key: np.ndarray, options: Options) -> Job:
        def rises(noise: LinearRefits) -> DrawnRises:
            rise = self._rise(which == len(self.rows), noise.effects[:, 0] ** 2, noise.rss)
            return DrawnRises(rise, np.zeros(len(rise), bool))

        return normal_noise(key, 1, self.fit.df_resid, options).then(rises)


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
