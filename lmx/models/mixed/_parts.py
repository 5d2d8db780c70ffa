"""What a mixed model offers to the analyses."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from ...driver._batch import OnHost, usual_work
from ...driver._task import Task
from ...formula._design import Design
from ...kernels.mixed._dense import MixedDesign
from ...kernels.mixed._reduction import ReducedRows, reduce_response
from ...kernels.mixed._sparse import SummedOwnRows
from ...kernels.optimise._lanes import Source
from ...kernels.sampling._rows import RowSource
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ..core._analysis_parts import Deletion, IndependentErrors, RandomEffects, Residuals, RowDeletion, Sensitivity
from ..core._drawing import drawn_rows
from ..core._fit import Fit
from ..core._lane import Lane
from ..core._linear_part import Linear
from ..core._marginal import Marginal
from ..core._resampling_parts import EffectRows
from ..likelihood._nesting import by_likelihood
from ..likelihood._parts import LikelihoodGroupDeletion, LikelihoodRefitting, LikelihoodReplicates, LikelihoodValidation
from ..likelihood._refits import GaussianRefits, Likelihood, Variant
from ..linear._lm import LinearModel
from ..random._columns import effect_columns, effects_mixing
from ._fit import MixedFit
from ._group_predictions import group_predictions
from ._profile import MixedProfiling
from .dense._drawn import drawn_statistics, placed
from .dense._host_rows import pooled_rows
from .dense._padding import Padding, fixed_columns
from .dense._reduce import reduce_design
from .dense._task import lane_work, mixed_task
from .sparse._space import own_sums_task


class MixedLinear(Linear):
    def adjusts_by_covariance(self, anova_type: int) -> bool:
        return False  # as in lmerTest


class MixedLikelihood(Likelihood):
    fit: MixedFit

    def task(self, design: MixedDesign) -> Task:
        return mixed_task(design, self.fit._space)

    def width(self, design: MixedDesign) -> int:
        return fixed_columns(design)

    def start(self) -> tuple[np.ndarray, np.ndarray]:
        """The parent's optimum and Hessian, unless it is near a boundary."""
        fit, x = self.fit, self.fit._optimum.x.copy()
        x[: len(fit._theta)] = fit._parameters.lifted(fit._theta)
        is_trusted = np.array_equal(x, fit._optimum.x) and fit.converged and not fit._optimum.flat
        return x, fit._optimum.inverse_hessian if is_trusted else fit._space.rough_inverse_hessian(x)

    def on_rows(self, rows: RowSource, options: Options) -> tuple[MixedDesign, Source]:
        reduced = self.fit._reduced()
        padding = Padding.for_batch(reduced.design, options.is_small(usual_work(lane_work(reduced.design))))
        return padding.design, ReducedRows(padding.projection(reduced.projection), rows)

    def on_host(self, rows: RowSource, options: Options, beside: Fit | None) -> tuple[MixedDesign, OnHost] | None:
        if (source := pooled_rows(rows, self.fit._reduced(), options)) is None:
            return None
        if type(beside) is MixedFit:
            larger = pooled_rows(rows, beside._reduced(), options) or source
            source = replace(source, padding=source.padding.widened_to(larger.padding))
        return source.padding.design, OnHost(source, self.fit.nobs)

    def on_own_rows(self, options: Options) -> tuple[Task, Source]:
        fit = self.fit
        return own_sums_task(fit._design, fit._orthonormal(), fit._parameters, fit.reml), SummedOwnRows()

    def lane(self, design: Design, kept: np.ndarray, fixed: np.ndarray, y: np.ndarray, width: int) -> Lane:
        fit = self.fit
        reduced = reduce_design(
            design.groupings, fixed, design.weights * kept, fit._dense_plan, fit._parameters, fit.reml
        )
        padding = Padding.for_batch(reduced.design, is_small_job=True, width=width)
        return padding.lane(*reduce_response(y[:, None], reduced.projection, reduced.k))._replace(
            spectra=reduced.spectra
        )

    def components(self, x: np.ndarray, sigma: np.ndarray, design: object = None) -> tuple[np.ndarray, np.ndarray]:
        parameters = self.fit._parameters
        return parameters.components(parameters.snapped(x), sigma), np.any(parameters.singular(x), axis=1)


class MixedRandomEffects(RandomEffects):
    fit: MixedFit

    def with_random_terms(self, design: Design) -> Fit:
        if design.groupings:
            return replace(self.fit._model, design=design).fit()
        return by_likelihood(LinearModel(design).fit(), self.fit.reml)

    def modes_of(self, responses: np.ndarray, values: np.ndarray) -> np.ndarray:
        from ..random._modes import conditional_modes  # SciPy's sparse solvers are slow to import

        return conditional_modes(self.fit._design, responses, values)


class MixedResiduals(Residuals):
    fit: MixedFit

    def scaled(self) -> np.ndarray:
        return self.fit._weighted_residuals()


class MixedDeletion(Deletion):
    fit: MixedFit

    def _weighted_rows(self) -> EffectRows:
        design, root_weights = self.fit._design, np.sqrt(self.fit._design.weights)[:, None]
        z = [grouping.z * root_weights for grouping in design.groupings]
        return EffectRows(z, [grouping.codes for grouping in design.groupings], self.fit._orthonormal())

    def rows(self) -> RowDeletion:
        leverage = self.fit._random_effects.variance(self._weighted_rows())
        return RowDeletion(leverage, 1 - leverage, self.fit._weighted_residuals(), np.sqrt(leverage))

    def sensitivity(self) -> Sensitivity:
        rank = self.fit.rank
        rows = self.fit._random_effects.covariance_with_fixed(self._weighted_rows())
        return Sensitivity(rows, self.fit._optimum.estimates.unscaled[:rank, :rank])

    def hat_matrix(self) -> np.ndarray:
        return self.fit._random_effects.covariance(self._weighted_rows())


class MixedMarginal(Marginal):
    fit: MixedFit

    def precise_columns(self) -> np.ndarray:
        """V⁻¹Q is what a row's deletion would do to the effects, before their covariance scales it."""
        rows, unscaled = MixedDeletion(self.fit).sensitivity()
        return rows @ np.linalg.inv(unscaled) * np.sqrt(self.fit._design.weights)[:, None]

    def _errors_times(self, columns: np.ndarray) -> np.ndarray:
        return columns / self.fit._design.weights[:, None]

    def covariance_times(self, columns: np.ndarray) -> np.ndarray:
        pairs = zip(self.fit._design.groupings, self.fit._roots, strict=True)
        effects = (effect_columns(grouping.z @ root, grouping) for grouping, root in pairs)
        return sum((z @ (z.T @ columns) for z in effects), self._errors_times(columns))

    def dependent_groups(self) -> dict[str, np.ndarray]:
        return {f"'{grouping.name}'": grouping.codes for grouping in self.fit._design.groupings}


class MixedReplicates(LikelihoodReplicates):
    fit: MixedFit

    def draw_rows(self, key: np.ndarray, mean: np.ndarray, row_scale: np.ndarray, held: bool = False) -> RowSource:
        fit, groupings = self.fit, self.fit._design.groupings
        if held:
            return drawn_rows(fit, key, mean, row_scale)
        blocks = [effect_columns(groupings[f].z @ fit._roots[f], groupings[f]) for f in fit._space.order]
        mixing = effects_mixing([groupings[f] for f in fit._space.order], fit._design.weights)
        return drawn_rows(fit, key, mean, row_scale, sparse.hstack(blocks, format="csr"), mixing)

    def held_effects(self) -> list[np.ndarray]:
        """Each factor's whitened modes `[k, groups]`, in the order of the elimination."""
        fit = self.fit
        return [np.linalg.solve(fit._parameters.whitening[f], fit._random_effects.modes[f].T) for f in fit._space.order]

    def predict_groups(self, rows: EffectRows, key: np.ndarray, options: Options) -> tuple[np.ndarray, Job]:
        noise = self.draw_rows(key, np.zeros(self.fit.nobs), np.sqrt(self.fit._design.weights))
        return group_predictions(self.fit, noise, rows, key, options)

    def parametric(self, key: np.ndarray, held: bool, options: Options) -> GaussianRefits:
        """The estimates are equivariant, so replicates are drawn at β = 0 and σ = 1, and moved afterwards."""
        fit = self.fit
        modes = [own / fit.sigma for own in self.held_effects()] if held else None
        design, source = drawn_statistics(fit._reduced(), fit._optimum.x, key, options, modes)
        model = MixedLikelihood(fit)
        return GaussianRefits(model, model.task(design), placed(source, design, options), options)


class MixedValidation(LikelihoodValidation):
    fit: MixedFit

    def beyond_fixed_part(self, variant: Variant) -> np.ndarray:
        space, groupings, out = self.fit._space, variant.design.groupings, ~variant.kept
        effects = self.fit._effects_at(variant.lane, space.snapped(variant.x))
        return effects.random_part([g.z[out] for g in groupings], [g.codes[out] for g in groupings])


PARTS = [
    MixedLinear,
    MixedLikelihood,
    LikelihoodRefitting,
    MixedRandomEffects,
    MixedResiduals,
    IndependentErrors,
    MixedDeletion,
    MixedMarginal,
    MixedReplicates,
    MixedValidation,
    LikelihoodGroupDeletion,
    MixedProfiling,
]
