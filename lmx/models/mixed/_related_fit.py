"""A fitted linear mixed model whose groups are related by known matrices."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...formula._design import NewRows
from ...printing._render import Paragraph
from ..core._lane import Lane
from ..core._resampling_parts import EffectRows
from ..core._uncertainty import Variance
from ._fit import MixedFit
from .dense._related_effects import RelatedEffects


@dataclass(frozen=True, repr=False, eq=False)
class RelatedFit(MixedFit):
    """What `lmer` returns with `relation=`. `ranef` has every label of the relation, with rows or without."""

    _parts_module: ClassVar[str] = "lmx.models.mixed._related_parts"

    @property
    def _kind(self) -> str:
        return "lmer with relation="

    def _options(self) -> dict[str, Any]:
        relations = {g.name: g.relation.frame() for g in self._design.groupings if g.relation}
        return super()._options() | {"relation": relations}

    def _effects_at(self, lane: Lane, x: np.ndarray, beta: np.ndarray | None = None) -> RelatedEffects:
        return RelatedEffects(lane, self._space, x, beta)

    def _locate(
        self, data: Any, included: list[bool], others_are_new: bool, new_groups: str
    ) -> tuple[NewRows, list[np.ndarray], list[np.ndarray]]:
        """A group that the relation lacks is related to none, and has the mean variance of those with rows."""
        new, z, codes = super()._locate(data, included, others_are_new, new_groups)
        for factor, grouping in enumerate(self._design.groupings):
            if grouping.relation:
                usual = np.sqrt(np.diag(grouping.relation.matrix)[np.unique(grouping.codes)].mean())
                z[factor] = z[factor] * np.where(codes[factor] < 0, usual, 1)[:, None]
        return new, z, codes

    def _prediction_variance(self, z: list[np.ndarray], codes: list[np.ndarray], x: np.ndarray) -> Variance:
        rows, effects = EffectRows(z, codes, self._basis.coordinates(x)), self._random_effects
        assert isinstance(effects, RelatedEffects)
        relative = effects.variance(rows)
        slopes = (effects.variance_slopes(rows) @ self._optimum.covariance_root).T
        slopes += np.outer(self._log_variance_slopes(), relative)
        return Variance(self.sigma**2 * relative, self.sigma**2 * slopes)

    def _error_parts(self) -> list[Paragraph]:
        return [
            f"The effects of {g.name} are related; {len(np.unique(g.codes)):,} of its groups have rows."
            for g in self._design.groupings
            if g.relation
        ]
