"""What all fits with random effects share, whatever their response."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError, check_flag, listing
from ...formula._design import NewRows
from ...formula._groups import cell_codes
from ...formula._labels import positions_of
from ...formula._syntax import Node
from ...printing._render import Paragraph, Section
from ..core._fit import Fit
from ..core._predicting import GroupedRows
from ._summary import random_effects_table, singular_terms
from ._terms import RandomTerms


def random_part(z: Sequence[np.ndarray], codes: Sequence[np.ndarray], effects: Sequence[np.ndarray]) -> np.ndarray:
    """What each factor's effects `[groups, k]` add to some rows. The group −1 adds nothing."""
    parts = zip(z, codes, effects, strict=True)
    return np.sum([np.einsum("ij,ij->i", own, values[at]) * (at >= 0) for own, at, values in parts], axis=0)


def for_each_effect(parameters: RandomTerms, function: Callable[[Any, Any], np.ndarray]) -> list[np.ndarray]:
    """A function of rows' columns and groups, on a row for each group's each effect: `[groups, k]` a factor."""
    sizes, results = list(map(len, parameters.whitening)), []
    for factor, groups in enumerate(parameters.counts):
        count = groups * sizes[factor]
        z, codes = [np.zeros((count, k)) for k in sizes], [np.full(count, -1) for _ in sizes]
        z[factor] = np.tile(np.eye(sizes[factor]), (groups, 1))
        codes[factor] = np.repeat(np.arange(groups), sizes[factor])
        results.append(function(z, codes).reshape(groups, -1))
    return results


class GroupedFit(Fit):
    """A fit with random terms."""

    @property
    def ranef(self) -> dict[str, pd.DataFrame]:
        """The conditional modes of each factor's effects: levels by columns."""
        raise NotImplementedError

    @property
    def group_coef(self) -> dict[str, pd.DataFrame]:
        """For each grouping factor, the fixed coefficients plus its effects: levels by columns."""
        fixed, tables = self.coef, {}
        for grouping, (name, effects) in zip(self._design.groupings, self.ranef.items(), strict=True):
            if grouping.repeats_an_effect:
                effects = (
                    effects.T.groupby(np.concatenate([own.names for own in grouping.encoders]), sort=False).sum().T
                )
            columns = [*effects.columns.difference(fixed.index, sort=False), *fixed.index]
            tables[name] = effects.reindex(columns=columns, fill_value=0.0) + fixed.reindex(columns, fill_value=0.0)
        return tables

    def _included(self, random: Any) -> list[bool]:
        """Which grouping factors `random` asks for."""
        names = [grouping.name for grouping in self._design.groupings]
        if not isinstance(random, str | list | tuple):
            return [check_flag("random", random)] * len(names)
        chosen = positions_of([random] if isinstance(random, str) else random, names, "random")
        return [position in chosen for position in range(len(names))]

    def _locate(
        self, data: Any, included: list[bool], others_are_new: bool, new_groups: str
    ) -> tuple[NewRows, list[np.ndarray], list[np.ndarray]]:
        """New rows, and for each factor their effects' columns and their groups; -1 for a new one."""
        groupings = self._design.groupings
        needed: list[Node] = []
        for grouping, is_included in zip(groupings, included, strict=True):
            needed += grouping.effect_variables if is_included or others_are_new else []
            needed += grouping.variables if is_included else []
        new = self._encode(data, needed)
        rows, z, codes = len(new.x), [], []
        for grouping, is_included in zip(groupings, included, strict=True):
            counts = rows and (is_included or others_are_new)
            z.append(grouping.effects(new.values, rows) if counts else np.zeros((rows, len(grouping.names))))
            codes.append(grouping.locate(new.values) if rows and is_included else np.full(rows, -1))
            if is_included and new_groups == "error" and (unseen := codes[-1] < 0).any():
                cells = zip(*(np.asarray(new.values[node])[unseen] for node in grouping.variables), strict=True)
                raise LmxError(
                    f"'{grouping.name}' has the level "
                    f"{listing(dict.fromkeys(':'.join(map(str, cell)) for cell in cells))}, which the fit has not "
                    'seen. Pass new_groups="population" to admit it, or random=False.'
                )
        return new, z, codes

    def _grouped_rows(
        self, data: Any, others_are_new: bool, random: Any = True, new_groups: str = "error"
    ) -> tuple[NewRows, list[GroupedRows]]:
        """Rows that name the same unseen group share it. For a factor that is left out, each has its own."""
        included, factors = self._included(random), []
        new, z, codes = self._locate(data, included, others_are_new, new_groups)
        for grouping, is_included, columns, seen in zip(self._design.groupings, included, z, codes, strict=True):
            own = np.arange(len(seen))
            if is_included and len(seen):
                own = cell_codes([pd.factorize(new.values[node])[0] for node in grouping.variables])
            factors.append(GroupedRows(columns, seen, own))
        return new, factors

    def _by_level(self, values: Sequence[np.ndarray]) -> dict[str, pd.DataFrame]:
        pairs = zip(self._design.groupings, values, strict=True)
        return {g.name: pd.DataFrame(value, g.levels, g.names, copy=True) for g, value in pairs}

    def _random_parts(self, parameters: RandomTerms, estimates: np.ndarray, sigma: float | None) -> list[Paragraph]:
        groupings = self._design.groupings
        groups = "; ".join(f"{grouping.name}, {grouping.count:,}" for grouping in groupings)
        table = random_effects_table(groupings, parameters, estimates, sigma)
        return [Section("Random effects", table, labelled=False), f"{self._design.size_text()}, groups: {groups}"]

    def _singular_note(self, parameters: RandomTerms, x: np.ndarray) -> list[Paragraph]:
        terms = singular_terms(self._design.groupings, parameters, x)
        return [f"Singular fit: a variance of 0 or a correlation of ±1 in {listing(terms)}."] if terms else []
