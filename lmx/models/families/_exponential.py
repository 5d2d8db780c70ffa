"""The families that `glm` fits by Fisher's scoring, and that have deviances and working weights."""

import math
from abc import abstractmethod
from dataclasses import replace
from typing import Any

import numpy as np

from ...formula._design import Design
from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._types import Array
from ...kernels.laplace._links import LINKS
from ._distribution import Distribution, RoughFit, StandIn, trials_of
from ._own_parameter import Guess

TINY = 1e-300  # a variance or an information that has underflowed


class ExponentialFamily(Distribution):
    """It has at most one parameter, and for any value of that it is an exponential family with mean y."""

    is_exponential = True

    @abstractmethod
    def variance(self, mean: Array, phi: Array) -> Array:
        """That of a row of weight one, at a dispersion of one."""

    @abstractmethod
    def saturated(self, y: Array, phi: Array) -> Array:
        """`kernel`, where the mean is y itself."""

    def starting_means(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Near the responses, but inside the `limits`."""
        return y

    def __init_subclass__(cls) -> None:
        """Each has a deviance of its own, unless it says whose it shares."""
        if "deviance_name" not in vars(cls) and ExponentialFamily in cls.__bases__:
            cls.deviance_name = cls.name

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        return StandIn(self, y, weights)

    def guesses(self, rough: RoughFit) -> list[Guess]:
        return [Guess(rough.dispersion)] if self.has_dispersion else []

    @property
    def is_log_concave(self) -> bool:
        return not self.edge and math.isfinite(self.limits[0])

    @property
    def has_shape(self) -> bool:
        """Whether φ changes the variance in some other way. It may then be zero."""
        return bool(self.parameters) and not self.has_dispersion

    @property
    def separable_limits(self) -> np.ndarray:
        return self.is_discrete & np.isfinite(self.limits) & np.isinf(self._predictor_limits)

    def variance_at(self, eta: Array, phi: Array) -> Array:
        """`variance` at η, and never zero: in a far tail it divides a residual that has vanished too."""
        return namespace(eta).maximum(self.variance(self.link.mean(eta), phi), TINY)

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
        return np.maximum(self.information(eta, phi), TINY)

    def working_residuals(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """The residuals on the link's scale, to first order."""
        slope = self.link.slope(eta)
        return (y - self.mean(eta)) / np.where(slope == 0, TINY, slope)

    def unit_deviance(self, y: np.ndarray, eta: np.ndarray, phi: float = 0.0) -> np.ndarray:
        """Each row's deviance, at a weight and a dispersion of one."""
        phi = phi if self.has_shape else 1.0
        return np.maximum(2 * (self.saturated(y, phi) - self.kernel(y, eta, phi)), 0)

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        of_means = replace(self, link=LINKS["identity"])
        with np.errstate(all="ignore"):
            return np.where(means >= self.limits[0], of_means.unit_deviance(y, means), np.inf)

    def loglik(self, design: Design, eta: np.ndarray, phi: float) -> float:
        """With every constant."""
        return float(design.weights @ self.log_density(design.y, eta, phi, trials_of(design)))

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
