"""The parts that tests, model selection and diagnostics ask of a fit."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from ..._errors import quietly
from ...formula._design import Design
from ...formula._encoder import Encoder
from ...formula._terms import Formula, Term
from ._part import Part


class CandidateFit(NamedTuple):
    """A candidate's maximised log-likelihood and rank."""

    loglik: float
    rank: int
    deviance: float = np.nan  # these two where the dispersion is Pearson's
    dispersion: float = np.nan


class Refitting(Part, ABC):
    """The same kind of model, with the same options, on another design. Comparisons and searches need it."""

    @property
    def reml(self) -> bool:
        """Whether `loglik` is a restricted likelihood."""
        return False

    def refit(self, design: Design) -> Any:
        """The fit of another design."""
        return replace(self.fit._model, design=design).fit()

    def in_silence(self, design: Design) -> Any:
        """`refit`, for a fit that the user will not see, and so needs no warning about."""
        with quietly():
            return self.refit(design)

    @property
    def maximum(self) -> float:
        """The log-likelihood that ratios compare."""
        return self.fit.loglik

    @abstractmethod
    def by_likelihood(self, reml: bool) -> Any:
        """The fit whose `loglik` is the restricted likelihood, or the full one. Itself, if that is so already."""

    def errors_within(self, other: "Refitting") -> bool:
        """Whether its errors' covariance, apart from weights and random terms, is a special case of the other's."""
        return other.allows_plain_errors

    @property
    def allows_plain_errors(self) -> bool:
        """Whether σ²I is a special case of its errors' covariance."""
        return True

    def scorer(self, largest: Design) -> Callable[[Sequence[Encoder]], list[CandidateFit]]:
        """A function that scores candidates whose fixed terms are among those of `largest`."""

        def scores(candidates: Sequence[Encoder]) -> list[CandidateFit]:
            fits = (self.refit(largest.with_fixed_terms(candidate.terms)) for candidate in candidates)
            return [CandidateFit(fit.loglik, fit.rank) for fit in fits]

        return scores


class Selection(Protocol):
    """The rules by which `step` chose a fit's terms."""

    @property
    def universe(self) -> list[Term]:
        """The terms that it could choose from."""

    def formula_on(self, fit: Any, train: np.ndarray) -> Formula:
        """What it chooses on some of the fit's rows."""

    def record(self) -> dict[str, Any]:
        """As plain data."""


class SumsOfSquares(Part, ABC):
    """One variance, and so exact F tests on sums of squares."""

    @property
    @abstractmethod
    def rss(self) -> float:
        """The weighted residual sum of squares."""

    @property
    @abstractmethod
    def robust(self) -> str | None:
        """The name of the covariance that replaces the classical one in Wald tests, if any."""


class Residuals(Part, ABC):
    """Residuals that are about normal with one variance if the model is right."""

    @abstractmethod
    def scaled(self) -> np.ndarray:
        """The residuals, weighted or decorrelated."""

    def standardised(self) -> np.ndarray:
        """The same, with variance one."""
        return self.scaled() / self.fit.sigma

    def series(self) -> tuple[np.ndarray | None, np.ndarray | None]:
        """Each row's group and its time or place, as far as the model knows them."""
        groupings = self.fit._design.groupings
        return max(groupings, key=lambda grouping: grouping.count).codes if groupings else None, None


class IndependentErrors(Part):
    """Given any random effects, the rows are independent. They can trade places, and be left out singly."""


class RandomEffects(Part, ABC):
    """Random terms. The fit then has `ranef` and `ranef_se`."""

    @abstractmethod
    def with_random_terms(self, design: Design) -> Any:
        """The fit of a design with other random terms, or with none, scored by the same kind of likelihood."""

    @abstractmethod
    def modes_of(self, responses: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The flattened `ranef` of refits, from their responses `[b, n]` as the user speaks of them, and `values`."""


class RowDeletion(NamedTuple):
    """For each row, with all variance parameters but σ fixed at their estimates."""

    leverage: np.ndarray
    residual_variance: np.ndarray  # the variance of its residual over σ²: 1 − leverage, for independent rows
    residuals: np.ndarray
    own_fit_change: np.ndarray  # the root of the leverage, for independent rows


class Sensitivity(NamedTuple):
    """Deleting row i lowers the effects by `rows[i]` × its residual / its `residual_variance`."""

    rows: np.ndarray  # [n, rank]
    unscaled: np.ndarray  # the effects' covariance over σ²


class Deletion(Part, ABC):
    """What deleting single rows would change, with no refits."""

    @abstractmethod
    def rows(self) -> RowDeletion:
        """Each row's own statistics."""

    def scale(self) -> tuple[float, float]:
        """The root mean square of the residuals, and its df."""
        return self.fit.sigma, self.fit._uncertainty.scale_df

    def own_statistics(self, sigma_without: np.ndarray, residual_variance: np.ndarray) -> tuple[np.ndarray, ...] | None:
        """Standardised, studentised and Pearson's residuals, where they are not those of normal errors."""
        return None

    def row_weights(self) -> np.ndarray:
        """The weights of the `hat_matrix`."""
        return self.fit._design.weights

    @abstractmethod
    def sensitivity(self) -> Sensitivity:
        """How each row moves the effects."""

    def leverage_on_effects(self) -> np.ndarray:
        """The squared length of each row's sensitivity, in the effects' standard errors."""
        rows, unscaled = self.sensitivity()
        return np.einsum("ij,ji->i", rows, np.linalg.solve(unscaled, rows.T))

    @abstractmethod
    def hat_matrix(self) -> np.ndarray:
        """H, with weighted fitted values = H × weighted responses."""
