"""What a `gls` fit offers to the analyses."""

from functools import cached_property

import numpy as np

from ..._errors import LmxError
from ...driver._task import Task
from ...formula._design import Design
from ...formula._groups import nested_in
from ...kernels._gls import CorrelatedRows, GlsDesign, GlsRows, precision_terms
from ...kernels._lanes import Source
from ...kernels._least_squares import hat_matrix, leverages
from ...kernels._rows import RowSource
from ...runtime._batches import Options
from ...runtime._compile import call
from ...runtime._sizes import padded, padded_rows
from .._interface import Deletion, Levers, Refitting, Residuals, RowDeletion
from .._lanes import Lane, Likelihood
from .._likelihood_parts import LikelihoodGroupDeletion, LikelihoodRefitting, LikelihoodReplicates, LikelihoodValidation
from .._pinning import Holding, PinnedProfiling
from ._gls import GlsFit, fit_gls

_REACH = 12.0  # of the unconstrained parameters: a correlation is then within 1e-5 of its limit
_SEARCH_STEP = 0.2


class GlsLikelihood(Likelihood):
    fit: GlsFit

    def task(self, design: GlsDesign) -> Task:
        return self.fit._errors.task(design)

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


class GlsRefitting(LikelihoodRefitting):
    fit: GlsFit

    def fit_design(self, design: Design, reml: bool) -> GlsFit:
        return fit_gls(design, self.fit._errors.request, reml)

    def errors_within(self, other: Refitting) -> bool:
        return self.fit._errors.within(other.fit._errors if isinstance(other, GlsRefitting) else None)

    @property
    def allows_plain_errors(self) -> bool:
        return self.fit._errors.request.v is None


class GlsResiduals(Residuals):
    fit: GlsFit

    def scaled(self) -> np.ndarray:
        return self.fit.normalized_residuals.to_numpy()


class GlsDeletion(Deletion):
    """A row's residual is here its error as predicted from all other rows, correlated ones included."""

    fit: GlsFit

    @cached_property
    def _precise(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """V⁻¹Q, V⁻¹ times the residuals, and the root of V⁻¹'s diagonal."""
        fit, (design, _, _) = self.fit, self.fit._own_lane()
        residuals = padded(fit._weighted_residuals(), [design.fixed.shape[1]])
        columns, diagonal = call(
            precision_terms, fit._optimum.x, design, np.vstack([design.fixed, residuals]), quick=True
        )
        return columns[: fit.rank, : fit.nobs].T, columns[-1, : fit.nobs], np.sqrt(diagonal[: fit.nobs])

    @cached_property
    def _unscaled(self) -> np.ndarray:
        return self.fit._optimum.estimates.unscaled[: self.fit.rank, : self.fit.rank]

    def rows(self) -> RowDeletion:
        columns, residuals, size = self._precise
        q, root = self.fit._orthonormal(), np.linalg.cholesky(self._unscaled)
        leverage = np.einsum("ij,ij->i", q @ self._unscaled, columns)
        room = 1 - leverages(columns @ root / size[:, None], is_root=True)
        fitted_sd = np.sqrt(leverages(q @ root, is_root=True))
        pull = np.divide(leverage, size * fitted_sd, out=np.zeros_like(size), where=fitted_sd > 0)
        return RowDeletion(leverage, room, residuals / size, pull)

    def levers(self) -> Levers:
        columns, _, size = self._precise
        return Levers(columns @ self._unscaled / size[:, None], self._unscaled)

    def hat_matrix(self) -> np.ndarray:
        """The projection onto X is oblique, so it is the orthogonal one times the map to the fitted values."""
        columns, _, _ = self._precise
        q = self.fit._orthonormal()
        return hat_matrix(q, is_root=True) + q @ (self._unscaled @ columns.T - q.T)


class GlsReplicates(LikelihoodReplicates):
    fit: GlsFit

    def draw_rows(self, key: np.ndarray, mean: np.ndarray, row_scale: np.ndarray, held: bool = False) -> RowSource:
        fit, rows = self.fit, padded_rows(self.fit.nobs)
        mean, sd = (padded(values * row_scale, [rows]) for values in (mean, fit._row_sd()))
        return CorrelatedRows(key, mean, sd, fit._errors.correlation.padded(rows), fit._optimum.x[:1])


def _independent_groups(fit: GlsFit, purpose: str) -> np.ndarray | None:
    groups = fit._errors.correlation.groups
    if groups is not None and not groups.any():
        raise LmxError(
            f"{purpose} needs whole groups of rows that are independent, but this fit's errors have only one."
        )
    return groups


class GlsValidation(LikelihoodValidation):
    fit: GlsFit

    def whole_groups(self) -> np.ndarray | None:
        return _independent_groups(self.fit, "cross_validate")


class GlsGroupDeletion(LikelihoodGroupDeletion):
    fit: GlsFit

    def without_each(self, codes: np.ndarray, options: Options) -> np.ndarray:
        groups = _independent_groups(self.fit, "influence with groups")
        if groups is not None and nested_in(groups, codes) is None:
            raise LmxError("groups splits rows whose errors are correlated. Give the correlation's groups, or wider.")
        return super().without_each(codes, options)


class GlsProfiling(PinnedProfiling):
    """Each reported parameter is an increasing function of one of the criterion's."""

    fit: GlsFit
    is_relative_to_sigma = False

    def lane(self) -> Lane:
        return self.fit._own_lane()

    def _value(self, component: int, shift: float) -> float:
        return float(self.fit._errors.values(self.fit._optimum.x + shift)[component])

    def limits(self, component: int) -> tuple[float, float, float]:
        step = self._value(component, _SEARCH_STEP) - self._value(component, 0)
        return self._value(component, -_REACH), self._value(component, _REACH), step

    def free(self) -> Holding:
        x = self.fit._optimum.x
        curvature = np.diag(self.fit._errors.rough_inverse_hessian(x))
        return Holding(np.eye(len(x)), np.zeros(len(x)), np.zeros(len(x), bool), [x], curvature)

    def hold(self, component: int, value: float) -> Holding:
        from scipy.optimize import brentq

        holding, own = self.free(), self.fit._errors.reported.start + component
        shift = brentq(lambda shift: self._value(component, shift) - value, -_REACH, _REACH)
        holding.linear[own, own] = 0
        holding.constant[own] = self.fit._optimum.x[own] + shift
        return holding


PARTS = [
    GlsLikelihood,
    GlsRefitting,
    GlsResiduals,
    GlsDeletion,
    GlsReplicates,
    GlsValidation,
    GlsGroupDeletion,
    GlsProfiling,
]
