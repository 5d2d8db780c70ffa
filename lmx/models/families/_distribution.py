"""What every family states, and what follows from that.

A row's log density is `kernel` + `normaliser` + `constant`, for each unit of its weight. y is on the scale of
the mean, so a binomial one is a proportion. For a count, the last two are zero where y is. φ holds the family's own
parameters, as `phi_of` bundles them. The density's methods run on NumPy arrays and under JAX alike.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.algebra._types import Array
from ...kernels.laplace._links import Link
from ...kernels.sampling._row_numbers import RowNumbers
from ._mixture import Mixture
from ._own_parameter import Guess, OwnParameter

if TYPE_CHECKING:
    from ._exponential import ExponentialFamily

_WHOLE = 1e-6  # a count may be this far from a whole number, as a share times its trials is

Fault = tuple[np.ndarray, str]  # the rows whose values are impossible, and the rule that they break


def is_whole(values: np.ndarray) -> np.ndarray:
    """Which are whole numbers, but for rounding."""
    return np.abs(values - np.round(values)) <= _WHOLE * np.maximum(1, np.abs(values) * 1e-6)


class StandIn(NamedTuple):
    """An exponential family and data, whose fit needs no compiling and is near that of another."""

    family: "ExponentialFamily"
    y: np.ndarray
    weights: np.ndarray


class RoughFit(NamedTuple):
    """The rows, and what a `StandIn` made of them."""

    y: np.ndarray
    weights: np.ndarray
    trials: np.ndarray
    eta: np.ndarray
    means: np.ndarray
    dispersion: float  # Pearson's, less what any random effects will take


@dataclass(frozen=True)
class Distribution(ABC):
    """A family and its link."""

    name: ClassVar[str]
    links: ClassVar[tuple[str, ...]]  # the default first
    limits: ClassVar[tuple[float, float]] = (0.0, math.inf)  # of the mean
    parameters: ClassVar[tuple[OwnParameter, ...]] = ()  # `dispersion=` predicts the first
    is_discrete: ClassVar[bool] = False
    has_trials: ClassVar[bool] = False  # whether y is a share of trials, which a factor or cbind may give
    has_likelihood: ClassVar[bool] = True  # or else only a mean and a variance
    is_exponential: ClassVar[bool] = False
    is_linked_to_mean: ClassVar[bool] = True  # whether the link gives the mean of the whole response
    is_ordinal: ClassVar[bool] = False  # whether the link gives no mean at all, and thresholds are the intercept
    takes_penalty: ClassVar[bool] = False  # whether `lasso` fits it: its first link must be the canonical one
    deviance_name: ClassVar[str] = "gaussian"  # families that share it can be rivals in cross-validation
    scale_note: ClassVar[str | None] = None  # what a reader must know of marginal means

    link: Link

    @abstractmethod
    def kernel(self, y: Array, eta: Array, phi: Any) -> Array:
        """The terms that hold η."""

    def kernel_at_zero(self, eta: Array, phi: Any) -> Array:
        """`kernel` where y is zero. A short form of it spares a hurdle's program a second copy of a long kernel."""
        return self.kernel(0 * eta, eta, phi)

    def normaliser(self, y: Array, phi: Any) -> Array:
        """The other terms that hold φ."""
        return 0 * y

    def constant(self, y: Array, trials: Array | None) -> Array:
        """The terms that hold no parameter."""
        return 0 * y

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Any) -> Array:
        """Responses `[n, b]`, under JAX. `weights` are trials, or precisions beside a dispersion; or else None."""
        raise LmxError(f"The {self.name} family states no way to draw responses.")

    @abstractmethod
    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        """Each way in which a value can be impossible."""

    @abstractmethod
    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        """What gives the coefficients their start."""

    def guesses(self, rough: RoughFit) -> list[Guess]:
        """One for each of the `parameters`."""
        return []

    def phi_of(self, parameters: Sequence[Array], trials: Array | None) -> Any:
        """φ: the only parameter, or all in a tuple. Each is a number, or has one for each lane or each row."""
        return tuple(parameters) if len(parameters) > 1 else parameters[0] if parameters else 1.0

    def variance_at(self, eta: Array, phi: Any) -> Array:
        """That of a row of weight one, at a dispersion of one."""
        raise LmxError(f"The {self.name} family states no variance, which this needs. Use quantile_residuals.")

    def expected(self, eta: Array, phi: Any) -> Array:
        """The mean of the whole response."""
        return self.link.mean(eta)

    def predicted(self, eta: Array, phi: Any) -> dict[Any, Array]:
        """What `predict` gives, by the name of its column."""
        return {"fit": self.expected(eta, phi)}

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: Any) -> np.ndarray:
        """P(count or measurement ≤ value)."""
        raise LmxError(f"The {self.name} family states no distribution function, and so no prediction interval.")

    def predictive_limits(self, new: Mixture, tail: float) -> list[np.ndarray]:
        """The two quantiles of new responses that leave `tail` on either side."""
        unit = new.weights if self.has_trials else 1.0
        return [new.quantile(self.cdf, chance, unit, self.is_discrete) for chance in (tail, 1 - tail)]

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        """That of predicted means. The family's own parameters are left out, so that their values can be rivals."""
        return (y - means) ** 2

    def link_variance(self, eta: Array, groups: Array, phi: Any) -> Array:
        """That of one observation on the link's scale, about the fixed part η and `groups` of this variance."""
        return math.nan + 0 * eta

    def informative(self, y: np.ndarray) -> np.ndarray | None:
        """The responses that say anything of η, if some do not."""
        return None

    def contains(self, other: "Distribution") -> bool:
        """Whether the other is this family and link, or a special case."""
        return other == self

    def on(self, design: Design) -> "Distribution":
        """The family as it is for these data; or a refusal."""
        return self

    def require_sampler(self) -> None:
        """Refuse, if responses cannot be drawn."""
        if not self.has_likelihood:
            raise LmxError(f"The {self.name} family has no distribution to draw from. Use method='case'.")

    @classmethod
    def instead_of_glmer(cls) -> str | None:
        """What to use, if the family takes no random terms."""
        return None

    @property
    def argument(self) -> Any:
        """What `family=` takes to give it."""
        return type(self)

    @property
    def takes_zeros(self) -> bool:
        """Whether its responses may lie above a hurdle at zero."""
        return self.limits[0] == 0

    @property
    def mean_needs_trials(self) -> bool:
        """Whether the expected share of successes depends on their count."""
        return False

    @property
    def has_link_to_undo(self) -> bool:
        """Whether η gives a mean, on another scale than the response's."""
        return self.link.name != "identity" and not self.is_ordinal

    @property
    def is_least_squares(self) -> bool:
        """Whether its model is the linear one."""
        return False

    @property
    def is_log_concave(self) -> bool:
        """Whether it is so for every η, with a curvature that changes by at most about e as η moves by one."""
        return False

    @property
    def has_dispersion(self) -> bool:
        """Whether φ multiplies the variance of an exponential family."""
        return any(parameter.is_dispersion for parameter in self.parameters)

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
        """Which of the `limits` a response can be at while η never gets there, as far as the rows alone can show."""
        return np.zeros(2, bool)

    def is_possible(self, eta: np.ndarray) -> np.ndarray:
        """Where η gives a mean that the family can have."""
        if not self.edge:
            return np.isfinite(eta)
        return (self.edge * eta > 0) & (self.link.mean(eta) < self.limits[1])

    def require_possible(self, eta: np.ndarray) -> None:
        """For the η of coefficients that the user gave."""
        if not self.is_possible(eta).all():
            raise LmxError(f"These coefficients give means that the {self.name} family cannot have.")

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """μ."""
        with np.errstate(over="ignore"):
            return self.link.mean(eta)

    def log_density(self, y: Array, eta: Array, phi: Any, trials: Array | None) -> Array:
        """With every constant, for each unit of weight."""
        return self.kernel(y, eta, phi) + self.normaliser(y, phi) + self.constant(y, trials)

    def draw_at(self, numbers: RowNumbers, eta: Array, weights: Array | None, phi: Any) -> Array:
        """`draw`, with NaN where η gives no mean that the family can have."""
        mean, (low, high) = self.link.mean(eta), self.limits
        is_possible = (self.edge * eta >= 0) & (low <= mean) & (mean <= high) & jnp.isfinite(mean)
        return jnp.where(is_possible, self.draw(numbers, jnp.where(is_possible, mean, 0.5), weights, phi), jnp.nan)


def trials_of(design: Design) -> np.ndarray | None:
    """Each row's trials, where a row may have more than one."""
    if not design.has_trials or (design.trials is None and not design.weighted):
        return None
    return design.weights if design.trials is None else design.trials
