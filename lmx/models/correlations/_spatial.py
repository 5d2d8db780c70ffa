"""Correlations that fall with distance."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_flag, check_positive
from ...formula._design import Design
from ...formula._encoder import require_finite
from ...formula._table import as_numbers
from ...kernels.gls._patterned import ByDistance, Patterned
from ...runtime._memory import require_memory
from ..core._columns import names_in
from ._bound import BoundCorrelation, Lineage, Structure
from ._times import BoundByVisit, find_visits

_NUGGET_START = 0.5
_WIDER_RANGES = (1.2, 2.4)  # in their logarithm


def coordinates_of(design: Design, coordinates: Any) -> np.ndarray:
    """`[n, dimensions]`, from one column's name or a list of them."""
    if not (names := names_in(coordinates)):
        raise LmxError("coordinates must name one to four columns, such as ['latitude', 'longitude'].")
    points = np.column_stack([as_numbers(design.column(name, "coordinates"), name) for name in names])
    require_finite(points, "coordinates", design.index)
    return points


@dataclass(frozen=True, eq=False)
class _Spatial(Structure):
    coordinates: Any
    group: Any = None
    nugget: bool = False

    @property
    def _smoothness(self) -> float:
        return 0.5

    def _bind(self, design: Design, groups: np.ndarray, residuals: np.ndarray) -> BoundCorrelation:
        name, size = type(self).__name__, 1 + check_flag("nugget", self.nugget)
        points = coordinates_of(design, self.coordinates)
        order, visit = np.lexsort((*points.T, groups)), np.empty(design.n, int)
        visit[order] = pd.Series(order).groupby(groups[order]).cumcount()
        is_repeat = (visit[order[1:]] > 0) & ~np.diff(points[order], axis=0).any(1)
        if is_repeat.any() and not self.nugget:
            first, second = design.index[order[np.argmax(is_repeat) :][:2]]
            raise LmxError(
                f"Rows {first} and {second} are at one place, so {name} needs nugget=True. Check group= too."
            )
        count = int(visit.max()) + 1
        visits = find_visits(groups, visit, count, points)
        patterns = visits.is_seen.shape[1]
        require_memory(30.0 * count**2 * patterns, f"A spatial field of {count:,} places", "Split it with group=.")
        table = np.zeros((count, patterns, points.shape[1]))
        table[visit, visits.pattern[groups]] = points
        distance = (
            np.linalg.norm(table[:, None] - table, axis=-1, keepdims=True) * visits.is_seen[:, None] * visits.is_seen
        )
        nearest = np.where(distance > 0, distance, np.inf).min(0)
        if not np.isfinite(nearest).any():
            raise LmxError(f"{name} needs a group with rows at two places.")
        unit = np.median(nearest[np.isfinite(nearest)]) * (2.5 if name == "Spherical" else 1 / (0.5 + self._smoothness))
        kind = name if name in ("Gaussian", "Spherical") else "Matern"
        return BoundSpatial(
            Patterned(visits, ByDistance(distance, np.float64(unit), kind, self._smoothness, size)),
            groups,
            np.array([0, _NUGGET_START][:size]),
            np.full(size, design.n / 4),
            ["range", "nugget"][:size],
            Lineage(f"{kind} {self._smoothness}", (size,), points),
            limits=[(1e-6 * unit, np.inf), (0, 1)][:size],
        )


@dataclass(frozen=True, eq=False)
class BoundSpatial(BoundByVisit):
    def further_starts(self, t: np.ndarray) -> list[np.ndarray]:
        """A spherical likelihood has a ripple for each distance that the range passes."""
        return [t + wider * np.eye(len(t))[0] for wider in _WIDER_RANGES if self.kernel.shape.kind == "Spherical"]


@dataclass(frozen=True, eq=False)
class Exponential(_Spatial):
    """Errors a distance d apart have the correlation (1 − nugget) exp(−d / range).

    Parameters
    ----------
    coordinates : str or list of str
        The columns in which distance is Euclidean.
    group : str, list of str or array, optional
        Rows in different groups are independent. By default all rows are one group; in `lmer`, the innermost groups.
    nugget : bool
        Whether a share of the variance is independent, even at one place.
    """


@dataclass(frozen=True, eq=False)
class Gaussian(_Spatial):
    """Errors a distance d apart have the correlation (1 − nugget) exp(−(d / range)²).

    Parameters
    ----------
    coordinates, group, nugget
        As for `Exponential`.
    """


@dataclass(frozen=True, eq=False)
class Spherical(_Spatial):
    """With h = d / range, errors have the correlation (1 − nugget) (1 − 1.5h + 0.5h³), and none beyond h = 1.

    Parameters
    ----------
    coordinates, group, nugget
        As for `Exponential`.
    """


@dataclass(frozen=True, eq=False)
class Matern(_Spatial):
    """With h = d / range, errors have the correlation (1 − nugget) 2^(1 − ν) h^ν K_ν(h) / Γ(ν).

    Parameters
    ----------
    coordinates, group, nugget
        As for `Exponential`.
    smoothness : float
        ν, from 0.5 to 10, which is not estimated. 0.5 is the exponential; it, 1.5 and 2.5 are the fastest.
    """

    smoothness: float = 1.5

    @property
    def _smoothness(self) -> float:
        if not 0.5 <= check_positive("smoothness", self.smoothness) <= 10:
            raise LmxError(f"smoothness must lie from 0.5 to 10, not {self.smoothness:g}.")
        return float(self.smoothness)
