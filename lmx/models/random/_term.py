"""A random term: some effects of one grouping factor, and how its parameters give their covariance.

The effects have covariance σ² W Λ Λ' W'. The whitening W removes the data's units, so that near zero a parameter of
one is about one standard error. Arrays of parameters and of components have the term's own on their last axis.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import ClassVar, Self

import numpy as np

from ...kernels.mixed._factor import Curve

# A standard deviation below this, in the optimiser's units, moves the criterion by less than 1e-8.
NEGLIGIBLE = 0.01
IMPOSSIBLE = "varcomp needs standard deviations that are not negative, and correlations that are possible together."


@dataclass(frozen=True, eq=False)
class RandomTerm(ABC):
    """What the searches, the summaries and the samplers ask of any kind of term."""

    title: ClassVar[str] = ""  # how a refusal names the kind, if not by its class

    factor: int
    columns: range  # among its factor's
    start: int  # of its parameters among all
    whitening: np.ndarray
    axes: np.ndarray | None = field(default=None, kw_only=True)  # of its coordinates, if `aligned` has turned them

    @classmethod
    @abstractmethod
    def whitening_of(cls, r: np.ndarray) -> np.ndarray:
        """From the R of its weighted columns. It must leave the kind of covariance as it is."""

    @property
    @abstractmethod
    def is_scale(self) -> np.ndarray:
        """Which parameters are on a boundary at zero."""

    @property
    @abstractmethod
    def is_sd(self) -> np.ndarray:
        """Which of the reported components are standard deviations, and so scale with σ."""

    @abstractmethod
    def names(self, effects: Sequence[str], group: str) -> list[str]:
        """The components' names."""

    @abstractmethod
    def root(self, x: np.ndarray) -> np.ndarray:
        """Λ, `[..., k, k]`."""

    @abstractmethod
    def for_kernels(self) -> np.ndarray | Curve:
        """The `[k, k, m]` array that takes its parameters to Λ; or if Λ is not linear in them, its curve."""

    @abstractmethod
    def components(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The reported values."""

    @abstractmethod
    def jacobian(self, x: np.ndarray, sigma: float) -> np.ndarray:
        """Their derivatives; NaN for one on its boundary, where it has no standard error."""

    @abstractmethod
    def at(self, components: np.ndarray, sigma: float) -> tuple[Self, np.ndarray]:
        """The inverse of `components`: the term in coordinates that suit these values, and its parameters."""

    @abstractmethod
    def sd_and_correlation(self, components: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The effects', `[..., k]` and `[..., k, k]`."""

    @abstractmethod
    def directions(self) -> np.ndarray:
        """For each component, how it alone changes the effects' covariance at an ordinary point: `[m, k, k]`."""

    @abstractmethod
    def uncorrelated(self, sd: np.ndarray) -> np.ndarray:
        """Parameters to start from, given about what each whitened effect's standard deviation is."""

    @abstractmethod
    def rough_curvatures(self, x: np.ndarray, groups: int) -> np.ndarray:
        """The criterion's along each parameter, were the design balanced and the factor alone."""

    @abstractmethod
    def snapped(self, x: np.ndarray) -> np.ndarray:
        """`x`, put on the boundary if it is as good as there."""

    def summary_rows(self, effects: Sequence[str], components: np.ndarray) -> list[tuple[str, float, np.ndarray]]:
        """Each effect's name and standard deviation, and its correlations with the earlier ones."""
        sds, correlations = self.sd_and_correlation(components)
        return [(effect, sds[at], correlations[:at, at]) for at, effect in enumerate(effects)]

    def aligned(self, x: np.ndarray) -> tuple[Self, np.ndarray]:
        """The term in the coordinates that suit an optimum near `x`, and that point in them."""
        return self, x

    def expressed(self, other: Self, x: np.ndarray) -> np.ndarray:
        """The point `x` of an `aligned` term, in this one's coordinates."""
        return x

    @property
    def parameters(self) -> slice:
        """Its parameters among all."""
        return slice(self.start, self.start + len(self.is_scale))

    @property
    def span(self) -> slice:
        """Its columns among its factor's."""
        return slice(self.columns.start, self.columns.stop)
