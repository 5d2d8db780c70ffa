"""Successes out of trials."""

import numpy as np
from scipy import special

from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._gamma import log_gamma
from ...kernels.algebra._special import x_log_x
from ...kernels.algebra._types import Array
from ...kernels.sampling._counts import binomial_counts
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Fault, is_whole
from ._exponential import TINY, ExponentialFamily
from ._own_parameter import DISPERSION

_NEAREST_PROBABILITY = 1e-5  # to 0 or 1, in a held-out deviance, as in glmnet
_FORMS = "Give counts as cbind(successes, failures), or a proportion with its trials as weights="


class Binomial(ExponentialFamily):
    name = "binomial"
    links = ("logit", "probit", "cloglog", "log", "identity")
    limits = (0.0, 1.0)
    is_discrete = True
    has_trials = True
    takes_penalty = True

    def variance(self, mean: Array, phi: Array) -> Array:
        return mean * (1 - mean)

    def variance_at(self, eta: Array, phi: Array) -> Array:
        return namespace(eta).maximum(self.link.mean(eta) * self.link.complement(eta), TINY)

    def canonical_slope(self, eta: Array, phi: Array) -> Array:
        return self.link.log_odds_slope(eta)

    def kernel(self, y: Array, eta: Array, phi: Array) -> Array:
        return self.link.bernoulli(y, eta)

    def saturated(self, y: Array, phi: Array) -> Array:
        return x_log_x(y) + x_log_x(1 - y)

    def constant(self, y: Array, trials: Array | None) -> Array:
        if trials is None:
            return 0 * y
        return (log_gamma(trials + 1) - log_gamma(trials * y + 1) - log_gamma(trials * (1 - y) + 1)) / trials

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Array) -> Array:
        if weights is None:
            return 1.0 * (numbers.uniform() < mean)
        return binomial_counts(numbers.uniform(), weights, mean) / weights

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        is_split = (y > 0) & (y < 1) & ~(is_whole(y * trials) & is_whole(trials))
        return [
            ((y < 0) | (y > 1), f"must lie between 0 and 1. {_FORMS}"),
            (is_split, f"must be whole successes of whole trials. {_FORMS}; or use family='quasibinomial'"),
        ]

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: float) -> np.ndarray:
        return np.where(value >= weights, 1.0, special.betainc(np.maximum(weights - value, 1), value + 1, 1 - mean))

    def starting_means(self, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights * y + 0.5) / (weights + 1)

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        return super().held_out_deviance(y, np.clip(means, _NEAREST_PROBABILITY, 1 - _NEAREST_PROBABILITY))


class QuasiBinomial(Binomial):
    """The binomial's variance, times a dispersion."""

    name = "quasibinomial"
    parameters = (DISPERSION,)
    has_likelihood = False
    takes_penalty = False

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return super().faults(y, trials)[:1]

    @classmethod
    def instead_of_glmer(cls) -> str:
        return "For overdispersion, use 'binomial' with a random intercept for each row."
