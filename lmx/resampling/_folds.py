"""Assign rows to folds."""

from typing import Any

import numpy as np

from .._errors import LmxError, check_count
from ..formula._design import fitted_column
from ..formula._groups import nested_in
from ..formula._table import Table, as_factor
from ..models.core._folds import Folds
from ..runtime._seeds import generator_for


def make_folds(
    table: Table, rows: np.ndarray, folds: Any, groups: Any, repeats: int, seed: int, whole: list[np.ndarray]
) -> Folds:
    """From a count, "loo", or one label for each row (or the name of a column of them).

    `whole` holds the groups that the models need kept together. The widest stand in for `groups`.
    """

    def codes(column: Any, argument: str) -> np.ndarray:
        return as_factor(fitted_column(table, rows, column, argument), argument).codes.astype(int)

    repeats, kind = check_count("repeats", repeats), "rows" if groups is None and not whole else "groups"
    units = min(whole, key=np.max, default=np.arange(len(rows))) if groups is None else codes(groups, "groups")
    if isinstance(folds, str) or np.ndim(folds):
        plan = _given_folds(units if isinstance(folds, str) and folds == "loo" else codes(folds, "folds"), repeats)
    else:
        plan = _random_folds(units, kind, check_count("folds", folds, least=2), repeats, seed)
    if any(nested_in(own, labels) is None for own in whole for labels in plan.labels):
        raise LmxError("The folds split rows whose errors are correlated. Hold out whole groups of the correlation.")
    if nested_in(units, plan.labels[0]) is None:
        raise LmxError("The labels in folds split some of the groups. Give folds or groups, or make them agree.")
    return plan


def _given_folds(labels: np.ndarray, repeats: int) -> Folds:
    if repeats > 1:
        raise LmxError("repeats needs a count of folds: these folds would be the same each time.")
    if labels.max() < 1:
        raise LmxError("folds must split the rows into at least two folds.")
    return Folds(labels[None], int(labels.max()) + 1)


def _random_folds(units: np.ndarray, kind: str, count: int, repeats: int, seed: int) -> Folds:
    available, generator = int(units.max()) + 1, generator_for("folds", seed)
    if count > available:
        raise LmxError(f"folds is {count}, more than the {available} {kind}. Use at most {available}, or folds='loo'.")
    return Folds(np.array([(generator.permutation(available) % count)[units] for _ in range(repeats)]), count)
