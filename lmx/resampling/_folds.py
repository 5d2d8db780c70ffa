"""Assign rows to folds."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._errors import LmxError, check_count
from ..formula._design import fitted_column
from ..formula._table import Table, as_factor


@dataclass(frozen=True, eq=False)
class Folds:
    """A split is one fold of one repeat; splits are numbered through the repeats."""

    labels: np.ndarray  # [repeats, n], from 0 to count - 1
    count: int

    @property
    def splits(self) -> int:
        """Folds times repeats."""
        return self.count * len(self.labels)

    def held_out(self, split: int) -> np.ndarray:
        """Which rows a split holds out."""
        return self.labels[split // self.count] == split % self.count


def make_folds(table: Table, rows: np.ndarray, folds: Any, groups: Any, repeats: int, seed: int) -> Folds:
    """From a count, "loo", or one label for each row (or the name of a column of them)."""
    repeats, units = check_count("repeats", repeats), np.arange(len(rows))
    if groups is not None:
        units = as_factor(fitted_column(table, rows, groups, "groups"), "groups").codes.astype(int)
    kind, available = "rows" if groups is None else "groups", int(units.max()) + 1
    if isinstance(folds, str) or np.ndim(folds):
        leave_one_out = isinstance(folds, str) and folds == "loo"
        labels = (
            units if leave_one_out else as_factor(fitted_column(table, rows, folds, "folds"), "folds").codes.astype(int)
        )
        if repeats > 1:
            raise LmxError("repeats needs a count of folds: these folds would be the same each time.")
        if labels.max() < 1:
            raise LmxError("folds must split the rows into at least two folds.")
        if len(np.unique(units * (labels.max() + 1) + labels)) > available:
            raise LmxError("The labels in folds split some of the groups. Give folds or groups, or make them agree.")
        return Folds(labels[None], int(labels.max()) + 1)
    count, rng = check_count("folds", folds, least=2), np.random.default_rng(seed)
    if count > available:
        raise LmxError(f"folds is {count}, more than the {available} {kind}. Use at most {available}, or folds='loo'.")
    return Folds(np.array([(rng.permutation(available) % count)[units] for _ in range(repeats)]), count)
