"""What a staged mixed model offers to the analyses, where that differs from a dense one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...driver._task import Task
from ...formula._design import Design
from ...kernels.gls._criterion import GlsRows
from ...kernels.mixed._sparse import SummedRows
from ...kernels.optimise._lanes import Source
from ...kernels.sampling._rows import RowSource
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ...runtime._sizes import padded, padded_rows
from ..core._drawing import coordinate_form
from ..core._fit import Fit
from ..core._lane import Lane
from ..core._linear_part import linear
from ..random._constraints import CovarianceConstrainer
from ._parts import MixedLikelihood, MixedReplicates
from ._profile import MixedProfiling
from ._sparse_fit import StagedFit


class StagedLikelihood(MixedLikelihood):
    fit: StagedFit

    def task(self, design: Any) -> Task:
        return self.fit._space.task(design)

    def on_rows(self, rows: RowSource, options: Options) -> tuple[Any, Source]:
        fit, model = self.fit, self.fit._space
        z, fixed, height = (
            model.columns(fit._design.groupings, fit._design.weights),
            fit._orthonormal(),
            padded_rows(fit.nobs),
        )
        if model.errors is not None:
            return model.kernel_design(z, fixed, fit.reml, model.errors.batch_width(fit.rank, options)), GlsRows(rows)
        design = model.on_design(fit._lane.design)
        onto_effects = coordinate_form(model.effect_columns(z).T, (design.crossing.size, height))
        return design, SummedRows(rows, padded(fixed, (height, max(fit.rank, 1))), onto_effects)

    def on_host(self, rows: RowSource, options: Options, beside: Fit | None) -> None:
        return None

    def with_missing(self, options: Options) -> tuple[Task, Source] | None:
        return None if self.fit._space.errors else super().with_missing(options)

    def lane(self, design: Design, kept: np.ndarray, fixed: np.ndarray, y: np.ndarray, width: int) -> Lane:
        model = self.fit._space
        return model.lane(model.columns(design.groupings, design.weights * kept), fixed, y, self.fit.reml, width, kept)

    def components(self, x: np.ndarray, sigma: np.ndarray, design: Any = None) -> tuple[np.ndarray, np.ndarray]:
        model = self.fit._space
        if design is not None and model.errors is not None:
            model = replace(model, errors=model.errors.with_kernel(design.errors.correlation))
        return model.components(model.snapped(x), sigma), model.is_singular(x)


class StagedReplicates(MixedReplicates):
    fit: StagedFit

    def bootstrap(self, key: np.ndarray, method: str, held: bool, options: Options) -> Job:
        fit = self.fit
        mean = fit.fitted.to_numpy() - linear(fit).predictor() if held else np.zeros(fit.nobs)
        return self.refit_rows(self.draw_rows(key, mean, np.sqrt(fit._design.weights), held), options)


class StagedProfiling(MixedProfiling):
    fit: StagedFit

    def lane(self) -> Lane:
        fit, model, design = self.fit, self.fit._space, self.fit._design
        z = model.columns(design.groupings, design.weights)
        lane = model.lane(z, fit._orthonormal(), fit._marginal_residuals(), fit.reml, fit.rank)
        patterns = CovarianceConstrainer(model.parameters, fit._theta, fit.sigma).patterns(model.order)
        return lane._replace(design=replace(lane.design, crossing=lane.design.crossing.with_patterns(patterns)))


PARTS = [StagedLikelihood, StagedReplicates, StagedProfiling]
