"""Marginal means as functions of the coefficients, and the tables of their contrasts."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing
from ..formula._structure import empty_cells
from ..models.core._distributions import f_p_value, t_table
from ..models.core._fit import Fit
from ..models.core._linear_part import linear
from ..models.core._part import optional_part
from ..models.core._uncertainty import Uncertainty
from ..models.families._part import Generalised
from ..printing._render import Printable
from ..printing._results import NotedTable, noted
from ..runtime._sizes import block_diagonal
from . import _families
from ._adjust import ContrastFamily, Multiplicity
from ._hypothesis import mean_square, wald
from ._linear_text import as_rows
from ._link_scale import LinkScale
from ._log_scale import LogScale
from ._response_scale import ResponseScale, transformation_note
from ._studentised import StudentisedDraws
from ._tails import drawn_p_values

_Weights = Callable[[pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True, repr=False, eq=False)
class MeanTables(Printable):
    """It tests any weights on the means. `Means` has the families of weights that users ask for."""

    factors: tuple[str, ...]
    by: tuple[str, ...]
    level: float
    _fit: Fit
    _uncertainty: Uncertainty
    _cells: pd.DataFrame  # the labels of each mean
    _rows: np.ndarray  # its function of the coefficients, then its offset
    _heading: str
    _notes: tuple[str, ...]
    _log: LogScale | LinkScale | ResponseScale | None = None
    _draws: StudentisedDraws | None = None
    _is_one_family: bool = False  # whether an adjustment spans the levels of `by`

    def _note_on_draws(self) -> list[str]:
        """It is the last of the `_notes`."""
        return [] if self._draws is None else [self._notes[-1]]

    @property
    def _joint(self) -> str:
        """What stands between two levels in the name of their contrast."""
        return "/" if self._log else "-"

    def _given(self, weights: Any, cells: pd.DataFrame) -> pd.DataFrame:
        if isinstance(weights, str):
            return _families.family(weights, cell_labels(cells), self._joint)
        rows = as_rows(weights, cell_labels(cells), "weights", constants=False)
        return pd.DataFrame(rows.matrix, rows.labels)

    def _groups(self) -> Iterator[tuple[tuple[Any, ...], pd.DataFrame, np.ndarray]]:
        groups = self._cells.groupby(list(self.by), sort=False) if self.by else [((), self._cells)]
        for key, cells in groups:
            yield key, cells[list(self.factors)], self._rows[cells.index]

    def _estimates(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        fit, functions = self._fit, rows[:, :-1]
        estimate = np.where(linear(fit).basis.estimable(functions), functions @ linear(fit).coef + rows[:, -1], np.nan)
        return estimate, linear(fit).basis.coordinates(functions)

    def _f_row(self, rows: np.ndarray) -> list[float]:
        estimate, coordinates = self._estimates(rows)
        if not len(rows) or np.isnan(estimate).any():
            return [len(rows), *[np.nan] * 5]
        (statistic, den_df, _), df = wald(self._uncertainty, coordinates, estimate), len(rows)
        mean_sq = mean_square(self._fit, self._uncertainty, coordinates, estimate)
        p_value = f_p_value(statistic, df, den_df)
        if (draws := self._draws) is not None:
            p_value = drawn_p_values(draws.wald(rows[:, :-1]), draws.own_wald(rows[:, :-1], estimate))
        return [df, mean_sq * df, mean_sq, statistic, den_df, p_value]

    @property
    def _scope(self) -> str:
        """What an adjustment covers."""
        extent = "across all levels" if self._is_one_family else "within each level"
        return f", {extent} of {':'.join(self.by)}" if self.by else ""

    def _multiplicity(self, asked: Multiplicity) -> Multiplicity:
        return asked._replace(method="max-t") if self._is_one_family and asked.method == "tukey" else asked

    def _tested(self, weights: np.ndarray, functions: np.ndarray, multiplicity: Multiplicity) -> pd.DataFrame:
        """One family of contrasts."""
        rows = weights @ functions
        # What cancels between means must be exactly zero, or a null contrast would be tested on rounding.
        rows[np.abs(rows) <= 1e-13 * (np.abs(weights) @ np.abs(functions))] = 0
        estimate, coordinates = self._estimates(rows)
        se = np.where(np.isnan(estimate), np.nan, np.sqrt(self._uncertainty.variance(coordinates)))
        table = t_table(estimate, se, self._uncertainty.df(coordinates), self.level, None)
        family = ContrastFamily(weights, rows[:, :-1], coordinates, self._uncertainty.matrix, self._draws)
        return multiplicity.adjusted(table, family, self.level)

    def _tabulate(self, weights_of: _Weights, multiplicity: Multiplicity, ratios: bool = True) -> NotedTable:
        families, labels, multiplicity = [], [], self._multiplicity(multiplicity)
        for key, cells, functions in self._groups():
            weights = weights_of(cells)
            families.append((weights.to_numpy(), functions))
            labels += [(*key, name) for name in weights.index]
        if self._is_one_family:
            all_weights, all_functions = zip(*families, strict=True)
            families = [(block_diagonal(*all_weights), np.vstack(all_functions))]
        table = pd.concat([self._tested(*family, multiplicity) for family in families])
        table = table.set_axis(cell_index(pd.DataFrame(labels, columns=[*self.by, "contrast"])))
        notes = [*self._notes, *multiplicity.notes(self._scope, self._draws is not None), *self._notes_on_scale(ratios)]
        if table["estimate"].isna().any():
            empty = empty_cells(linear(self._fit).design)
            cause = f"empty cell {empty}" if empty else f"aliased {listing(self._fit.aliased)}"
            notes.append(f"NaN: not estimable, because of the {cause}.")
        if self._log:
            table = self._log.ratios(table) if ratios else self._log.means(table)
        heading = f"Contrasts of {self._heading[0].lower()}{self._heading[1:]}" if ratios else self._heading
        return noted(table, f"{heading}, with {100 * self.level:g}% intervals", notes)

    def _notes_on_scale(self, ratios: bool) -> list[str]:
        design, part = linear(self._fit).design, optional_part(self._fit, Generalised)
        if self._log:
            notes = [self._log.note(ratios)]
            if isinstance(self._log, LinkScale) and design.groupings:
                notes.append("They are for a group whose effects are zero, and not averages over the groups.")
        elif part and part.family.link.name != "identity":
            notes = [f"On the {part.family.link.name} scale, not the response's."]
            notes += [note.replace("On the scale of", "The response is") for note in transformation_note(design)]
        else:
            notes = transformation_note(design)
        return [*notes, part.family.scale_note] if part and part.family.scale_note else notes


def cell_index(cells: pd.DataFrame) -> pd.Index:
    """With a level for each column."""
    return pd.MultiIndex.from_frame(cells) if cells.shape[1] > 1 else pd.Index(cells.iloc[:, 0])


def cell_labels(cells: pd.DataFrame) -> list[Any]:
    """The name of each cell: its levels, joined by colons."""
    return (
        cells.iloc[:, 0].tolist()
        if cells.shape[1] == 1
        else [":".join(map(str, row)) for row in cells.itertuples(index=False)]
    )
