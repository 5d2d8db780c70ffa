"""What a mixed model with related groups offers to the analyses, where that differs from a plain one."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import LmxError
from ...runtime._batches import Options
from ...runtime._jobs import Job
from ..core._analysis_parts import IndependentErrors
from ..core._marginal import Marginal
from ..core._model import Parameters
from ..core._resampling_parts import EffectRows
from ._parts import MixedLikelihood, MixedRandomEffects, MixedReplicates
from ._related_fit import RelatedFit


class RelatedLikelihood(MixedLikelihood):
    has_own_rows = False  # other rows need another rotation


class RelatedRandomEffects(MixedRandomEffects):
    fit: RelatedFit

    def modes_of(self, responses: np.ndarray, values: np.ndarray) -> np.ndarray:
        model, count = self.fit._model, len(self.fit._coef)
        fits = (
            replace(model, design=replace(model.design, y=y)).fit_at(Parameters(own[:count], own[count:]))
            for y, own in zip(responses, values, strict=True)
        )
        return np.array([np.concatenate([np.ravel(table) for table in fit.ranef.values()]) for fit in fits])


class RelatedReplicates(MixedReplicates):
    fit: RelatedFit

    def held_effects(self) -> list[np.ndarray]:
        effects: Any = self.fit._random_effects
        return effects.rotated_modes

    def predict_groups(self, rows: EffectRows, key: np.ndarray, options: Options) -> tuple[np.ndarray, Job]:
        raise LmxError(f"A bootstrap of {self.fit._kind} predicts no group that was seen. Use the fit's own predict.")


PARTS = [RelatedLikelihood, RelatedRandomEffects, RelatedReplicates]
WITHOUT = [IndependentErrors, Marginal]
