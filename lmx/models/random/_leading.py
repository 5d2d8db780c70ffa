"""Parameters that begin with those of the random effects' covariances."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ...driver._task import Space
from ...kernels.mixed._crossing import Crossing
from ._space import MixedSpace
from ._terms import RandomTerms


@dataclass(frozen=True, eq=False)
class CovariancesFirst(Space):
    """For a design that has a `crossing`. There may be no covariances at all."""

    covariances: MixedSpace | None

    @property
    def parameters(self) -> RandomTerms:
        """Those of the covariances."""
        assert self.covariances is not None
        return self.covariances.parameters

    @property
    def order(self) -> tuple[int, ...]:
        """The formula's factors, as the crossing has them."""
        return self.covariances.order if self.covariances else ()

    @property
    def variances(self) -> int:
        """The count of the covariances' parameters."""
        return self.parameters.size if self.covariances else 0

    def _changed(self, x: np.ndarray, change: str) -> np.ndarray:
        x = x.copy()
        if self.covariances:
            x[..., : self.variances] = getattr(self.parameters, change)(x[..., : self.variances])
        return x

    def lifted(self, x: np.ndarray) -> np.ndarray:
        """`x`, moved clear of each boundary."""
        return self._changed(x, "lifted")

    def snapped(self, x: np.ndarray) -> np.ndarray:
        return self._changed(x, "snapped")

    def is_singular(self, x: np.ndarray) -> np.ndarray:
        """Whether each point `[..., d]` is on a boundary."""
        if self.covariances is None:
            return np.zeros(x.shape[:-1], bool)
        return np.asarray(self.parameters.singular(x[..., : self.variances]).any(-1))

    def is_on_boundary(self, x: np.ndarray) -> bool:
        return bool(self.is_singular(x))

    @property
    def has_many_optima(self) -> bool:
        return self.covariances is not None and self.covariances.uneven

    def further_starts(self, x: np.ndarray) -> list[np.ndarray]:
        starts = self.covariances.further_starts(x[: self.variances]) if self.covariances else []
        return [np.append(start, x[self.variances :]) for start in starts]

    def on_design(self, design: Any) -> Any:
        """The design, taking these parameters."""
        return replace(
            design, crossing=design.crossing.with_patterns([self.parameters.patterns[f] for f in self.order])
        )

    def recentred(self, x: np.ndarray, design: Any) -> tuple[Self, np.ndarray, Any]:
        if self.covariances is None:
            return self, x, design
        parameters, aligned = self.parameters.aligned(x[: self.variances])
        space = replace(self, covariances=replace(self.covariances, parameters=parameters))
        return space, np.append(aligned, x[self.variances :]), space.on_design(design)

    @property
    def axes(self) -> list[np.ndarray | None]:
        return self.covariances.axes if self.covariances else []

    def turned(self, axes: Sequence[np.ndarray | None], design: Any) -> tuple[Self, Any]:
        if self.covariances is None:
            return self, design
        space = replace(self, covariances=replace(self.covariances, parameters=self.parameters.turned(axes)))
        return space, space.on_design(design)

    def expressed(self, other: Space, x: np.ndarray) -> np.ndarray:
        assert isinstance(other, CovariancesFirst)
        if self.covariances is None:
            return x
        return np.append(self.parameters.expressed(other.parameters, x[: self.variances]), x[self.variances :])


def elimination_work(crossing: Crossing) -> float:
    """About the doubles that one factorisation touches. A matrix product does twenty multiplications for each."""
    cells = sum(stage.fronts * stage.k * (stage.k + len(stage.border)) for stage in crossing.stages)
    products = sum(stage.fronts * stage.k * (stage.k + len(stage.border)) ** 2 for stage in crossing.stages)
    return 4.0 * cells + sum(stage.target.size for stage in crossing.stages) + products / 20
