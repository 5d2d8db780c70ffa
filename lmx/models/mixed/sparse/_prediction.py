"""The variance of the error in predicted means, on the sparse elimination, which takes any mixed model."""

import numpy as np

from ....driver._optimum import Optimum
from ....driver._single import LIGHT_WORK
from ....kernels.mixed._prediction import prediction_variances
from ....runtime._compile import call
from ....runtime._jobs import select
from ...core._lane import Lane
from ...core._resampling_parts import EffectRows
from ...core._uncertainty import Variance
from ...random.crossing._predicted import predicted_rows
from ._space import SparseSpace

_MOST_SOLVED = 2**24  # doubles, in the columns of the inverse for groups that never met


def relative_variances(space: SparseSpace, lane: Lane, optimum: Optimum, rows: EffectRows) -> Variance:
    """Over σ², with their slopes along the parameters' standard errors. A group of −1 is a new one."""
    count, layout = len(rows.fixed), space.layout
    predicted = predicted_rows(layout, space.parameters, rows, len(lane.units.origin))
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
