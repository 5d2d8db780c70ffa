"""Successes out of trials whose chance varies from row to row."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._gamma import log_rising
from ...kernels.algebra._types import Array
from ...kernels.sampling._row_numbers import RowNumbers
from ._beta import beta_numbers
from ._binomial import Binomial
from ._distribution import Distribution, Fault, RoughFit, StandIn, trials_of
from ._own_parameter import Guess, OwnParameter

_MOST_GUESS = 0.5  # of the correlation between a row's trials


class BetaBinomial(Distribution):
    """φ is 1 / precision, so that the binomial is an ordinary point, at zero; and with it the rows' trials."""

    name = "beta_binomial"
    links = ("logit", "probit", "cloglog")
    limits = (0.0, 1.0)
    parameters = (OwnParameter("precision", "square", -1.0),)
    is_discrete = True
    has_trials = True
    deviance_name = Binomial.name

    def phi_of(self, parameters: Sequence[Array], trials: Array | None) -> Any:
        return parameters[0], 1.0 if trials is None else trials

    def kernel(self, y: Array, eta: Array, phi: Any) -> Array:
        (spread, trials), xp = phi, namespace(y, eta, *phi)
        y, eta, _ = xp.broadcast_arrays(y, eta, spread)
        chances = xp.stack([self.link.mean(eta), self.link.complement(eta)])
        runs = log_rising(trials * xp.stack([y, 1 - y]), spread / chances).sum(0) - log_rising(trials, spread)
        return self.link.bernoulli(y, eta) + runs / trials

    def constant(self, y: Array, trials: Array | None) -> Array:
        return Binomial(self.link).constant(y, trials)

    def variance_at(self, eta: Array, phi: Any) -> Array:
        spread, trials = phi
        return self.link.mean(eta) * self.link.complement(eta) * (1 + trials * spread) / (1 + spread)

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Any) -> Array:
        return Binomial(self.link).draw(numbers, beta_numbers(numbers, mean, 1 / phi[0]), weights, 1.0)

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: Any) -> np.ndarray:
        eta, total = self.link.predictor(mean), np.zeros(np.broadcast_shapes(np.shape(value), mean.shape))
        for count in range(int(np.minimum(value, weights).max()) + 1):
            logs = self.log_density(np.minimum(count / weights, 1), eta, phi, weights)
            total += np.exp(weights * logs) * (count <= np.minimum(value, weights))
        return total

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return Binomial(self.link).faults(y, trials)

    def on(self, design: Design) -> Distribution:
        if (trials := trials_of(design)) is None or np.all(trials == 1):
            raise LmxError("The beta_binomial family can tell nothing from single trials. Add them up, with cbind.")
        return self

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        return StandIn(Binomial(self.link), y, weights)

    def guesses(self, rough: RoughFit) -> list[Guess]:
        pairs = rough.weights @ (rough.trials - 1)
        correlation = np.clip((rough.dispersion - 1) / (rough.trials.mean() - 1), 0, _MOST_GUESS)
        return [Guess(correlation / (1 - correlation), np.sqrt(2 / max(pairs, 1)))]

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        return Binomial(self.link).held_out_deviance(y, means)

    def contains(self, other: Distribution) -> bool:
        return other in (self, Binomial(self.link))
