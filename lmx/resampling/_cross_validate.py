"""Cross-validation of paths and fits, alone or as rivals on the same folds."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, check_flag, warn
from ..kernels.lasso._losses import squared_error
from ..models.core._analysis_parts import Refitting
from ..models.core._folds import Folds, HeldOut
from ..models.core._linear_part import Linear
from ..models.core._part import optional_part, part_of
from ..models.core._resampling_parts import ManyTargets, Validation
from ..models.likelihood._nesting import require_same_data
from ..runtime._batches import Options
from ..runtime._devices import Devices
from ..runtime._memory import require_memory
from ..runtime._threads import one_blas_thread
from ._folds import FoldRequest, make_splits
from ._nested import Nested, Scored, nested_choices, nested_score, over_repeats, require_scores, split_labels
from ._resuming import HELD_OUT, resuming, seed_for
from ._scores import Score, score_for
from ._splits import Splits
from ._targets import validate_targets
from ._validation import CrossValidation

_RECORD_DOUBLES = 32  # what Python's objects add to one fold's result


@one_blas_thread()
def cross_validate(
    fit: Any,
    folds: Any = 10,
    groups: Any = None,
    repeats: int = 1,
    seed: int | None = None,
    *,
    score: Any = None,
    maximize: bool | None = None,
    stratify: bool = False,
    forward: Any = False,
    nested: bool = False,
    progress: bool | None = None,
    devices: Devices = None,
    checkpoint: Any = None,
) -> Any:
    """Estimate the error in predicting new rows.

    Means, scales, knots and components are learned on the training rows. A level that those rows lack is predicted
    as their average level, and a group they lack has the effect zero. A fit that `step` chose is chosen again in
    each fold. Rows whose errors are correlated stay together.

    Parameters
    ----------
    fit : Fit, Path, or a list or dict of them
        Several share the same folds.
    folds : int, "loo", str, array, list of pairs or splitter
        A count; one row at a time; a label for each row, or a column of them; or `(train, test)` positions in the table
        as it was given, or a scikit-learn splitter that makes them.
    groups : str or array, optional
        Keeps each group's rows in one fold.
    repeats : int
        How many random splits to average.
    seed : int, optional
        Repeats the result.
    score : str or function, optional
        "mse", "mae", "deviance", "brier", "error" or "auc"; by default the deviance, which for normal errors is "mse".
        Or a JAX function of a fold's responses and predicted means, which gives one number or one for each row.
    maximize : bool, optional
        Whether such a function is better when larger. By default it is a loss.
    stratify : bool
        Whether each fold is to have its share of the response's classes, or of its quantiles.
    forward : bool, str or array
        Predict each of `folds` blocks from all earlier rows: in the rows' own order, or in that of these times.
    nested : bool
        Whether to estimate the error of choosing the best too, by choosing again within each fold's training rows.
    progress : bool, optional
        Whether to show a bar; by default, only in a long run.
    devices : list, int or "local", optional
        The JAX devices to share the work; by default all.
    checkpoint : str or path, optional
        A file that keeps the results as they finish. If the run is killed, the same call goes on from there.

    Returns
    -------
    CrossValidation or TargetsValidation
        The scores, with the best choice and the simplest within one standard error; for several targets, each one's.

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
    request = FoldRequest(folds, groups, repeats, stratify, forward)
    options, seed = Options(progress, devices), seed_for(seed, checkpoint)
    check_flag("nested", nested)
    if (targets := optional_part(fit, ManyTargets)) is not None:
        judge = score_for(score, maximize, [None], targets.y)
        return validate_targets(targets, request, judge, nested, seed, options, checkpoint)
    given = list(fit.values()) if isinstance(fit, Mapping) else list(fit) if isinstance(fit, Sequence) else [fit]
    if any(optional_part(item, ManyTargets) for item in given):
        raise LmxError("A fit of several targets cannot be a rival. Validate it alone, or take one: fit[target].")
    candidates = [part_of(item, Validation, "cross_validate") for item in given]
    if not candidates:
        raise LmxError("cross_validate needs at least one fit.")
    datasets = [candidate.data for candidate in candidates]
    require_same_data(datasets)
    data, labels = datasets[0], _labels(fit, candidates)
    judge = score_for(score, maximize, [candidate.family for candidate in candidates], data.y)
    _require_room(candidates, data.n, folds, repeats)
    whole = [codes for candidate in candidates if (codes := candidate.whole_groups()) is not None]
    splits = make_splits(data, request, seed, whole)
    by_row = groups is None and not whole and (splits.folds.are_single_rows or request.is_a_count)
    for caveat in dict.fromkeys(caveat for candidate in candidates for caveat in candidate.caveats(by_row)):
        warn(caveat)

    identity = {"seed": seed, "folds": splits.record()}
    with resuming(checkpoint, options, HELD_OUT, "cross_validate", given, identity) as kept:
        return _validated(candidates, labels, splits, judge, nested, seed, kept)


def _validated(
    candidates: list[Validation],
    labels: pd.Index,
    splits: Splits,
    judge: Score,
    nested: bool,
    seed: int,
    options: Options,
) -> CrossValidation:
    scorer = _Scorer(candidates, judge, options, splits.folds)
    tests = [scorer(split, splits.parts_tested(split)) for split in range(splits.folds.splits)]
    require_scores(tests, judge)
    mean, variance = over_repeats(splits, tests)
    table, honest = pd.DataFrame({judge.name: mean, "se": np.sqrt(variance)}, labels), None
    if nested:
        choices = nested_choices(splits, functools.partial(_Scorer, candidates, judge, options), judge.sign)
        mean, variance = nested_score(splits, tests, choices)
        chosen = [None if choice is None else labels.tolist()[choice] for choice in choices]
        honest = Nested(
            float(mean), float(np.sqrt(variance)), pd.Series(chosen, split_labels(splits.folds), name="chosen")
        )
    unseen = max(_unseen(results, splits) for results in scorer.held_out)
    predictions = functools.partial(_predictions, scorer.held_out, splits, len(table))
    return CrossValidation(table, unseen, seed, candidates, splits, predictions, judge.sign, honest)


def _predictions(held_out: Sequence[Sequence[HeldOut]], splits: Splits, values: int) -> np.ndarray:
    """Each row's, averaged over the splits that test it."""
    rows = splits.folds.labels.shape[1]
    total, times = np.zeros((rows, values)), np.zeros((rows, 1))
    for split, results in enumerate(zip(*held_out, strict=True)):
        is_tested = splits.rows_tested(split)
        own = is_tested[splits.folds.held_out(split)]
        total[is_tested] += np.hstack([result.predictions[own] for result in results])
        times[is_tested] += 1
    return total / np.where(times > 0, times, np.nan)


class _Scorer:
    """Fits all candidates in each split, and then scores any parts that the split left out."""

    def __init__(self, candidates: Sequence[Validation], score: Score, options: Options, folds: Folds) -> None:
        self.folds, self.score, data = folds, score, candidates[0].data
        self.held_out = [_held_out(candidate, folds, options) for candidate in candidates]
        if short := sum(result.short for results in self.held_out for result in results):
            warn(f"The solver stopped short in {short:,} of the folds' fits, so their errors are approximate.")
        shares_weights = all(np.array_equal(other.data.weights, data.weights) for other in candidates)
        self.y, self.weights = data.y, data.weights if shares_weights else np.ones(data.n)
        self.by_moments = shares_weights and score.loss is squared_error

    def __call__(self, split: int, tested: np.ndarray) -> Scored:
        folds, repeat = self.folds, split // self.folds.per_repeat
        parts = repeat * folds.count + np.flatnonzero(tested)
        among: Any = slice(None)
        if folds.left_out is None:
            rows = folds.members[parts[0]]
        else:
            is_tested = tested[folds.labels[repeat]]
            rows, among = np.flatnonzero(is_tested), is_tested[folds.held_out(split)]

        def of(result: HeldOut) -> np.ndarray:
            if self.by_moments and result.mse is not None and (mse := result.mse(parts)) is not None:
                return mse
            return self.score(self.y[rows, None], result.predictions[among], self.weights[rows])

        return Scored(np.concatenate([of(results[split]) for results in self.held_out]), self.weights[rows].sum())


def _unseen(results: Sequence[HeldOut], splits: Splits) -> int:
    masks = ((split, result.unseen) for split, result in enumerate(results) if result.unseen is not None)
    return sum(
        int(mask[splits.rows_tested(split)[splits.folds.held_out(split)]].sum()) for split, mask in masks if mask.any()
    )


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
    if part is None or part.selection is None:
        return candidate.held_out(folds, splits, options)
    # The terms were chosen from the responses, so each split chooses its own.
    chosen = [part.selection.formula_on(candidate.fit, ~folds.held_out(split)) for split in range(folds.splits)]
    results: dict[int, HeldOut] = {}
    for formula in dict.fromkeys(chosen):
        own = np.flatnonzero([other == formula for other in chosen])
        fit = part_of(candidate.fit, Refitting, "cross_validate").refit(part.design.with_formula(formula))
        held_out = part_of(fit, Validation, "cross_validate").held_out(folds, own, options)
        results.update(zip(own, held_out, strict=True))
    return [results[split] for split in range(folds.splits)]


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
    values = [[np.nan] if candidate.values is None else candidate.values.tolist() for candidate in candidates]
    pairs = [(name, value) for name, each in zip(names, values, strict=True) for value in each]
    return pd.MultiIndex.from_tuples(pairs, names=["model", "value"])
