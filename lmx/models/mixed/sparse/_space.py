"""A linear mixed model as a task for the driver, with its rows summed once or whitened at each evaluation."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from ....driver._task import WORTH_TWO_PROGRAMS, Task
from ....formula._design import Design
from ....formula._groups import Grouping
from ....kernels.gls._criterion import GlsRows
from ....kernels.linear._gaussian import Scoring, to_unit_size
from ....kernels.mixed._crossing import Crossing
from ....kernels.mixed._sparse import (
    RowsDesign,
    SummedDesign,
    SummedRows,
    Sums,
    own_sums_criterion,
    row_sums,
    structured_criterion,
    summed_criterion,
    whitened_sums,
)
from ....kernels.sampling._rows import RowSource
from ....runtime._compile import call
from ....runtime._sizes import block_diagonal, bucket, padded, padded_rows
from ...core._drawing import coordinate_form
from ...core._lane import Lane
from ...correlations._errors import ErrorModel, ErrorRequest
from ...random._columns import by_row, whitened
from ...random._leading import CovariancesFirst, elimination_work
from ...random._space import MixedSpace, is_uneven
from ...random._terms import RandomTerms
from ...random.crossing._layout import CrossingLayout

_MOST_LOOSE_ROWS = 2000  # up to here, padding costs a sparse fit less than a compilation of its own
_ARITHMETIC = 20  # for each double that a large elimination touches


@dataclass(frozen=True, eq=False)
class SparseSpace(CovariancesFirst):
    """The covariances' parameters are followed by those of any error structure."""

    layout: CrossingLayout
    errors: ErrorModel | None

    def rough_inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        own = self.parameters.rough_inverse_hessian(x[: self.variances])
        return block_diagonal(own, self.errors.rough_inverse_hessian(x[self.variances :])) if self.errors else own

    def components(self, x: np.ndarray, sigma: np.ndarray) -> np.ndarray:
        """The reported parameters but sigma, `[..., d]`."""
        own = self.parameters.components(x[..., : self.variances], sigma)
        return np.concatenate([own, self.errors.values(x[..., self.variances :])], axis=-1) if self.errors else own

    def crossing(self) -> Crossing:
        """The pattern. Its own z goes unused."""
        return self.layout.crossing(self.parameters)

    def columns(self, groupings: Sequence[Grouping], weights: np.ndarray) -> list[np.ndarray]:
        """Each factor's weighted, whitened z `[k, n]`, in the crossing's order."""
        return [whitened(groupings[f], self.parameters.whitening[f], weights) for f in self.order]

    def effect_columns(self, z: list[np.ndarray]) -> sparse.csr_array:
        """Z, from the `columns`."""
        layout = self.layout
        unknowns = [layout.unknowns(position, layout.groupings[f].codes) for position, f in enumerate(self.order)]
        return by_row(np.concatenate(z), np.concatenate(unknowns), sum(k * count for k, count in layout.shapes))

    def kernel_design(
        self, z: list[np.ndarray], fixed: np.ndarray, reml: bool, width: int, kept: np.ndarray | None = None
    ) -> RowsDesign | SummedDesign:
        """For orthonormal columns, padded to `width`. They and z are zero in the rows not `kept`."""
        (n, rank), crossing = fixed.shape, self.crossing()
        if self.errors is not None:
            rows = padded_rows(n)
            errors = self.errors.kernel_design(fixed, reml, rows, width, kept)
            return RowsDesign(
                crossing, self.layout.shuffle(rows), padded(np.vstack(z), (sum(map(len, z)), rows)), errors
            )
        columns = np.vstack([*z, padded(fixed.T, (width, n))])[..., None]
        sums = row_sums(crossing, self.layout.shuffle(n), columns, 1.0 * (np.arange(width) >= rank))
        df = (n if kept is None else kept.sum()) - reml * rank
        return SummedDesign(crossing.without_rows(), sums, Scoring(np.float64(df), np.float64(reml)))

    def lane(
        self,
        z: list[np.ndarray],
        fixed: np.ndarray,
        y: np.ndarray,
        reml: bool,
        width: int,
        kept: np.ndarray | None = None,
    ) -> Lane:
        """The criterion's arguments for one weighted response."""
        width = bucket(width, 4, steps=2) if self.errors else max(width, 1)
        design, fixed = self.kernel_design(z, fixed, reml, width, kept), padded(fixed, (len(y), width))
        if self.errors is None:
            return Lane(design, *SummedRows(None, fixed, self.effect_columns(z).T).summed(y[:, None]))
        y, units = to_unit_size(y[:, None], fixed)
        return Lane(design, padded(y, (padded_rows(len(y)), 1)), units)

    def on_rows(self, design: Design, fixed: np.ndarray, reml: bool, rows: RowSource, width: int) -> tuple[Any, Any]:
        """The design in the kernels' form, and the source that reduces whole responses for it."""
        z, height = self.columns(design.groupings, design.weights), padded_rows(design.n)
        kernel = self.kernel_design(z, fixed, reml, width)
        if self.errors is not None:
            return kernel, GlsRows(rows)
        onto_effects = coordinate_form(self.effect_columns(z).T, (kernel.crossing.size, height))
        return kernel, SummedRows(rows, padded(fixed, (height, width)), onto_effects)

    def sums(self, lane: Lane, x: np.ndarray) -> Sums:
        """Those of a lane's Z, X and y, as the elimination sees them at these parameters."""
        if self.errors is None:
            return lane.response.joined(lane.design.sums)
        return call(whitened_sums, x[:, None], lane.design, lane.response, quick=True)[0]

    def task(self, design: Any) -> Task:
        """The criterion on a design."""
        work = elimination_work(design.crossing)
        if self.errors is None:
            work += 3.0 * design.sums.onto.size
            return Task(summed_criterion, design, self, self.layout.rows, work, _ARITHMETIC * work)
        columns = len(design.z) + len(design.fixed) + 1
        work += (3.0 + len(design.z)) * columns * design.z.shape[1] + self.errors.correlation.work(columns)
        is_small = work < WORTH_TWO_PROGRAMS
        return Task(structured_criterion, design, self, self.layout.rows, work, 2 * work, is_slow_to_compile=is_small)


def layout_for_fit(design: Design) -> CrossingLayout:
    """For one response."""
    return CrossingLayout(design.groupings, design.n, is_tight=design.n > _MOST_LOOSE_ROWS)


def own_sums_task(design: Design, fixed: np.ndarray, parameters: RandomTerms, reml: bool) -> Task:
    """The criterion for lanes that each have rows of their own. `fixed` is its orthonormal X."""
    layout = CrossingLayout(design.groupings, design.n, is_tight=True)
    uneven = is_uneven(design.groupings, design.weights, parameters)
    space = SparseSpace(MixedSpace(parameters, tuple(layout.order), uneven), layout, None)
    plain = replace(space, errors=ErrorRequest(None, None, ()).bind(design))
    kernel = plain.kernel_design(space.columns(design.groupings, design.weights), fixed, reml, max(fixed.shape[1], 1))
    work = elimination_work(kernel.crossing) + 4.0 * kernel.crossing.size * (fixed.shape[1] + 1)
    return Task(own_sums_criterion, kernel, space, design.n, work, work)
