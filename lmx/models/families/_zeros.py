"""Zeros that have a chance of their own: extra ones beside a count's, or all of them before a hurdle."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.algebra._arrays import namespace
from ...kernels.algebra._special import softplus
from ...kernels.algebra._types import Array
from ...kernels.laplace._links import LINKS
from ...kernels.sampling._counts import positive_counts
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Distribution, Fault, RoughFit, StandIn
from ._extended import Extended
from ._own_parameter import Guess, OwnParameter

_LOGIT = LINKS["logit"]
_LEAST_GUESS = 0.02  # of the zeros' chance, and of the rest's
_POSSIBLE = 0.5  # a value that every continuous family can have


class ZeroPhi(NamedTuple):
    """The φ of these families."""

    logit: Array
    base: Any
    trials: Array


class WithZeros(Extended):
    """Above zero, its density is the base's times a factor."""

    side: ClassVar[str]
    is_linked_to_mean = False

    def __post_init__(self) -> None:
        super().__post_init__()
        vars(self)["parameters"] = OwnParameter(self.side, "plain", side=self.side), *self.parameters
        if not self.base.takes_zeros:
            raise LmxError(f"{self.side}= needs counts or a positive response, not the {self.name} family.")

    def phi_of(self, parameters: Sequence[Array], trials: Array | None) -> Any:
        return ZeroPhi(parameters[0], self.base.phi_of(parameters[1:], trials), 1.0 if trials is None else trials)

    @abstractmethod
    def _factor(self, eta: Array, phi: ZeroPhi) -> Array:
        """That on the base's density."""

    def expected(self, eta: Array, phi: ZeroPhi) -> Array:
        return self._factor(eta, phi) * self.link.mean(eta)

    def variance_at(self, eta: Array, phi: ZeroPhi) -> Array:
        factor = self._factor(eta, phi)
        return factor * (super().variance_at(eta, phi.base) + phi.trials * (1 - factor) * self.link.mean(eta) ** 2)

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: ZeroPhi) -> np.ndarray:
        return 1 - self._factor(self.link.predictor(mean), phi) * (1 - self.base.cdf(value, mean, weights, phi.base))

    def _is_zero(self, numbers: RowNumbers, phi: ZeroPhi) -> Array:
        return numbers.apart(2).uniform() < _LOGIT.mean(phi.logit)

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        """The positive rows show the base."""
        typical = np.average(y, weights=weights * (y > 0))
        return self.base.stand_in(np.where(y > 0, y, typical), weights * (y > 0))

    def _guesses(self, rough: RoughFit, chance: float) -> list[Guess]:
        positive = rough._replace(weights=rough.weights * (rough.y > 0))
        logit = _LOGIT.predictor(np.clip(chance, _LEAST_GUESS, 1 - _LEAST_GUESS))
        return [Guess(float(logit)), *self.base.guesses(positive)]

    def on(self, design: Design) -> Distribution:
        if not design.y.any():
            raise LmxError(f"All responses are zero, so there is nothing beside {self.side}= to model.")
        return super().on(design)


class ZeroInflated(WithZeros):
    """`zero=` predicts the logit of an extra zero."""

    side = "zero"
    scale_note = "Means are those of the counts before the extra zeros. `predict` gives the whole response's."

    def on(self, design: Design) -> Distribution:
        found = super().on(design)
        if not found.is_discrete:
            raise LmxError(f"A {self.name} response has no zeros of its own to inflate. Use hurdle= for its zeros.")
        if found.has_trials and np.all(design.weights == 1):
            raise LmxError("zero= can tell nothing from single trials. Add them up by group, with cbind.")
        return found

    def _factor(self, eta: Array, phi: ZeroPhi) -> Array:
        return _LOGIT.complement(phi.logit) + 0 * eta

    def kernel(self, y: Array, eta: Array, phi: ZeroPhi) -> Array:
        own = self.base.kernel(y, eta, phi.base)
        return own + (y == 0) * softplus(phi.logit - phi.trials * own) / phi.trials

    def normaliser(self, y: Array, phi: ZeroPhi) -> Array:
        return self.base.normaliser(y, phi.base) - softplus(phi.logit) / phi.trials

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: ZeroPhi) -> Array:
        return jnp.where(self._is_zero(numbers, phi), 0, super().draw(numbers, mean, weights, phi.base))

    def guesses(self, rough: RoughFit) -> list[Guess]:
        of_counts = np.exp(-rough.means * rough.trials).mean()
        return self._guesses(rough, (np.mean(rough.y == 0) - of_counts) / (1 - of_counts))


class Hurdle(WithZeros):
    """`hurdle=` predicts the logit of any zero. A count beyond it is truncated, and so is at least one."""

    side = "hurdle"
    scale_note = "Means are those of the part beyond the hurdle, before truncation. `predict` gives the whole's."

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.is_discrete:  # the base's deviance has no room for a zero
            vars(self)["deviance_name"] = Distribution.deviance_name

    def on(self, design: Design) -> Distribution:
        if self.has_trials and np.all(design.weights == 1):
            raise LmxError("hurdle= leaves nothing to model in single trials. Add them up by group, with cbind.")
        return super().on(design)

    def _possible(self, y: Array) -> Array:
        """With a value that the base can have in the place of each zero."""
        return y if self.is_discrete else namespace(y).where(y == 0, _POSSIBLE, y)

    def _chance_above_zero(self, eta: Array, phi: ZeroPhi) -> Array:
        """The base's."""
        if not self.is_discrete:
            return 1 + 0 * eta
        return -namespace(eta).expm1(phi.trials * self.base.kernel_at_zero(eta, phi.base))

    def _factor(self, eta: Array, phi: ZeroPhi) -> Array:
        return _LOGIT.complement(phi.logit) / self._chance_above_zero(eta, phi)

    def kernel(self, y: Array, eta: Array, phi: ZeroPhi) -> Array:
        truncation = namespace(eta).log(self._chance_above_zero(eta, phi)) / phi.trials
        return (y != 0) * (self.base.kernel(self._possible(y), eta, phi.base) - truncation)

    def normaliser(self, y: Array, phi: ZeroPhi) -> Array:
        xp = namespace(y, phi.logit)
        of_hurdle = -softplus(xp.where(y == 0, -phi.logit, phi.logit)) / phi.trials
        return (y != 0) * self.base.normaliser(self._possible(y), phi.base) + of_hurdle

    def constant(self, y: Array, trials: Array | None) -> Array:
        return (y != 0) * self.base.constant(self._possible(y), trials)

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: ZeroPhi) -> Array:
        return super().draw(numbers, mean, weights, phi.base)

    def draw_at(self, numbers: RowNumbers, eta: Array, weights: Array | None, phi: ZeroPhi) -> Array:
        """A count that comes out as zero is drawn again, exactly, from the truncated probabilities."""
        drawn, is_zero = super().draw_at(numbers, eta, weights, phi), self._is_zero(numbers, phi)
        if self.is_discrete:

            def probability(count: Array) -> Array:
                return jnp.exp(phi.trials * self.base.log_density(count / phi.trials, eta, phi.base, weights))

            mass = numbers.apart(4).uniform() * self._chance_above_zero(eta, phi) * ((drawn == 0) & ~is_zero)
            again = positive_counts(mass, probability, phi.trials if self.has_trials else math.inf)
            drawn = jnp.where(drawn == 0, again / phi.trials, drawn)
        return jnp.where(is_zero, 0, drawn)

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return [(y < 0, "must not be negative"), *self.base.faults(self._possible(y), trials)]

    @property
    def mean_needs_trials(self) -> bool:
        return self.has_trials

    def informative(self, y: np.ndarray) -> np.ndarray:
        return y != 0

    def guesses(self, rough: RoughFit) -> list[Guess]:
        return self._guesses(rough, np.mean(rough.y == 0))

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        return self.base.held_out_deviance(y, means) if self.is_discrete else (y - means) ** 2

    def contains(self, other: Distribution) -> bool:
        """The base itself is no special case: its zeros change with η."""
        return isinstance(other, Hurdle) and super().contains(other)
