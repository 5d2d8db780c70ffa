"""The random terms' parameters as a search sees them: their starts and their boundary."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...driver._task import Space
from ...formula._groups import Grouping
from ...kernels.mixed._dense import MixedDesign
from ...runtime._sizes import padded
from ._columns import group_sums, whitened
from ._terms import RandomTerms

# In 10,000 simulated refits of each of 24 designs, a second optimum appeared only above 0.03.
_UNEVEN = 0.01
_NEAR_ZERO = 0.3
_FAR_OUT = 6.0
_MOST_EFFECTS_TO_RESTART = 200  # beyond, further searches would multiply a wait that is already felt
_MOST_CORNERS = 4


def is_uneven(groupings: Sequence[Grouping], weights: np.ndarray, parameters: RandomTerms) -> bool:
    """Whether a few groups hold much of some factor's information, so that they and the rest can disagree.

    The measure is the relative variance of the groups' mean information z'z.
    """
    if sum(grouping.count * grouping.z.shape[1] for grouping in groupings) > _MOST_EFFECTS_TO_RESTART:
        return False
    if any(grouping.relation for grouping in groupings):  # its eigenvalues are
        return True
    for grouping, whitening in zip(groupings, parameters.whitening, strict=True):
        z = whitened(grouping, whitening, weights)
        information = np.array([group_sums(z * column, grouping) for column in z])
        mean = information.mean(2, keepdims=True)
        if np.sum((information - mean) ** 2) > _UNEVEN * np.sum(mean**2) * grouping.count**2:
            return True
    return False


@dataclass(frozen=True, eq=False)
class MixedSpace(Space):
    """The random terms' parameters. `order` lists the factors as the design has them."""

    parameters: RandomTerms
    order: tuple[int, ...]
    uneven: bool

    def rough_inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        return self.parameters.rough_inverse_hessian(x)

    @property
    def has_many_optima(self) -> bool:
        return self.uneven

    def further_starts(self, x: np.ndarray) -> list[np.ndarray]:
        """Near zero and far beyond `x`; in an uneven design also with each effect far out by itself."""
        diagonal = self.parameters.is_scale
        near, far = _NEAR_ZERO * diagonal, _FAR_OUT * np.abs(self.parameters.lifted(x)) * diagonal
        corners = np.flatnonzero(diagonal)[:_MOST_CORNERS].tolist() if self.uneven and diagonal.sum() > 1 else []
        return [near, far, *(np.where(np.arange(len(x)) == corner, far, near) for corner in corners)]

    def is_on_boundary(self, x: np.ndarray) -> bool:
        return bool(self.parameters.singular(x).any())

    def recentred(self, x: np.ndarray, design: MixedDesign) -> tuple["MixedSpace", np.ndarray, MixedDesign]:
        parameters, x = self.parameters.aligned(x)
        space = replace(self, parameters=parameters)
        return space, x, space.on_design(design)

    @property
    def axes(self) -> list[np.ndarray | None]:
        return [term.axes for term in self.parameters.terms]

    def turned(self, axes: Sequence[np.ndarray | None], design: MixedDesign) -> tuple["MixedSpace", MixedDesign]:
        space = replace(self, parameters=self.parameters.turned(axes))
        return space, space.on_design(design)

    def on_design(self, design: MixedDesign) -> MixedDesign:
        """The design, taking these parameters."""
        pairs = zip(self.order, design.patterns, strict=True)
        return replace(design, patterns=tuple(padded(self.parameters.patterns[f], old.shape) for f, old in pairs))

    def snapped(self, x: np.ndarray) -> np.ndarray:
        return self.parameters.snapped(x)

    def expressed(self, other: Space, x: np.ndarray) -> np.ndarray:
        assert isinstance(other, MixedSpace)
        return self.parameters.expressed(other.parameters, x)


def moment_start(
    parameters: RandomTerms, moments: Iterable[tuple[np.ndarray, np.ndarray]], residual_variance: float
) -> np.ndarray:
    """Each effect's standard deviation from its own mean square, as if it were the only one."""
    sds = []
    for (information, sums), groups in zip(moments, parameters.counts, strict=True):
        informed = information > 0
        mean_squares = np.mean(sums**2 / np.where(informed, information, 1), axis=1, where=informed)
        sds.append(np.sqrt(np.maximum((mean_squares / residual_variance - 1) * np.sqrt(groups), 1)))
    return parameters.uncorrelated(sds)
