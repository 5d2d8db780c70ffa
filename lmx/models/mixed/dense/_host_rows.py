"""A small job's responses, reduced on NumPy to the pooled design that a bootstrap's replicates have."""

from dataclasses import dataclass

import numpy as np

from ....driver._batch import usual_work
from ....kernels.linear._gaussian import Units
from ....kernels.mixed._dense import MixedDesign, MixedResponse
from ....kernels.mixed._reduction import reduce_response
from ....kernels.sampling._rows import RowSource
from ....runtime._batches import Options
from ._padding import Padding
from ._pooling import Noise, pooled
from ._reduce import Reduced
from ._task import lane_work


@dataclass(frozen=True, eq=False)
class PooledRows:
    """A source of lanes for `padding.design`."""

    rows: RowSource
    reduced: Reduced
    pooling: Noise
    padding: Padding

    def data(self, design: MixedDesign, items: np.ndarray) -> tuple[MixedResponse, Units]:
        projection = self.reduced.projection
        y = self.rows.responses(items)[: len(projection.fixed)]
        response, units = reduce_response(y, projection, self.reduced.k)
        return self.padding.response(response._replace(between=self.pooling.gathered(response.between)), units)


def pooled_rows(rows: RowSource, reduced: Reduced, options: Options) -> PooledRows | None:
    """None if the searches are so long that they should have a program of their own."""
    pooling = pooled(reduced.design, reduced.present)
    if not options.is_small(usual_work(lane_work(pooling.design))):
        return None
    return PooledRows(rows, reduced, pooling, Padding.for_batch(pooling.design, is_small_job=True))
