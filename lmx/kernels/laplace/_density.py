"""What the kernels need of a family. The families themselves are values in `models/families`."""

from typing import ClassVar, Protocol

from ..algebra._types import Array
from ..sampling._row_numbers import RowNumbers
from ._links import Link


class Density(Protocol):
    """A row's log density is `kernel` + `normaliser` + `constant`, for each unit of its weight."""

    limits: ClassVar[tuple[float, float]]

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

    def saturated(self, y: Array, phi: Array) -> Array: ...

    def variance_at(self, eta: Array, phi: Array) -> Array: ...

    def information(self, eta: Array, phi: Array) -> Array: ...

    def link_variance(self, eta: Array, groups: Array, phi: Array) -> Array: ...

    def draw(self, numbers: RowNumbers, mean: Array, weights: Array | None, phi: Array) -> Array: ...


class Coordinate(Protocol):
    """How one of a search's parameters gives the family's own, φ."""

    def at(self, x: Array) -> Array: ...
