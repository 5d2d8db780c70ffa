"""Linear functions of the coefficients in the replicates of a bootstrap, each over its own standard error."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

import numpy as np

from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._uncertainty import covariances_of


class StudentisedDraws(NamedTuple):
    """They serve any function within the `span`. A draw that is undefined is NaN, and counts as the largest."""

    fit: Fit
    span: np.ndarray  # orthonormal functions of the effects, `[q, rank]`
    changes: np.ndarray  # of the coefficients, `[b, p]`; NaN where a replicate has none
    heading: np.ndarray  # how those of a separated replicate go on
    covariance: np.ndarray  # that of the span, as each replicate estimates it
    varcomp: np.ndarray

    def errors(self, functions: np.ndarray) -> np.ndarray:
        """Each function's estimates less the fit's, `[functions, b]`."""
        errors = functions @ np.nan_to_num(self.changes).T
        odd = np.flatnonzero(np.isnan(self.changes).any(1) | self.heading.any(1))
        is_lost = np.abs(functions) @ np.isnan(self.changes[odd]).T > 0
        is_lost |= np.abs(functions @ self.heading[odd].T) > 1e-6 * np.abs(functions) @ np.abs(self.heading[odd]).T
        errors[:, odd] = np.where(is_lost, np.nan, errors[:, odd])
        return errors

    def _within_span(self, functions: np.ndarray) -> np.ndarray:
        return linear(self.fit).basis.coordinates(functions) @ self.span.T

    def variances(self, functions: np.ndarray) -> np.ndarray:
        """Their estimated variances, likewise."""
        weights, cells = self._within_span(functions), len(self.span) ** 2
        return (weights[:, :, None] * weights[:, None]).reshape(-1, cells) @ self.covariance.reshape(-1, cells).T

    def own_covariance(self) -> np.ndarray:
        """That of the fit's effects, of the kind that the replicates report: the model's, even in a robust fit."""
        return linear(self.fit).uncertainty.classical.matrix

    def own_variances(self, functions: np.ndarray) -> np.ndarray:
        """The fit's, of that kind."""
        return linear(self.fit).uncertainty.classical.variance(linear(self.fit).basis.coordinates(functions))

    @np.errstate(all="ignore")
    def t(self, functions: np.ndarray, se: np.ndarray) -> np.ndarray:
        """The draws of each function's error, in units of these standard errors of the fit's."""
        unit = np.sqrt(self.own_variances(functions)) / se
        return self.errors(functions) / np.sqrt(self.variances(functions)) * unit[:, None]

    def wald(self, functions: np.ndarray) -> np.ndarray:
        """The draws of Wald's χ² for independent functions."""
        weights = self._within_span(functions)
        return _squared_distances(self.errors(functions).T, covariances_of(weights, self.covariance))

    def own_wald(self, functions: np.ndarray, departures: np.ndarray) -> float:
        """The statistic that they calibrate."""
        rows = linear(self.fit).basis.coordinates(functions)
        return float(_squared_distances(departures[None], (rows @ self.own_covariance() @ rows.T)[None])[0])


@np.errstate(all="ignore")
def _squared_distances(errors: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    sd = np.sqrt(np.einsum("bii->bi", covariance))
    correlation = covariance / sd[:, None] / sd[:, :, None]
    is_defined = np.isfinite(correlation).all((1, 2))
    values, axes = np.linalg.eigh(np.where(is_defined[:, None, None], correlation, 0))
    return np.sum(np.einsum("bi,bij->bj", errors / sd, axes) ** 2 / np.where(values > 0, values, np.nan), axis=1)


class Resampled(ABC):
    """A bootstrap, as the analyses that take one in place of its fit see it."""

    @property
    @abstractmethod
    def fit(self) -> Any:
        """The fit that was resampled."""

    @abstractmethod
    def _studentised(self, functions: np.ndarray) -> StudentisedDraws:
        """The draws that serve these functions of the coefficients, and their combinations."""

    @abstractmethod
    def _provenance(self) -> str:
        """What a table says of its draws."""


def fit_behind(result: Any) -> Any:
    """A bootstrap's fit; anything else as it is."""
    return result.fit if isinstance(result, Resampled) else result
