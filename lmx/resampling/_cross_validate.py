"""Cross-validation of paths and fits, alone or as rivals on the same folds."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, warn
from ..models._fit import Fit, require_fit
from ..models._lm import LinearFit
from ..models._nesting import require_same_data
from ..models.mixed._fit import MixedFit
from ..models.paths._path import Path, PathPoint
from ..report._render import Part, Printable, Section, number
from ..runtime._devices import Devices
from ..runtime._seeds import resolve_seed
from ..runtime._sizes import require_memory
from ..runtime._threads import one_blas_thread
from ._engine import Options
from ._folds import Folds, make_folds
from ._held_out import HeldOut
from ._linear_folds import linear_held_out
from ._mixed_folds import mixed_held_out
from ._path_folds import path_held_out

_RECORD_DOUBLES = 32  # what Python's objects add to one fold's result


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Printable):
    """What `cross_validate` returns. `best` and `best_1se` are labels of `table`'s rows."""

    table: pd.DataFrame
    unseen: int  # held-out rows with a level or cell that their training rows lacked
    seed: int
    _candidates: list[Any]
    _owner: np.ndarray  # the candidate behind each row of the table
    _folds: Folds
    _held_out: list[list[HeldOut]]
    _index: pd.Index

    @property
    def best(self) -> Any:
        """The least mean squared error."""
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
        """The fold of each row, with a column for each repeat."""
        return pd.DataFrame(self._folds.labels.T, self._index, copy=True)

    @property
    def predictions(self) -> pd.DataFrame:
        """The out-of-fold predictions, with a column for each row of `table`; averaged over repeats."""
        total = np.zeros((len(self._index), len(self.table)))
        for split, results in enumerate(zip(*self._held_out, strict=True)):
            total[self._folds.held_out(split)] += np.hstack([result.predictions for result in results])
        return pd.DataFrame(total / len(self._folds.labels), self._index, self.table.index)

    @property
    def _best(self) -> int:
        return int(np.nanargmin(self.table["mse"]))

    @property
    def _simplest(self) -> int:
        mse, se = self.table["mse"].to_numpy(), self.table["se"].to_numpy()
        owner, on_path = self._owner[self._best], np.array([isinstance(c, Path) for c in self._candidates])[self._owner]
        rivals = self._owner == owner if on_path[self._best] else ~on_path
        complexity = np.concatenate(
            [c._complexity() if isinstance(c, Path) else [c.n_parameters] for c in self._candidates]
        )
        eligible = np.flatnonzero(rivals & (mse <= mse[self._best] + se[self._best]))
        return int(eligible[np.lexsort((mse[eligible], complexity[eligible]))[0]])

    def _model(self, row: int) -> Any:
        candidate = self._candidates[self._owner[row]]
        if not isinstance(candidate, Path):
            return candidate
        value = candidate._values[row - np.searchsorted(self._owner, self._owner[row])]
        return replace(candidate.at(value), _chosen=len(self.table) > 1)

    def _parts(self) -> list[Part]:
        repeats, chosen = len(self._folds.labels), [self._best, self._simplest]
        shown = np.union1d(np.linspace(0, len(self.table) - 1, 12).round().astype(int), chosen)
        marks = [", ".join(n for n, at in zip(("best", "best_1se"), chosen, strict=True) if at == row) for row in shown]
        heading = f"Cross-validation, {self._folds.count:,} folds" + f" × {repeats} repeats" * (repeats > 1)
        heading += f" ({len(shown)} of {len(self.table)} rows)" * (len(shown) < len(self.table))
        notes = [f"{number(self.unseen)} held-out rows had a level or cell that their training rows lacked."] * bool(
            self.unseen
        )
        return [Section(heading, self.table.iloc[shown].assign(choice=marks)), *notes]


@one_blas_thread()
def cross_validate(
    fit: Any,
    folds: Any = 10,
    groups: Any = None,
    repeats: int = 1,
    seed: int | None = None,
    *,
    progress: bool | None = None,
    devices: Devices = None,
) -> CrossValidation:
    """Estimate the prediction error of a path or fit, or of a list or dict of them on the same folds.

    `folds` is a count, "loo", or one label for each row. `groups` keeps each group's rows together.
    Means, scales, knots and components are learned on the training rows. A level that those rows lack
    is predicted as their average level, and a group they lack has the effect zero. A fit that `step`
    chose is chosen again in each fold.

    >>> data = lmx.datasets.load("mcycle")
    >>> fits = {df: lmx.lm(f"accel ~ ns(times, {df})", data) for df in (2, 4, 8)}
    >>> lmx.cross_validate(fits, seed=0).best
    8
    """
    given = list(fit.values()) if isinstance(fit, Mapping) else list(fit) if isinstance(fit, Sequence) else [fit]
    candidates = [item.path if isinstance(item, PathPoint) else item for item in given]
    if not candidates:
        raise LmxError("cross_validate needs at least one fit.")
    for candidate in candidates:
        if not isinstance(candidate, Path):
            require_fit(candidate, "cross_validate (for other than a path)", LinearFit, MixedFit)
    datasets = [c._predictors if isinstance(c, Path) else c._design for c in candidates]
    require_same_data(datasets)
    data, options, seed = datasets[0], Options(progress, devices), resolve_seed(seed)
    _point_out_leaks(given)
    _require_room(candidates, data.n, folds, repeats)
    plan = make_folds(data.table, data.rows, folds, groups, repeats, seed)
    held_out = [_held_out(candidate, plan, options) for candidate in candidates]
    if short := sum(result.short for results in held_out for result in results):
        warn(f"The solver stopped short in {short:,} of the folds' fits, so their errors are approximate.")

    shared = all(np.array_equal(other.weights, data.weights) for other in datasets)
    scores = [_score(results, plan, data.y, data.weights if shared else np.ones(data.n)) for results in held_out]
    owner = np.repeat(np.arange(len(scores)), [len(score) for score in scores])
    table = pd.DataFrame(np.vstack(scores), _labels(fit, candidates), ["mse", "se"])
    unseen = max(sum(result.touched for result in results) for results in held_out)
    return CrossValidation(table, unseen, seed, candidates, owner, plan, held_out, data.index)


def _point_out_leaks(given: Sequence[Any]) -> None:
    """What was learned from all responses, and is not learned again in each fold, flatters the error."""
    if any(isinstance(item, PathPoint) and item._chosen for item in given):
        warn("This model's tuning value was chosen on these same rows, so its error here is too small.")
    if any(isinstance(item, Fit) and item._design.weights_of is not None for item in given):
        warn("The weights were estimated from all rows, held-out ones included, so the error may be too small.")


def _require_room(candidates: Sequence[Any], rows: int, folds: Any, repeats: int) -> None:
    """Each repeat keeps a prediction of every row at every value, its folds' labels, and their records."""
    values = sum(len(candidate._values) if isinstance(candidate, Path) else 1 for candidate in candidates)
    records = _RECORD_DOUBLES * len(candidates) * (folds if isinstance(folds, int) else 0)
    require_memory(
        check_count("repeats", repeats) * (rows * (values + 2.0) + records),
        f"Keeping {repeats:,} repeat(s) of {rows:,} × {values:,} predictions",
        "Use fewer repeats, or fewer values on the path.",
    )


def _held_out(candidate: Any, folds: Folds, options: Options) -> list[HeldOut]:
    splits = np.arange(folds.splits)
    if isinstance(candidate, Path):
        return path_held_out(candidate, folds, splits, options)
    held_out = mixed_held_out if isinstance(candidate, MixedFit) else linear_held_out
    if candidate._search is None:
        return held_out(candidate, folds, splits, options)
    # The terms were chosen from the responses, so each split chooses its own.
    chosen = [candidate._search(~folds.held_out(split)) for split in splits]
    results: dict[int, HeldOut] = {}
    for formula in dict.fromkeys(chosen):
        own = np.flatnonzero([other == formula for other in chosen])
        fit = candidate._refit(candidate._design.with_formula(formula))
        results.update(zip(own, held_out(fit, folds, own, options), strict=True))
    return [results[split] for split in splits]


def _score(results: Sequence[HeldOut], folds: Folds, y: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The mean squared error and its standard error. Repeats are averaged: they add no new rows."""
    mse, variance = [], []
    for repeat, labels in enumerate(folds.labels):
        members = np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])
        size, by_fold = np.bincount(labels, weights), []
        for rows, result in zip(members, results[repeat * folds.count :], strict=False):
            errors = result.predictions - y[rows, None]
            by_fold.append(weights[rows] @ np.square(errors, out=errors) / weights[rows].sum())
        mse.append(size @ np.array(by_fold) / size.sum())
        variance.append(size @ (by_fold - mse[-1]) ** 2 / (size.sum() * (folds.count - 1)))
    return np.column_stack([np.mean(mse, axis=0), np.sqrt(np.mean(variance, axis=0))])


def _labels(given: Any, candidates: Sequence[Any]) -> pd.Index:
    if isinstance(given, Path | PathPoint):
        return candidates[0]._values
    names = list(given) if isinstance(given, Mapping) else [candidate.formula for candidate in candidates]
    if len(set(names)) < len(names):
        names = [candidate._title() if isinstance(candidate, Path) else candidate.formula for candidate in candidates]
    if len(set(names)) < len(names):
        names = [f"{position}: {name}" for position, name in enumerate(names)]
    if not any(isinstance(candidate, Path) for candidate in candidates):
        return pd.Index(names, name="model", tupleize_cols=False)
    values = [candidate._values if isinstance(candidate, Path) else [np.nan] for candidate in candidates]
    pairs = [(name, value) for name, each in zip(names, values, strict=True) for value in each]
    return pd.MultiIndex.from_tuples(pairs, names=["model", "value"])
