"""The result of a cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from ..models.core._resampling_parts import Validation
from ..printing._render import Paragraph, Printable, Section, number
from ._nested import Nested
from ._scores import best_of
from ._splits import Splits


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Printable):
    """What `cross_validate` returns. `best` and `best_1se` are labels of `table`'s rows.

    `nested` is None unless it was asked for.
    """

    table: pd.DataFrame
    unseen: int  # held-out rows with a level or cell that their training rows lacked
    seed: int
    _candidates: list[Validation]
    _splits: Splits
    _predictions: np.ndarray | Callable[[], np.ndarray]
    _sign: int  # −1 where a larger score is better
    nested: Nested | None

    @property
    def best(self) -> Any:
        """The one with the best score."""
        return self.table.index.tolist()[self._best]

    @property
    def best_1se(self) -> Any:
        """The simplest within one standard error of the best: on the best's path, or among the fits."""
        return self.table.index.tolist()[self._simplest]

    @cached_property
    def model(self) -> Any:
        """The model that `best` names, fitted to all rows."""
        return self._model(self._best)

    @cached_property
    def model_1se(self) -> Any:
        """The model that `best_1se` names, fitted to all rows."""
        return self._model(self._simplest)

    @property
    def folds(self) -> pd.DataFrame:
        """The fold that tests each row, with a column for each repeat; NaN if none does."""
        return self._splits.table(self._index)

    @property
    def predictions(self) -> pd.DataFrame:
        """The out-of-fold predictions, with a column for each row of `table`; averaged over the folds that test it."""
        values = self._predictions() if callable(self._predictions) else self._predictions.copy()
        return pd.DataFrame(values, self._index, self.table.index, copy=False)

    @property
    def _index(self) -> pd.Index:
        return self._candidates[0].data.index

    @cached_property
    def _owner(self) -> np.ndarray:
        """The candidate behind each row of the table."""
        sizes = [len(candidate.complexity()) for candidate in self._candidates]
        return np.repeat(np.arange(len(sizes)), sizes)

    @property
    def _best(self) -> int:
        return int(best_of(self.table.iloc[:, 0].to_numpy(), self._sign))

    @property
    def _rivals(self) -> np.ndarray:
        """The rows on the best's own path; or all plain fits, if it is one."""
        on_path = np.array([c.values is not None for c in self._candidates])[self._owner]
        branch = np.concatenate([candidate.branches() for candidate in self._candidates])
        is_alike = (self._owner == self._owner[self._best]) & (branch == branch[self._best])
        return is_alike if on_path[self._best] else ~on_path

    @property
    def _complexity(self) -> np.ndarray:
        return np.concatenate([candidate.complexity() for candidate in self._candidates])

    @property
    def _simplest(self) -> int:
        loss, se = self._sign * self.table.iloc[:, 0].to_numpy(), np.nan_to_num(self.table.iloc[:, 1])
        eligible = np.flatnonzero(self._rivals & (loss <= loss[self._best] + se[self._best]))
        return int(eligible[np.lexsort((loss[eligible], self._complexity[eligible]))[0]])

    def _edge_note(self) -> list[str]:
        values, along = self._candidates[self._owner[self._best]].values, self._complexity[self._rivals]
        if values is None or len(along) < 2 or along.min() < self._complexity[self._best] < along.max():
            return []
        return [f"The best {values.names[-1]} is at the edge of the grid, so one beyond it may be better."]

    def _model(self, row: int) -> Any:
        owner = self._owner[row]
        position = row - int(np.searchsorted(self._owner, owner))
        return self._candidates[owner].model(position, is_chosen=len(self.table) > 1)

    def _parts(self) -> list[Paragraph]:
        folds, chosen = self._splits.folds, [self._best, self._simplest]
        repeats = len(folds.labels)
        shown = np.union1d(np.linspace(0, len(self.table) - 1, 12).round().astype(int), chosen)
        marks = [", ".join(n for n, at in zip(("best", "best_1se"), chosen, strict=True) if at == row) for row in shown]
        heading = f"Cross-validation, {folds.per_repeat:,} folds" + (f" × {repeats} repeats" if repeats > 1 else "")
        if len(shown) < len(self.table):
            heading += f" ({len(shown)} of {len(self.table)} rows)"
        unseen = f"{number(self.unseen)} held-out rows had a level or cell that their training rows lacked."
        notes = [unseen] if self.unseen else []
        nested = self.nested._parts() if self.nested else []
        return [Section(heading, self.table.iloc[shown].assign(choice=marks)), *nested, *self._edge_note(), *notes]
