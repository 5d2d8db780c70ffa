"""What a family states, and what follows from that.

A row's log density is `kernel` + `normaliser` + `constant`, for each unit of its weight. y is on the scale of
the mean, so a binomial one is a proportion. φ is the family's own parameter, if it has one. The density's methods
run on NumPy arrays and under JAX alike.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._types import Array
from ...kernels.laplace._links import LINKS, Link
from ...kernels.sampling._row_numbers import RowNumbers
from ._mixture import Mixture
from ._own_parameter import OwnParameter

_TINY = 1e-300  # a variance or an information that has underflowed

_WHOLE = 1e-6  # a count may be this far from a whole number, as a share times its trials is


def is_whole(values: np.ndarray) -> np.ndarray:
    """Which are whole numbers, but for rounding."""
    return np.abs(values - np.round(values)) <= _WHOLE * np.maximum(1, np.abs(values) * 1e-6)


Fault = tuple[np.ndarray, str]  # the rows whose values are impossible, and the rule that they break


@dataclass(frozen=True)
class Family(ABC):
    """A distribution and a link. For any one φ, it is an exponential family with mean y."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first
    limits: ClassVar[tuple[float, float]] = (0.0, math.inf)  # of the mean
    parameter: ClassVar[OwnParameter | None] = None
    is_discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False  # whether y is a share of trials, which a factor or cbind may give
    has_likelihood: ClassVar[bool] = True  # or else only a mean and a variance
    takes_penalty: ClassVar[bool] = False  # whether `lasso` fits it: its first link must be the canonical one
    link: Link

    @abstractmethod
    def variance(self, mean: Array, phi: Array) -> Array:
        """That of a row of weight one, at a dispersion of one."""

    @abstractmethod
    def kernel(self, y: Array, eta: Array, phi: Array) -> Array:
        """The terms that hold η."""

    def normaliser(self, y: Array, phi: Array) -> Array:
        """The other terms that hold φ."""
        return 0 * y

    def constant(self, y: Array, trials: Array | None) -> Array:
        """The terms that hold no parameter."""
        return 0 * y

    @abstractmethod
    def saturated(self, y: Array, phi: Array) -> Array:
        """`kernel`, where the mean is y itself."""

    @abstractmethod
    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Array) -> Array:
        """Responses `[n, b]`, under JAX. `weights` are trials, or precisions beside a dispersion; or else None."""

    @abstractmethod
    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        """Each way in which a value can be impossible."""

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: float) -> np.ndarray:
        """P(count or measurement ≤ value)."""
        raise LmxError(f"The {self.name} family states no distribution function, and so no prediction interval.")

    def predictive_limits(self, new: Mixture, tail: float) -> list[np.ndarray]:
        """The two quantiles of new responses that leave `tail` on either side."""
        unit = new.weights if self.has_trials else 1.0
        return [new.quantile(self.cdf, chance, unit, self.is_discrete) for chance in (tail, 1 - tail)]

    def starting_means(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Near the responses, but inside the `limits`."""
        return y

    def contains(self, other: "Family") -> bool:
        """Whether the other is this family and link, or a special case."""
        return other == self

    @classmethod
    def instead_of_glmer(cls, link: str | None) -> str | None:
        """What to use, if the family takes no random terms."""
        return None

    @property
    def is_least_squares(self) -> bool:
        """Whether its model is the linear one."""
        return False

    @property
    def deviance_name(self) -> str:
        """Families that share it can be rivals in cross-validation."""
        return self.name

    @property
    def has_dispersion(self) -> bool:
        """Whether φ multiplies the variance."""
        return self.parameter is not None and self.parameter.is_dispersion

    @property
    def has_shape(self) -> bool:
        """Whether φ changes the variance in some other way. It may then be zero."""
        return self.parameter is not None and not self.parameter.is_dispersion

    @cached_property
    def _predictor_limits(self) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.link.predictor(np.array(self.limits))

    @cached_property
    def edge(self) -> int:
        """The sign that η must have for the mean to be possible; 0 if any η will do."""
        if not np.isfinite(self.limits).any() or not np.isfinite(self._predictor_limits).any():
            return 0
        return int(np.sign(self.link.predictor(np.array(0.5))))

    @property
    def separable_limits(self) -> np.ndarray:
        """Which of the `limits` a response can be at, while η never gets there."""
        return self.is_discrete & np.isfinite(self.limits) & np.isinf(self._predictor_limits)

    def is_possible(self, eta: np.ndarray) -> np.ndarray:
        """Where η gives a mean that the family can have."""
        if not self.edge:
            return np.isfinite(eta)
        return (self.edge * eta > 0) & (self.link.mean(eta) < self.limits[1])

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """μ."""
        with np.errstate(over="ignore"):
            return self.link.mean(eta)

    def variance_at(self, eta: Array, phi: Array) -> Array:
        """`variance` at η, and never zero: in a far tail it divides a residual that has vanished too."""
        return namespace(eta).maximum(self.variance(self.link.mean(eta), phi), _TINY)

    def canonical_slope(self, eta: Array, phi: Array) -> Array:
        """The slope of the canonical parameter along η. Times y − μ, it is the score."""
        return self.link.slope(eta) / self.variance_at(eta, phi)

    def information(self, eta: Array, phi: Array) -> Array:
        """The expected information about η, at a weight and a dispersion of one."""
        return self.link.slope(eta) * self.canonical_slope(eta, phi)

    def link_variance(self, eta: Array, groups: Array, phi: Array) -> Array:
        """That of one observation on the link's scale, by Nakagawa, Johnson and Schielzeth's rules.

        η is the fixed part, about which the `groups` have this variance.
        """
        if self.has_trials and self.link.latent_variance is not None:
            return self.link.latent_variance + 0 * eta
        dispersion = phi if self.has_dispersion else 1.0
        if self.link.name == "log" and not self.has_trials:
            return namespace(eta).log1p(dispersion / self.information(eta + groups / 2, phi))
        return dispersion / self.information(eta, phi)

    def working_weights(self, eta: np.ndarray, phi: Any) -> np.ndarray:
        """`information`, and never zero."""
        return np.maximum(self.information(eta, phi), _TINY)

    def working_residuals(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The residuals on the link's scale, to first order."""
        slope = self.link.slope(eta)
        return (y - self.mean(eta)) / np.where(slope == 0, _TINY, slope)

    def unit_deviance(self, y: np.ndarray, eta: np.ndarray, phi: float = 0.0) -> np.ndarray:
        """Each row's deviance, at a weight and a dispersion of one."""
        phi = phi if self.has_shape else 1.0
        return np.maximum(2 * (self.saturated(y, phi) - self.kernel(y, eta, phi)), 0)

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        """That of predicted means. Any shape is left out, so that shapes can be rivals."""
        of_means = replace(self, link=LINKS["identity"])
        with np.errstate(all="ignore"):
            return np.where(means >= self.limits[0], of_means.unit_deviance(y, means), np.inf)

    def loglik(self, design: Design, eta: np.ndarray, phi: float) -> float:
        """With every constant."""
        y = design.y
        terms = self.kernel(y, eta, phi) + self.normaliser(y, phi) + self.constant(y, trials_of(design))
        return float(design.weights @ terms)

    def loglik_of_deviance(self, deviance: Any, constants: Any, weights: np.ndarray) -> Any:
        """R's rule where a glm has a dispersion: it is put at the mean deviance. `weights` is `[..., n]`."""
        if not self.has_likelihood:
            return np.nan * deviance
        total = weights.sum(-1)
        with np.errstate(divide="ignore", invalid="ignore"):
            return constants + total * (self.normaliser(0.0, deviance / total) - 0.5)

    def loglik_at_best_dispersion(self, design: Design, eta: np.ndarray, deviance: float) -> float:
        """What a mixed model's likelihood compares with. The mean deviance need not be the best."""
        from scipy.optimize import minimize_scalar

        guess = np.log(deviance / design.weights.sum())
        return -float(minimize_scalar(lambda x: -self.loglik(design, eta, np.exp(x)), (guess - 0.1, guess)).fun)


def trials_of(design: Design) -> np.ndarray | None:
    """Each row's trials, where a row may have more than one."""
    if not design.has_trials or (design.trials is None and not design.weighted):
        return None
    return design.weights if design.trials is None else design.trials
