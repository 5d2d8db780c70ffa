"""The wild bootstrap of whole clusters."""

import numpy as np

from ...kernels.sampling._rows import WildClusters
from ...runtime._sizes import padded, padded_rows
from ._linear_part import linear
from ._resampling_parts import Replicates

RADEMACHER = np.array([-1.0, 1.0])
WEBB = np.sqrt([1.5, 1, 0.5, 0.5, 1, 1.5]) * np.repeat([-1, 1], 3)
FEW_CLUSTERS = 12  # so few have too few patterns of signs


def wild_rows(model: Replicates, key: np.ndarray, codes: np.ndarray) -> WildClusters:
    """The weighted residuals about the fixed part, with a multiplier for each cluster."""
    part, rows = linear(model.fit), [padded_rows(len(codes))]
    residuals = (part.design.y - part.predictor()) * np.sqrt(part.design.weights)
    multipliers = WEBB if codes.max() < FEW_CLUSTERS else RADEMACHER
    return WildClusters(key, padded(residuals, rows), padded(codes.astype(np.int32), rows), multipliers)
