"""Cross-validation of paths and fits, alone or as rivals on the same folds."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, listing, warn
from ..models.core._folds import Folds, HeldOut
from ..models.core._interface import Refitting, Validation, optional_part, part_of
from ..models.core._linear_part import Linear
from ..models.likelihood._nesting import require_same_data
from ..report._render import Part, Printable, Section, number
from ..runtime._batches import Options
from ..runtime._devices import Devices
from ..runtime._memory import require_memory
from ..runtime._seeds import resolve_seed
from ..runtime._threads import one_blas_thread
from ._folds import make_folds

_RECORD_DOUBLES = 32  # what Python's objects add to one fold's result


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation(Printable):
    """What `cross_validate` returns. `best` and `best_1se` are labels of `table`'s rows."""

    table: pd.DataFrame
    unseen: int  # held-out rows with a level or cell that their training rows lacked
    seed: int
    _candidates: list[Validation]
    _owner: np.ndarray  # the candidate behind each row of the table
    _folds: Folds
    _held_out: list[list[HeldOut]]
    _index: pd.Index

    @property
    def best(self) -> Any:
        """The least mean squared error, or mean deviance."""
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
        return int(np.nanargmin(self.table.iloc[:, 0]))

    @property
    def _simplest(self) -> int:
        mse, se = self.table.to_numpy().T
        owner = self._owner[self._best]
        on_path = np.array([c.values is not None for c in self._candidates])[self._owner]
        rivals = self._owner == owner if on_path[self._best] else ~on_path
        complexity = np.concatenate([candidate.complexity() for candidate in self._candidates])
        eligible = np.flatnonzero(rivals & (mse <= mse[self._best] + se[self._best]))
        return int(eligible[np.lexsort((mse[eligible], complexity[eligible]))[0]])

    def _model(self, row: int) -> Any:
        owner = self._owner[row]
        position = row - int(np.searchsorted(self._owner, owner))
        return self._candidates[owner].model(position, is_chosen=len(self.table) > 1)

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
    """Estimate the error in predicting new rows.

    Means, scales, knots and components are learned on the training rows. A level that those rows lack is predicted
    as their average level, and a group they lack has the effect zero. A fit that `step` chose is chosen again in
    each fold. Rows whose errors are correlated stay together.

    Parameters
    ----------
    fit : Fit, Path, or a list or dict of them
        Several share the same folds.
    folds : int, "loo", str or array
        A count; one row at a time; or a label for each row, or a column of them.
    groups : str or array, optional
        Keeps each group's rows in one fold.
    repeats : int
        How many random splits to average.
    seed : int, optional
        Repeats the result.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.
    devices : list, int or "local", optional
        The JAX devices to share the work; by default all.

    Returns
    -------
    CrossValidation
        The errors, with the best choice and the simplest within one standard error.

    Raises
    ------
    LmxError
        If the folds split a group or correlated rows, or outnumber the rows.

    Examples
    --------
    >>> data = lmx.datasets.load("mcycle")
    >>> fits = {df: lmx.lm(f"accel ~ ns(times, {df})", data) for df in (2, 4, 8)}
    >>> lmx.cross_validate(fits, seed=0).best
    8
    """
    given = list(fit.values()) if isinstance(fit, Mapping) else list(fit) if isinstance(fit, Sequence) else [fit]
    candidates = [part_of(item, Validation, "cross_validate") for item in given]
    if not candidates:
        raise LmxError("cross_validate needs at least one fit.")
    datasets = [candidate.data for candidate in candidates]
    require_same_data(datasets)
    if len(losses := dict.fromkeys(candidate.loss_name for candidate in candidates)) > 1:
        raise LmxError(f"These fits are scored by different measures ({listing(losses)}), so they cannot be rivals.")
    data, options, seed = datasets[0], Options(progress, devices), resolve_seed(seed)
    _require_room(candidates, data.n, folds, repeats)
    whole = [codes for candidate in candidates if (codes := candidate.whole_groups()) is not None]
    plan = make_folds(data.table, data.rows, folds, groups, repeats, seed, whole)
    by_row = (
        groups is None and not whole and (plan.count == data.n or np.ndim(folds) == 0 and not isinstance(folds, str))
    )
    for caveat in dict.fromkeys(caveat for candidate in candidates for caveat in candidate.caveats(by_row)):
        warn(caveat)
    held_out = [_held_out(candidate, plan, options) for candidate in candidates]
    if short := sum(result.short for results in held_out for result in results):
        warn(f"The solver stopped short in {short:,} of the folds' fits, so their errors are approximate.")

    shared = all(np.array_equal(other.weights, data.weights) for other in datasets)
    weights = data.weights if shared else np.ones(data.n)
    if not shared:
        held_out = [[result._replace(mse=None) for result in results] for results in held_out]
    scores = [
        _score(own.loss, results, plan, data.y, weights) for own, results in zip(candidates, held_out, strict=True)
    ]
    owner = np.repeat(np.arange(len(scores)), [len(score) for score in scores])
    table = pd.DataFrame(
        np.vstack(scores), _labels(fit, candidates), ["deviance" if candidates[0].family else "mse", "se"]
    )
    unseen = max(sum(result.unseen for result in results) for results in held_out)
    return CrossValidation(table, unseen, seed, candidates, owner, plan, held_out, data.index)


def _require_room(candidates: Sequence[Validation], rows: int, folds: Any, repeats: int) -> None:
    """Each repeat keeps a prediction of every row at every value, its folds' labels, and their records."""
    values = sum(len(candidate.complexity()) for candidate in candidates)
    records = _RECORD_DOUBLES * len(candidates) * (folds if isinstance(folds, int) else 0)
    require_memory(
        check_count("repeats", repeats) * (rows * (values + 2.0) + records),
        f"Keeping {repeats:,} repeat(s) of {rows:,} × {values:,} predictions",
        "Use fewer repeats, or fewer values on the path.",
    )


def _held_out(candidate: Validation, folds: Folds, options: Options) -> list[HeldOut]:
    splits, part = np.arange(folds.splits), optional_part(candidate.fit, Linear)
    if part is None or part.search is None:
        return candidate.held_out(folds, splits, options)
    # The terms were chosen from the responses, so each split chooses its own.
    chosen = [part.search(~folds.held_out(split)) for split in range(folds.splits)]
    results: dict[int, HeldOut] = {}
    for formula in dict.fromkeys(chosen):
        own = np.flatnonzero([other == formula for other in chosen])
        fit = part_of(candidate.fit, Refitting, "cross_validate").refit(part.design.with_formula(formula))
        held_out = part_of(fit, Validation, "cross_validate").held_out(folds, own, options)
        results.update(zip(own, held_out, strict=True))
    return [results[split] for split in range(folds.splits)]


def _score(
    loss: Callable[..., np.ndarray], results: Sequence[HeldOut], folds: Folds, y: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The mean loss and its standard error. Repeats are averaged: they add no new rows."""
    mse, variance = [], []
    for repeat, labels in enumerate(folds.labels):
        size, by_fold = np.bincount(labels, weights), []
        for rows, result in zip(folds.members(repeat), results[repeat * folds.count :], strict=False):
            if result.mse is None:
                by_fold.append(weights[rows] @ loss(y[rows, None], result.predictions) / weights[rows].sum())
            else:
                by_fold.append(result.mse)
        mse.append(size @ np.array(by_fold) / size.sum())
        variance.append(size @ (by_fold - mse[-1]) ** 2 / (size.sum() * (folds.count - 1)))
    return np.column_stack([np.mean(mse, axis=0), np.sqrt(np.mean(variance, axis=0))])


def _labels(given: Any, candidates: Sequence[Validation]) -> pd.Index:
    if given is candidates[0].fit and candidates[0].values is not None:
        return candidates[0].values
    names = list(given) if isinstance(given, Mapping) else [candidate.data.text for candidate in candidates]
    if len(set(names)) < len(names):
        names = [candidate.title for candidate in candidates]
    if len(set(names)) < len(names):
        names = [f"{position}: {name}" for position, name in enumerate(names)]
    if all(candidate.values is None for candidate in candidates):
        return pd.Index(names, name="model", tupleize_cols=False)
    values = [[np.nan] if candidate.values is None else candidate.values for candidate in candidates]
    pairs = [(name, value) for name, each in zip(names, values, strict=True) for value in each]
    return pd.MultiIndex.from_tuples(pairs, names=["model", "value"])
