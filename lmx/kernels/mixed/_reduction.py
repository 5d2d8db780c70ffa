"""Reduce whole responses to the statistics that the dense criterion takes."""

from typing import Any, NamedTuple

from ..algebra._arrays import namespace
from ..algebra._types import Array, Float
from ..linear._gaussian import Units, to_unit_size
from ..sampling._rows import RowSource
from ._dense import MixedDesign, MixedResponse


class Projection(NamedTuple):
    """The maps from weighted rows to a `MixedResponse`. The sparse ones are SciPy's on the host."""

    fixed: Float[Array, "n p"]  # orthonormal
    groups: Any  # sparse [k g, n]: Q'
    crossed: Any  # sparse [n, t - p]


def reduce_response(y: Float[Array, "n b"], projection: Projection, k: int) -> tuple[MixedResponse, Units]:
    """The statistics of weighted responses, once they are brought `to_unit_size`."""
    y, units = to_unit_size(y, projection.fixed)
    between = projection.groups @ y
    rest = y - projection.groups.T @ between
    within = namespace(y).concatenate([projection.crossed.T @ rest, projection.fixed.T @ rest])
    return MixedResponse(between.reshape(k, -1, y.shape[1]), within, (rest * rest).sum(0)), units


class ReducedRows(NamedTuple):
    """A source of lanes: a mixed model's statistics, from whole responses."""

    projection: Projection
    rows: RowSource

    def data(self, design: MixedDesign, items: Array) -> tuple[MixedResponse, Units]:
        return reduce_response(self.rows.responses(items), self.projection, len(design.root))
