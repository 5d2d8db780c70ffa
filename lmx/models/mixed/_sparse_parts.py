"""What a sparse mixed model offers to the analyses, where that differs from a dense one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ...driver._task import Task
from ...formula._design import Design
from ...kernels.optimise._lanes import Source
from ...kernels.sampling._rows import RowSource
from ...runtime._batches import Options
from ..core._fit import Fit
from ..core._lane import Lane
from ..core._linear_part import linear
from ..likelihood._given import refits_on_rows
from ..likelihood._parts import likelihood_of
from ..likelihood._refits import GaussianRefits, Likelihood
from ._parts import MixedLikelihood, MixedReplicates
from ._profile import MixedProfiling
from ._sparse_fit import SparseFit


class SparseLikelihood(MixedLikelihood):
    fit: SparseFit

    def task(self, design: Any) -> Task:
        return self.fit._space.task(design)

    def width(self, design: Any) -> int:
        return len(design.fixed if self.fit._space.errors else design.sums.gram)

    def on_rows(self, rows: RowSource, options: Options) -> tuple[Any, Source]:
        fit, errors = self.fit, self.fit._space.errors
        width = errors.batch_width(fit.rank, options) if errors else max(fit.rank, 1)
        return fit._space.on_rows(fit._design, fit._orthonormal(), fit.reml, rows, width)

    def on_host(self, rows: RowSource, options: Options, beside: Fit | None) -> None:
        return None

    def on_own_rows(self, options: Options) -> tuple[Task, Source]:
        return Likelihood.on_own_rows(self, options) if self.fit._space.errors else super().on_own_rows(options)

    def lane(self, design: Design, kept: np.ndarray, fixed: np.ndarray, y: np.ndarray, width: int) -> Lane:
        space = self.fit._space
        return space.lane(space.columns(design.groupings, design.weights * kept), fixed, y, self.fit.reml, width, kept)

    def components(self, x: np.ndarray, sigma: np.ndarray, design: Any = None) -> tuple[np.ndarray, np.ndarray]:
        space = self.fit._space
        if design is not None and space.errors is not None:
            space = replace(space, errors=space.errors.with_kernel(design.errors.correlation))
        return space.components(space.snapped(x), sigma), space.is_singular(x)


class SparseReplicates(MixedReplicates):
    fit: SparseFit

    def parametric(self, key: np.ndarray, held: bool, options: Options) -> GaussianRefits:
        fit = self.fit
        mean = fit.fitted.to_numpy() - linear(fit).predictor() if held else np.zeros(fit.nobs)
        rows = self.draw_rows(key, mean, np.sqrt(fit._design.weights), held)
        return refits_on_rows(likelihood_of(fit), rows, options)


class SparseProfiling(MixedProfiling):
    fit: SparseFit

    def lane(self) -> Lane:
        fit, space, design = self.fit, self.fit._space, self.fit._design
        z = space.columns(design.groupings, design.weights)
        return space.lane(z, fit._orthonormal(), fit._marginal_residuals(), fit.reml, fit.rank)

    def for_constraints(self, design: Any) -> Any:
        space = self.fit._space
        return replace(design, crossing=design.crossing.with_patterns(space.parameters.entry_patterns(space.order)))


PARTS = [SparseLikelihood, SparseReplicates, SparseProfiling]
