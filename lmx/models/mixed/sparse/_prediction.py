"""The variance of the error in predicted means, on the sparse elimination, which takes any mixed model."""

import numpy as np

from ....driver._optimum import Optimum
from ....driver._single import LIGHT_WORK
from ....kernels.mixed._prediction import Predicted, prediction_variances
from ....runtime._compile import call
from ....runtime._jobs import select
from ....runtime._sizes import bucket, padded, padded_rows
from ...core._lane import Lane
from ...core._uncertainty import Variance
from ...random._grouped import EffectRows
from ._space import SparseSpace

_MOST_SOLVED = 2**24  # doubles, in the columns of the inverse for groups that never met


def relative_variances(space: SparseSpace, lane: Lane, optimum: Optimum, rows: EffectRows) -> Variance:
    """Over σ², with their slopes along the parameters' standard errors. A group of −1 is a new one."""
    count, layout = len(rows.fixed), space.layout
    predicted = _predicted(space, rows, len(lane.units.origin))
    if len(predicted.apart) * lane.design.crossing.size > _MOST_SOLVED and count > 1:
        halves = [select(rows, part) for part in np.array_split(np.arange(count), 2)]
        first, second = (relative_variances(space, lane, optimum, half) for half in halves)
        return Variance(np.append(first.value, second.value), np.hstack([first.slopes, second.slopes]))
    design, x, directions = space.on_design(lane.design), optimum.x[:, None], optimum.covariance_root.T[..., None]
    is_light = space.task(design).work + layout.rows + count < LIGHT_WORK
    found = [
        call(prediction_variances, x, direction, design, lane.response, predicted, quick=is_light)
        for direction in (directions if len(directions) else [0 * x])
    ]
    values, slopes = np.array(found).swapaxes(0, 1)[..., :count]
    return Variance(values[0], slopes[: len(directions)])


def _predicted(space: SparseSpace, rows: EffectRows, width: int) -> Predicted:
    layout, height = space.layout, padded_rows(len(rows.fixed))
    codes = [padded(rows.codes[factor], [height]) for factor in space.order]
    z = [rows.z[factor] @ space.parameters.whitening[factor] for factor in space.order]
    unknowns = [layout.unknowns(position, np.maximum(own, 0)) for position, own in enumerate(codes)]
    is_new = np.concatenate([np.tile(own < 0, (len(at), 1)) for own, at in zip(codes, unknowns, strict=True)])
    first, second = np.broadcast_arrays(np.concatenate(unknowns)[:, None], np.concatenate(unknowns))
    earlier, later = np.minimum(first, second), np.maximum(first, second)  # the later factors have fewer groups
    cells = layout.cells(earlier, later)
    have_not_met = (cells == layout.spare_cell) & ~is_new[:, None] & ~is_new & (np.arange(height) < len(rows.fixed))
    apart, column = np.unique(later[have_not_met], return_inverse=True)
    apart = padded(apart, [bucket(len(apart), 8) if len(apart) else 0])
    cells[have_not_met] = layout.spare_cell + 1 + earlier[have_not_met] * len(apart) + column
    return Predicted(
        fixed=padded(rows.fixed, (height, width)),
        z=tuple(padded(own.T, (own.shape[1], height)) for own in z),
        unknowns=np.concatenate(unknowns),
        is_new=1.0 * is_new,
        cells=cells,
        apart=apart,
    )
