"""Assign rows to folds."""

import numbers
import warnings
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, check_flag, listing
from ..formula._dates import as_dates
from ..formula._design import fitted_column
from ..formula._groups import nested_in
from ..formula._table import Text, as_factor
from ..models.core._folds import Folds
from ..runtime._memory import require_memory
from ..runtime._seeds import generator_for
from ._splits import Splits

_MOST_STRATA = 10  # of a response with too many values to be classes


class FoldRequest(NamedTuple):
    """The arguments of `cross_validate` that speak of folds."""

    folds: Any
    groups: Any
    repeats: int
    stratify: bool
    forward: Any

    @property
    def is_a_count(self) -> bool:
        """Whether lmx is to make so many."""
        return isinstance(self.folds, numbers.Number) or getattr(self.folds, "shape", None) == ()


def make_splits(data: Any, request: FoldRequest, seed: int, whole: list[np.ndarray]) -> Splits:
    """For the fitted rows of a design, or of a path's predictors.

    `whole` holds the groups that the models need kept together. The widest stand in for `groups`.
    """
    folds, groups, repeats, stratify, forward = request
    repeats, kind = check_count("repeats", repeats), "rows" if groups is None and not whole else "groups"
    units = min(whole, key=np.max, default=np.arange(data.n)) if groups is None else _codes(data, groups, "groups")
    is_random = request.is_a_count and forward is False
    if repeats > 1 and not is_random:
        raise LmxError("repeats needs a count of folds: these folds would be the same each time.")
    if check_flag("stratify", stratify) and not is_random:
        raise LmxError("stratify needs a count of folds, for lmx to draw at random.")
    if is_random:
        count = check_count("folds", folds, least=2)
        splits = Splits(_random_folds(units, kind, count, repeats, seed, data.y if stratify else None))
    elif forward is not False:
        splits = _forward(data, request, units)
    elif hasattr(folds, "split") and not isinstance(folds, str):
        splits = _given_splits(data, _of_splitter(data, folds, None if kind == "rows" else units))
    elif isinstance(folds, Iterator) or (isinstance(folds, list | tuple) and any(map(_is_a_pair, folds[:1]))):
        splits = _given_splits(data, list(folds))
    else:
        labels = units if isinstance(folds, str) and folds == "loo" else _codes(data, folds, "folds")
        if labels.max() < 1:
            raise LmxError("folds must split the rows into at least two folds.")
        splits = Splits(Folds(labels[None], int(labels.max()) + 1))
    if any(nested_in(own, labels) is None for own in whole for labels in splits.folds.labels):
        raise LmxError("The folds split rows whose errors are correlated. Hold out whole groups of the correlation.")
    if nested_in(units, splits.folds.labels[0]) is None:
        raise LmxError("The labels in folds split some of the groups. Give folds or groups, or make them agree.")
    return splits


def _codes(data: Any, column: Any, argument: str) -> np.ndarray:
    return as_factor(fitted_column(data.table, data.rows, column, argument), argument).codes.astype(int)


def _random_folds(units: np.ndarray, kind: str, count: int, repeats: int, seed: int, y: np.ndarray | None) -> Folds:
    available, generator = int(units.max()) + 1, generator_for("folds", seed)
    if count > available:
        raise LmxError(f"folds is {count}, more than the {available} {kind}. Use at most {available}, or folds='loo'.")
    strata = None if y is None else _strata(np.bincount(units, y) / np.bincount(units), count)

    def dealt() -> np.ndarray:
        """The units are shuffled within their strata, and dealt round like cards."""
        places = generator.permutation(available)
        return (places if strata is None else np.argsort(np.lexsort((places, strata))))[units] % count

    return Folds(np.array([dealt() for _ in range(repeats)]), count)


def _strata(y: np.ndarray, folds: int) -> np.ndarray:
    """A response's classes, or else its quantiles."""
    classes, codes = np.unique(y, return_inverse=True)
    if len(classes) <= max(_MOST_STRATA, len(y) / (2 * folds)):
        return codes
    return np.argsort(np.argsort(y, kind="stable")) * min(_MOST_STRATA, len(y) // folds) // len(y)


def _forward(data: Any, request: FoldRequest, units: np.ndarray) -> Splits:
    """The last times make blocks of one size, and each is predicted from all that came before it."""
    if not request.is_a_count:
        raise LmxError("forward needs a count of folds.")
    count, times = check_count("folds", request.folds), pd.factorize(units)[0]
    if request.forward is not True:
        column = fitted_column(data.table, data.rows, request.forward, "forward")
        if isinstance(column, Text) and (dates := as_dates(column.categories)) is not None:
            column = dates[column.codes]
        elif isinstance(column, Text):
            raise LmxError("forward is text, which has no order in time. Give numbers, dates or a Categorical.")
        times = pd.factorize(column, sort=True)[0]
    if not (size := (times.max() + 1) // (count + 1)):
        raise LmxError(f"{count} forward folds need {count + 1} distinct times, and there are {times.max() + 1}.")
    blocks, tested = np.maximum(count - (times.max() - times) // size, 0), np.arange(1, count + 1)[:, None]
    return Splits(Folds(blocks[None], count + 1, np.arange(count + 1) >= tested), np.arange(count + 1) == tested)


def _is_a_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) and any(map(np.ndim, item))


def _of_splitter(data: Any, splitter: Any, groups: np.ndarray | None) -> list[Any]:
    """It sees the table as given. A row that was dropped takes the values of a fitted one near it."""
    near = np.minimum(np.searchsorted(data.rows, np.arange(len(data.table))), data.n - 1)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "The groups parameter is ignored")  # they are checked afterwards
            return list(splitter.split(near[:, None], data.y[near], None if groups is None else groups[near]))
    except (TypeError, ValueError) as error:
        raise LmxError(f"{type(splitter).__name__} cannot split these rows: {error}") from error


def _given_splits(data: Any, pairs: list[Any]) -> Splits:
    if not pairs or not all(_is_a_pair(pair) and len(pair) == 2 for pair in pairs):
        raise LmxError("folds must hold pairs of (train, test) positions.")
    require_memory(len(pairs) * data.n / 2, f"{len(pairs):,} splits of {data.n:,} rows", "Use fewer, or folds='loo'.")
    trains, tests = np.zeros((2, len(pairs), data.n), bool)
    for number, pair in enumerate(pairs):
        train, test = (_mask(*each, number, len(data.table)) for each in zip(pair, ("train", "test"), strict=True))
        if (train & test).any():
            raise LmxError(f"In split {number}, train and test overlap at {listing(np.flatnonzero(train & test), 5)}.")
        trains[number], tests[number] = train[data.rows], test[data.rows]
    is_tested = tests.any(1)
    if (is_untrained := is_tested & ~trains.any(1)).any() or not is_tested.any():
        raise LmxError(f"Split {np.argmax(is_untrained)} has no complete row to train on, or to test.")
    return Splits.of_masks(trains[is_tested], tests[is_tested])


def _mask(given: Any, role: str, number: int, rows: int) -> np.ndarray:
    positions, where = np.asarray(given), f"In split {number}, the {role} positions"
    if positions.dtype == bool and positions.shape == (rows,):
        return positions
    if positions.ndim != 1 or not positions.size or positions.dtype.kind not in "iu":
        raise LmxError(f"{where} must be one or more whole numbers, or a mask of all {rows:,} rows.")
    if (is_outside := (positions < 0) | (positions >= rows)).any():
        raise LmxError(f"{where} are out of range: {listing(positions[is_outside], 5)}, in a table of {rows:,} rows.")
    if (counts := np.bincount(positions.astype(int), minlength=rows)).max() > 1:
        raise LmxError(f"{where} repeat {listing(np.flatnonzero(counts > 1), 5)}.")
    return counts > 0
