"""What a mixed model with an error structure offers to the analyses."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ...formula._design import Design
from ...kernels.linear._constrained import ErrorVariance
from ...kernels.mixed._sparse import WithEffects
from ...kernels.sampling._rows import DrawnRows, RowSource
from ...runtime._sizes import block_diagonal
from ..core._analysis_parts import IndependentErrors, RandomEffects, RowDeletion, Sensitivity
from ..core._constraint import Constraint
from ..core._fit import Fit
from ..core._resampling_parts import EffectRows
from ..gls._gls import GlsModel
from ..likelihood._structured_parts import (
    ErrorConstrainer,
    NormalisedResiduals,
    StructuredGroupDeletion,
    StructuredRefitting,
    StructuredValidation,
)
from ..random._constraints import CovarianceConstrainer
from ._model import MixedModel
from ._parts import MixedDeletion, MixedMarginal, MixedValidation
from ._sparse_fit import StructuredMixedFit
from ._sparse_parts import SparseProfiling, SparseReplicates


class StructuredRandomEffects(RandomEffects):
    fit: StructuredMixedFit

    def with_random_terms(self, design: Design) -> Fit:
        """The errors keep their groups, even those that they took from a term that is now gone."""
        request, groups = self.fit._errors.request, self.fit._errors.correlation.groups
        if request.correlation is not None and request.correlation.group is None:
            request = replace(request, correlation=replace(request.correlation, group=groups))  # type: ignore[type-var]
        return (MixedModel if design.groupings else GlsModel)(design, self.fit.reml, request).fit()

    def modes_of(self, responses: np.ndarray, values: np.ndarray) -> np.ndarray:
        """By a fit of each: at a limit, the errors' covariance cannot be rebuilt from its reported parameters."""
        refitting, design = StructuredRefitting(self.fit), self.fit._design
        fits: Any = (refitting.in_silence(replace(design, y=y)) for y in responses)
        return np.array([np.concatenate([np.ravel(table) for table in fit.ranef.values()]) for fit in fits])


class StructuredMixedDeletion(MixedDeletion):
    """As for `gls`, a row's residual is its error as predicted from all other rows."""

    fit: StructuredMixedFit

    @cached_property
    def _precise(self) -> tuple[EffectRows, np.ndarray, np.ndarray]:
        """R⁻¹ times the rows and the residuals, and the root of its diagonal. It mixes rows within groups only."""
        rows = self._weighted_rows()
        columns, size = self.fit._precise(np.column_stack([*rows.z, rows.fixed, self.fit._weighted_residuals()]))
        *z, fixed = np.split(columns[:, :-1], np.cumsum([own.shape[1] for own in rows.z]), axis=1)
        return EffectRows(z, rows.codes, fixed), columns[:, -1], size

    def rows(self) -> RowDeletion:
        """A leverage is the covariance of a row's prediction with that of its `_precise` form: here, by variances."""
        precise, residuals, size = self._precise
        plain, variance = self._weighted_rows(), self.fit._random_effects.variance
        scaled = _combined(lambda rows: rows / size[:, None] ** 2, precise)
        own, other = variance(plain), variance(scaled)
        covariance = (variance(_combined(np.add, plain, scaled)) - own - other) / 2
        leverage = size**2 * covariance
        return RowDeletion(leverage, 1 - size**2 * other, residuals / size, leverage / (size * np.sqrt(own)))

    def sensitivity(self) -> Sensitivity:
        (precise, _, size), rank = self._precise, self.fit.rank
        rows = self.fit._random_effects.covariance_with_fixed(precise) / size[:, None]
        return Sensitivity(rows, self.fit._optimum.estimates.unscaled[:rank, :rank])

    def hat_matrix(self) -> np.ndarray:
        effects: Any = self.fit._random_effects
        return effects.covariance(self._weighted_rows(), self._precise[0])


def _combined(function: Callable[..., np.ndarray], *rows: EffectRows) -> EffectRows:
    """A function of the columns of some rows that have the same groups."""
    z = [function(*columns) for columns in zip(*(each.z for each in rows), strict=True)]
    return EffectRows(z, rows[0].codes, function(*(each.fixed for each in rows)))


class StructuredMarginal(MixedMarginal):
    fit: StructuredMixedFit

    def precise_columns(self) -> np.ndarray:
        deletion = StructuredMixedDeletion(self.fit)
        rows, unscaled = deletion.sensitivity()
        return rows @ np.linalg.inv(unscaled) * (deletion._precise[2] * np.sqrt(self.fit._design.weights))[:, None]

    def _errors_times(self, columns: np.ndarray) -> np.ndarray:
        scale = self.fit._design.weights[:, None] ** -0.5
        return scale * self.fit._covariance_times(scale * columns)


class StructuredReplicates(SparseReplicates):
    fit: StructuredMixedFit

    def draw_rows(self, key: np.ndarray, mean: np.ndarray, row_scale: np.ndarray, held: bool = False) -> RowSource:
        errors = self.fit._drawn_errors(key, mean, row_scale)
        if held:
            return errors
        effects = super().draw_rows(key, 0 * mean, row_scale)
        assert isinstance(effects, DrawnRows)
        return WithEffects(errors, effects)


class StructuredMixedValidation(StructuredValidation, MixedValidation):
    fit: StructuredMixedFit


class _JointConstrainer:
    """The covariances' parameters, then the errors'."""

    def __init__(self, fit: StructuredMixedFit) -> None:
        self.covariances = CovarianceConstrainer(fit._parameters, fit._theta, fit.sigma)
        self.errors = ErrorConstrainer(fit)
        self.first = fit._parameters.size

    def limits(self, component: int) -> tuple[float, float, float]:
        return (
            self.covariances.limits(component) if component < self.first else self.errors.limits(component - self.first)
        )

    def free(self) -> Constraint:
        return self._joined(self.covariances.free(), self.errors.free())

    def fix(self, component: int, value: float) -> Constraint:
        if component < self.first:
            return self._joined(self.covariances.fix(component, value), self.errors.free())
        return self._joined(self.covariances.free(), self.errors.fix(component - self.first, value))

    def _joined(self, first: Constraint, second: Constraint) -> Constraint:
        soft = second.soft and second.soft._replace(slopes=np.append(np.zeros(self.first), second.soft.slopes))
        return Constraint(
            linear=block_diagonal(first.linear, second.linear),
            constant=np.append(first.constant, second.constant),
            positive=np.append(first.positive, second.positive),
            starts=[np.append(start, second.starts[0]) for start in first.starts],
            inverse_curvature=np.append(first.inverse_curvature, second.inverse_curvature),
            floor=np.append(first.floor, second.floor),
            soft=soft,
        )


class StructuredProfiling(SparseProfiling):
    fit: StructuredMixedFit

    @property
    def is_relative_to_sigma(self) -> np.ndarray:
        entries = sum(matrix.size for matrix in self.fit._parameters.whitening)
        return np.arange(entries + len(self.fit._error_x))[:, None] < entries

    def error_variance(self) -> ErrorVariance:
        log_sd, kind = np.unique(self.fit._errors.log_sd, axis=0, return_inverse=True)
        return ErrorVariance(log_sd, np.bincount(kind, 1 / self.fit._design.weights) / self.fit.nobs)

    @cached_property
    def constrainer(self) -> Any:
        return _JointConstrainer(self.fit)


PARTS = [
    StructuredRefitting,
    StructuredRandomEffects,
    NormalisedResiduals,
    StructuredMixedDeletion,
    StructuredMarginal,
    StructuredReplicates,
    StructuredMixedValidation,
    StructuredGroupDeletion,
    StructuredProfiling,
]
WITHOUT = [IndependentErrors]
