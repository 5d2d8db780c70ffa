"""What a generalised linear model offers to the analyses."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...formula._encoder import Encoder
from ...kernels.linear._least_squares import hat_matrix, leverages
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ..core._analysis_parts import CandidateFit, Deletion, Refitting, RowDeletion, Sensitivity
from ..core._marginal import Marginal
from ..core._part import Part
from ..families._distribution import Distribution
from ..families._part import Generalised
from ._averaging import GeneralisedAveraging
from ._fit import GeneralisedFit
from ._profile import GeneralisedProfiling
from ._replicates import GeneralisedGroupDeletion, GeneralisedReplicates, GeneralisedValidation, refits_of

_LEAST_SHARE = 1e-13


class GeneralisedResponse(Generalised):
    fit: GeneralisedFit

    @property
    def family(self) -> Distribution:
        return self.fit._family

    @property
    def by_deviance(self) -> bool:
        return self.family.has_dispersion and not self.fit._design.groupings

    @property
    def counts_cases(self) -> bool:
        return self.fit._case_counts is not None

    @property
    def further_coefficients(self) -> list[str]:
        own = self.fit._model.own
        return [name for name, is_positive in zip(own.names, own.is_positive, strict=True) if not is_positive]

    def is_drawable(self) -> bool:
        try:
            GeneralisedReplicates(self.fit).responses(np.zeros(2, np.uint32), held=True)
        except LmxError:
            return False
        return not self.counts_cases

    def working_residuals(self) -> np.ndarray:
        return self.fit._exponential.working_residuals(self.fit._design.y, self.fit._eta)

    def discrepancies(self) -> np.ndarray:
        fit, design = self.fit, self.fit._design
        with np.errstate(all="ignore"):
            chances = np.exp(design.weights * self.family.log_density(0 * design.y, fit._eta, fit._phi, None))
        return np.array([np.sum(fit._pearson_residuals() ** 2), np.sum(design.y == 0), chances.sum()])

    def drawn_discrepancies(self, key: np.ndarray, options: Options) -> Job:
        refits = refits_of(self.fit, GeneralisedReplicates(self.fit).responses(key), options)
        return Job(refits.discrepancies, refits.lanes.pace)


class GeneralisedRefitting(Refitting):
    fit: GeneralisedFit

    def by_likelihood(self, reml: bool) -> GeneralisedFit:
        if reml:
            raise LmxError(f"A fit from {self.fit.maker} has no restricted likelihood. Leave reml out.")
        return self.fit

    @property
    def maximum(self) -> float:
        """R puts a glm's dispersion at the mean deviance, where a mixed model has it at its best."""
        fit = self.fit
        if fit._family.has_likelihood and GeneralisedResponse(fit).by_deviance:
            return fit._exponential.loglik_at_best_dispersion(fit._design, fit._eta, fit.deviance)
        return fit.loglik

    def scorer(self, largest: Design) -> Callable[[Sequence[Encoder]], list[CandidateFit]]:
        def score(fit: GeneralisedFit) -> CandidateFit:
            loglik = fit.loglik if fit.converged or fit._separation else -np.inf
            if GeneralisedResponse(fit).by_deviance:
                return CandidateFit(loglik, fit.rank, fit.deviance, fit.dispersion)
            return CandidateFit(loglik, fit.rank)

        return lambda candidates: [score(self.in_silence(largest.with_fixed_terms(c.terms))) for c in candidates]


class _OfScoring(Part):
    """A part that rests on working weights, and so needs an exponential family."""

    @classmethod
    def suits(cls, fit: GeneralisedFit) -> bool:
        return fit._family.is_exponential


class GeneralisedDeletion(_OfScoring, Deletion):
    """One step of scoring from the fit, as in R. The residuals are those of the deviance."""

    fit: GeneralisedFit

    def row_weights(self) -> np.ndarray:
        return self.fit._working_weights()

    @cached_property
    def _weighted(self) -> np.ndarray:
        return self.fit._basis.orthonormal(self.fit._design.x, self.row_weights())

    @cached_property
    def _whitened(self) -> tuple[np.ndarray, np.ndarray]:
        """The weighted X, made orthonormal, and the matrix that does so."""
        root = np.linalg.inv(np.linalg.qr(self._weighted, mode="r"))
        return self._weighted @ root, root

    def leverage(self) -> np.ndarray:
        return leverages(self._whitened[0], is_root=True)

    def rows(self) -> RowDeletion:
        leverage = self.leverage()
        return RowDeletion(leverage, 1 - leverage, self.fit._deviance_residuals(), np.sqrt(leverage))

    def scale(self) -> tuple[float, float]:
        df = self.fit.df_resid
        return float(np.sqrt(self.fit.deviance / df)) if df else np.nan, df

    def own_statistics(self, sigma_without: np.ndarray, residual_variance: np.ndarray) -> tuple[np.ndarray, ...]:
        fit = self.fit
        deviance, pearson = fit._deviance_residuals(), fit._pearson_residuals()
        studentized = np.sign(deviance) * np.sqrt(
            deviance**2 + (1 - residual_variance) * pearson**2 / residual_variance
        )
        if fit._family.has_dispersion:
            studentized /= sigma_without
        return (
            deviance / (fit.sigma * np.sqrt(residual_variance)),
            studentized,
            pearson / (fit.sigma * np.sqrt(residual_variance)),
        )

    def sensitivity(self) -> Sensitivity:
        q, root = self._whitened
        return Sensitivity(q @ root.T, root @ root.T)

    def hat_matrix(self) -> np.ndarray:
        return hat_matrix(self._whitened[0], is_root=True)


class WorkingModel(_OfScoring, Marginal):
    """The rows' errors are on the response's scale, as in clubSandwich."""

    fit: GeneralisedFit

    @cached_property
    def _gains(self) -> np.ndarray:
        """What takes a row's residual to its score."""
        fit = self.fit
        return (fit._design.weights * fit._exponential.canonical_slope(fit._eta, fit._phi))[:, None]

    @cached_property
    def _slopes(self) -> np.ndarray:
        """Those of the means. A row with next to no information keeps a little, so that its variance is not lost."""
        information = self.fit._working_weights()[:, None]
        return np.maximum(information, _LEAST_SHARE * information.max()) / self._gains

    def columns(self) -> np.ndarray:
        return super().columns() * self._slopes

    def residuals(self) -> np.ndarray:
        return self.fit._residuals()

    def precise_columns(self) -> np.ndarray:
        return super().columns() * self._gains

    def covariance_times(self, columns: np.ndarray) -> np.ndarray:
        return columns * self.variances()[:, None]

    def variances(self) -> np.ndarray:
        return (self._slopes / self._gains)[:, 0]


PARTS = [
    GeneralisedAveraging,
    WorkingModel,
    GeneralisedResponse,
    GeneralisedRefitting,
    GeneralisedDeletion,
    GeneralisedReplicates,
    GeneralisedValidation,
    GeneralisedGroupDeletion,
    GeneralisedProfiling,
]
