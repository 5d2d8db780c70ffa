"""What the kernels need of a family. The families themselves are values in `models/families`."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol, cast

from ..algebra._types import Array
from ..sampling._row_numbers import RowNumbers
from ._links import Link


class Density(Protocol):
    """A row's log density is `kernel` + `normaliser` + `constant`, for each unit of its weight."""

    limits: ClassVar[tuple[float, float]]
    is_exponential: ClassVar[bool]

    @property
    def link(self) -> Link: ...

    @property
    def edge(self) -> int: ...

    @property
    def is_least_squares(self) -> bool: ...

    @property
    def has_dispersion(self) -> bool: ...

    def kernel(self, y: Array, eta: Array, phi: Array) -> Array: ...

    def normaliser(self, y: Array, phi: Array) -> Array: ...

    def constant(self, y: Array, trials: Array | None) -> Array: ...

    def variance_at(self, eta: Array, phi: Array) -> Array: ...

    def link_variance(self, eta: Array, groups: Array, phi: Array) -> Array: ...

    def draw_at(self, numbers: RowNumbers, eta: Array, weights: Array | None, phi: Any) -> Array: ...

    def phi_of(self, parameters: Sequence[Array], trials: Array | None) -> Any: ...

    def expected(self, eta: Array, phi: Any) -> Array: ...

    def predicted(self, eta: Array, phi: Any) -> dict[Any, Array]: ...

    @property
    def is_log_concave(self) -> bool: ...


class ExponentialDensity(Density, Protocol):
    """What a density that `is_exponential` states too."""

    def saturated(self, y: Array, phi: Array) -> Array: ...

    def information(self, eta: Array, phi: Array) -> Array: ...


def exponential(family: Density) -> ExponentialDensity:
    """For a kernel that serves no other."""
    assert family.is_exponential
    return cast(ExponentialDensity, family)
