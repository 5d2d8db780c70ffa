"""A family that extends another by a further formula; and the simplest, whose formula predicts a parameter."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...formula._design import Design
from ...kernels.algebra._types import Array
from ...kernels.sampling._row_numbers import RowNumbers
from ._distribution import Distribution, Fault, RoughFit, StandIn
from ._mixture import Mixture
from ._own_parameter import Guess

_INHERITED = ("name", "links", "limits", "is_discrete", "has_trials", "deviance_name")


@dataclass(frozen=True)
class Extended(Distribution):
    """It is the `base`, but for what a subclass changes. No φ of its is a dispersion that rows' weights divide."""

    base: Distribution

    def __post_init__(self) -> None:
        vars(self).update({name: getattr(self.base, name) for name in _INHERITED})
        vars(self)["parameters"] = tuple(each._replace(is_dispersion=False) for each in self.base.parameters)

    def phi_of(self, parameters: Sequence[Array], trials: Array | None) -> Any:
        return self.base.phi_of(parameters, trials)

    def kernel(self, y: Array, eta: Array, phi: Any) -> Array:
        return self.base.kernel(y, eta, phi)

    def normaliser(self, y: Array, phi: Any) -> Array:
        return self.base.normaliser(y, phi)

    def constant(self, y: Array, trials: Array | None) -> Array:
        return self.base.constant(y, trials)

    def variance_at(self, eta: Array, phi: Any) -> Array:
        return self.base.variance_at(eta, phi) * (phi if self.base.has_dispersion else 1)

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Any) -> Array:
        return self.base.draw(numbers, mean, 1.0 if self.base.has_dispersion else weights, phi)

    def cdf(self, value: np.ndarray, mean: np.ndarray, weights: np.ndarray, phi: Any) -> np.ndarray:
        return self.base.cdf(value, mean, weights, phi)

    def faults(self, y: np.ndarray, trials: np.ndarray) -> list[Fault]:
        return self.base.faults(y, trials)

    def stand_in(self, y: np.ndarray, weights: np.ndarray) -> StandIn:
        return self.base.stand_in(y, weights)

    def guesses(self, rough: RoughFit) -> list[Guess]:
        return self.base.guesses(rough)

    def held_out_deviance(self, y: np.ndarray, means: np.ndarray) -> np.ndarray:
        return self.base.held_out_deviance(y, means)

    def contains(self, other: Distribution) -> bool:
        """The further formulas' own terms are compared elsewhere."""
        return self.base.contains(other.base if isinstance(other, type(self)) else other)

    def on(self, design: Design) -> Distribution:
        return type(self)(self.link, self.base.on(design))

    def require_sampler(self) -> None:
        self.base.require_sampler()

    @property
    def argument(self) -> Any:
        return self.base.argument

    @property
    def takes_zeros(self) -> bool:
        return self.base.takes_zeros


class Dispersed(Extended):
    """`dispersion=` predicts the logarithm of the base's first parameter, as that is reported."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if not self.parameters or self.base.is_ordinal:
            raise LmxError(f"The {self.name} family has no parameter for dispersion= to predict.")
        first, *others = self.parameters
        vars(self)["parameters"] = first._replace(side="dispersion"), *others

    def kernel_at_zero(self, eta: Array, phi: Any) -> Array:
        return self.base.kernel_at_zero(eta, phi)

    def predictive_limits(self, new: Mixture, tail: float) -> list[np.ndarray]:
        return self.base.predictive_limits(new, tail)

    @property
    def is_log_concave(self) -> bool:
        return self.base.is_log_concave
