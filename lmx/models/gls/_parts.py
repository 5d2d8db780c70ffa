"""What a `gls` fit offers to the analyses."""

from functools import cached_property

import numpy as np

from ...driver._task import Task
from ...formula._design import Design
from ...kernels.gls._criterion import GlsDesign, GlsRows
from ...kernels.linear._least_squares import hat_matrix, leverages
from ...kernels.optimise._lanes import Source
from ...kernels.sampling._rows import RowSource
from ...runtime._batches import Options
from ...runtime._sizes import padded_rows
from ..core._analysis_parts import Deletion, RowDeletion, Sensitivity
from ..core._lane import Lane
from ..core._marginal import Marginal
from ..likelihood._parts import LikelihoodReplicates
from ..likelihood._profile import GaussianProfiling
from ..likelihood._refits import Likelihood
from ..likelihood._structured_parts import (
    ErrorConstrainer,
    NormalisedResiduals,
    StructuredGroupDeletion,
    StructuredRefitting,
    StructuredValidation,
)
from ._gls import GlsFit


class GlsLikelihood(Likelihood):
    fit: GlsFit

    def task(self, design: GlsDesign) -> Task:
        return self.fit._errors.task(design)

    def width(self, design: GlsDesign) -> int:
        return len(design.fixed)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        fit, errors = self.fit, self.fit._errors
        if fit.converged and not fit._optimum.flat:
            return fit._optimum.x, fit._optimum.inverse_hessian
        return errors.start, errors.rough_inverse_hessian(errors.start)

    def on_rows(self, rows: RowSource, options: Options) -> tuple[GlsDesign, Source]:
        fit = self.fit
        width = fit._errors.batch_width(fit.rank, options)
        return fit._errors.kernel_design(fit._orthonormal(), fit.reml, padded_rows(fit.nobs), width), GlsRows(rows)

    def lane(self, design: Design, kept: np.ndarray, fixed: np.ndarray, y: np.ndarray, width: int) -> Lane:
        return self.fit._errors.lane(fixed, y, self.fit.reml, width, kept)

    def components(
        self, x: np.ndarray, sigma: np.ndarray, design: GlsDesign | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        errors = self.fit._errors if design is None else self.fit._errors.with_kernel(design.correlation)
        return errors.values(x), np.zeros(len(sigma), bool)


class GlsMarginal(Marginal):
    fit: GlsFit

    def precise_columns(self) -> np.ndarray:
        return self.fit._precise(self.fit._orthonormal())[0] * np.sqrt(self.fit._design.weights)[:, None]

    def covariance_times(self, columns: np.ndarray) -> np.ndarray:
        scale = self.fit._design.weights[:, None] ** -0.5
        return scale * self.fit._covariance_times(scale * columns)

    def dependent_groups(self) -> dict[str, np.ndarray]:
        groups = self.fit._errors.correlation.groups
        return {} if groups is None else {"the correlation": groups}


class GlsDeletion(Deletion):
    """A row's residual is here its error as predicted from all other rows, correlated ones included."""

    fit: GlsFit

    @cached_property
    def _precise(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """V⁻¹Q, V⁻¹ times the residuals, and the root of V⁻¹'s diagonal."""
        columns, size = self.fit._precise(np.column_stack([self.fit._orthonormal(), self.fit._weighted_residuals()]))
        return columns[:, :-1], columns[:, -1], size

    @cached_property
    def _unscaled(self) -> np.ndarray:
        return self.fit._optimum.estimates.unscaled[: self.fit.rank, : self.fit.rank]

    def rows(self) -> RowDeletion:
        columns, residuals, size = self._precise
        q, root = self.fit._orthonormal(), np.linalg.cholesky(self._unscaled)
        leverage = np.einsum("ij,ij->i", q @ self._unscaled, columns)
        residual_variance = 1 - leverages(columns @ root / size[:, None], is_root=True)
        fitted_sd = np.sqrt(leverages(q @ root, is_root=True))
        pull = np.divide(leverage, size * fitted_sd, out=np.zeros_like(size), where=fitted_sd > 0)
        return RowDeletion(leverage, residual_variance, residuals / size, pull)

    def sensitivity(self) -> Sensitivity:
        columns, _, size = self._precise
        return Sensitivity(columns @ self._unscaled / size[:, None], self._unscaled)

    def hat_matrix(self) -> np.ndarray:
        """The projection onto X is oblique, so it is the orthogonal one times the map to the fitted values."""
        columns, _, _ = self._precise
        q = self.fit._orthonormal()
        return hat_matrix(q, is_root=True) + q @ (self._unscaled @ columns.T - q.T)


class GlsReplicates(LikelihoodReplicates):
    fit: GlsFit

    def draw_rows(self, key: np.ndarray, mean: np.ndarray, row_scale: np.ndarray, held: bool = False) -> RowSource:
        return self.fit._drawn_errors(key, mean, row_scale)


class GlsProfiling(GaussianProfiling):
    fit: GlsFit

    @cached_property
    def constrainer(self) -> ErrorConstrainer:
        return ErrorConstrainer(self.fit)

    def lane(self) -> Lane:
        return self.fit._own_lane()


PARTS = [
    GlsLikelihood,
    StructuredRefitting,
    GlsMarginal,
    NormalisedResiduals,
    GlsDeletion,
    GlsReplicates,
    StructuredValidation,
    StructuredGroupDeletion,
    GlsProfiling,
]
