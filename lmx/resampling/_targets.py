"""Cross-validation of many targets, each of which chooses a penalty of its own."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, warn
from ..kernels.lasso._smoother import Smoother, mean_losses
from ..models.core._folds import Folds
from ..models.core._resampling_parts import ManyTargets
from ..printing._render import Paragraph, Printable, Section
from ..runtime._batches import Batched, Options
from ..runtime._blocks import run_blocks
from ..runtime._devices import resolve_devices
from ..runtime._jobs import counted_blocks
from ..runtime._memory import require_memory
from ..runtime._threads import on_all_cores
from ..storage._checkpoint import Packing
from ._folds import FoldRequest, make_splits
from ._nested import Nested, Scored, nested_choices, nested_score, over_repeats, require_scores, split_labels
from ._resuming import resuming
from ._scores import Score, best_of
from ._splits import Splits

_CHUNK_DOUBLES = 2**21  # of predictions, on the host
_SCORES = Packing(lambda blocks: blocks[0]._asdict(), lambda record: Scored(**record))


@dataclass(frozen=True, repr=False, eq=False)
class TargetsValidation(Printable):
    """What `cross_validate` returns for several targets. `scores` and `se` are penalties by targets.

    `nested` is None unless it was asked for.
    """

    scores: pd.DataFrame
    se: pd.DataFrame
    seed: int
    nested: Nested | None
    _targets: ManyTargets
    _splits: Splits
    _score: Score

    @property
    def best(self) -> pd.Series:
        """Each target's best penalty; NaN if it has no score."""
        return self._penalties(self._best)

    @property
    def best_1se(self) -> pd.Series:
        """The largest within one standard error of that."""
        return self._penalties(self._simplest)

    @cached_property
    def model(self) -> Any:
        """Each target's fit to all rows at its `best`."""
        return self._targets.model(self._best)

    @cached_property
    def model_1se(self) -> Any:
        """The same at `best_1se`."""
        return self._targets.model(self._simplest)

    @property
    def table(self) -> pd.DataFrame:
        """For each target, the best penalty, and the score there with its standard error."""
        at = self._best, np.arange(self.scores.shape[1])
        columns = {"lambda": self.best, self._score.name: self.scores.to_numpy()[at], "se": self.se.to_numpy()[at]}
        return pd.DataFrame(columns)

    @property
    def folds(self) -> pd.DataFrame:
        """The fold that tests each row, with a column for each repeat; NaN if none does."""
        return self._splits.table(self._targets.data.index)

    @property
    def predictions(self) -> pd.DataFrame:
        """Each target's out-of-fold predictions at its `best`; NaN in a row that it lacks, or that no fold tests."""
        model, best = self._targets, self._best
        require_memory(2.0 * model.y.size, "The predictions of all targets", "Use model.predict on some rows.")
        total, times = np.zeros((2, *model.y.shape))
        for split in range(self._splits.folds.splits):
            kept, tested = ~self._splits.folds.held_out(split), self._splits.rows_tested(split)
            for train, test, smoother, targets in _smoothers(model, kept, tested):
                for chunk in _chunks(targets, smoother):
                    predicted = smoother.predictions(model.y[np.ix_(train, chunk)])
                    total[np.ix_(test, chunk)] += np.take_along_axis(predicted, best[None, None, chunk], 0)[0]
                    times[np.ix_(test, chunk)] += 1
        total /= np.where(times > 0, times, np.nan)
        return pd.DataFrame(total, model.data.index, model.targets, copy=False)

    @cached_property
    def _best(self) -> np.ndarray:
        return best_of(self.scores.to_numpy(), self._score.sign)

    @property
    def _simplest(self) -> np.ndarray:
        loss, at = self._score.sign * self.scores.to_numpy(), (self._best, np.arange(len(self._best)))
        is_eligible = loss <= loss[at] + np.nan_to_num(self.se.to_numpy()[at])
        return np.argmax(np.where(is_eligible, self.scores.index.to_numpy()[:, None], -1), axis=0)

    def _penalties(self, positions: np.ndarray) -> pd.Series:
        values = np.where(self.scores.isna().all(), np.nan, self.scores.index.to_numpy()[positions])
        return pd.Series(values, self.scores.columns, name="lambda")

    def _edge_note(self) -> list[str]:
        """A constant target scores alike at all penalties, and so has no best."""
        values, best = self.scores.index, self.best[np.ptp(self.scores.to_numpy(), axis=0) > 0]
        counts = {"smallest": np.sum(best == values.min()), "largest": np.sum(best == values.max())}
        ends = listing(f"{count:,} at the {end}" for end, count in counts.items() if count)
        whose = f"{sum(counts.values()):,} of {self.scores.shape[1]:,} targets"
        return [f"The best penalty is at the edge of the grid for {whose}: {ends}."] if ends else []

    def _parts(self) -> list[Paragraph]:
        heading = f"Cross-validation of {self.scores.shape[1]:,} targets, {self._splits.folds.per_repeat:,} folds"
        nested = self.nested._parts() if self.nested else []
        return [
            Section(heading + (" (the first 12)" if self.scores.shape[1] > 12 else ""), self.table.head(12)),
            *nested,
            *self._edge_note(),
        ]


def validate_targets(
    model: ManyTargets, request: FoldRequest, score: Score, nested: bool, seed: int, options: Options, checkpoint: Any
) -> TargetsValidation:
    """As `cross_validate`."""
    is_splitter = hasattr(request.folds, "split") and not isinstance(request.folds, str)
    if request.stratify or (is_splitter and "Stratified" in type(request.folds).__name__):
        raise LmxError("Several targets have no one response to stratify by. Give folds of your own.")
    splits = make_splits(model.data, request, seed, [])
    count, shape = splits.folds.splits, (len(model.values), len(model.targets))
    require_memory(3.0 * count * np.prod(shape), f"The scores of {count:,} folds", "Use fewer folds or penalties.")
    # Only scores are kept. A user's own is known by what it gives.
    probe = np.linspace(0.1, 0.9, 7)[:, None]
    identity = {"seed": seed, "folds": splits.record(), "score": f"{score(probe.round(), probe, probe[:, 0])[0]:.6g}"}
    with resuming(checkpoint, options, _SCORES, "cross_validate", [model.fit], identity) as kept:
        scorer = functools.partial(_kept_scores, model, score, options, kept)
        result = _validated(model, splits, scorer, score, nested, seed, options.progress)
    for note in result._edge_note():
        warn(note)
    return result


def _validated(
    model: ManyTargets, splits: Splits, scorer: Any, score: Score, nested: bool, seed: int, progress: bool | None
) -> TargetsValidation:
    def outer(split: int, _: int) -> Scored:
        return scorer(splits.folds, split, splits.parts_tested(split))

    tests = list(run_blocks(outer, splits.folds.splits, 1, 0, progress, "folds"))
    require_scores(tests, score)
    mean, variance = over_repeats(splits, tests)
    tables, honest = [pd.DataFrame(each, model.values, model.targets) for each in (mean, np.sqrt(variance))], None
    if nested:
        choices = nested_choices(splits, lambda folds: functools.partial(scorer, folds), score.sign)
        mean, variance = nested_score(splits, tests, choices)
        chosen = [
            np.full(len(model.targets), np.nan) if own is None else model.values.to_numpy()[own] for own in choices
        ]
        by_fold = pd.DataFrame(np.where(np.isnan(mean), np.nan, chosen), split_labels(splits.folds), model.targets)
        honest = Nested(pd.Series(mean, model.targets), pd.Series(np.sqrt(variance), model.targets), by_fold)
    return TargetsValidation(tables[0], tables[1], seed, honest, model, splits, score)


def _kept_scores(model: ManyTargets, score: Score, options: Options, kept: Options, *split: Any) -> Scored:
    """Each split is a job of one item, in any journal of the `kept` options."""

    def work(first: int, stop: int) -> Scored:
        return _scored(model, score, options, *split)

    with counted_blocks(work, 1, 1, 0, replace(kept, progress=False), "folds") as blocks:
        ((_, scored),) = blocks
    return scored


def _smoothers(model: ManyTargets, kept: np.ndarray, tested: np.ndarray) -> Iterator[tuple[Any, ...]]:
    """For the targets that have the same rows: their training and test rows, their smoother, and they."""
    for rows, targets in model.complete_sets():
        train, test = kept & rows, tested & rows
        if train.sum() > 1 and test.any():
            yield np.flatnonzero(train), np.flatnonzero(test), model.smoother(train, test), targets


def _chunks(targets: np.ndarray, smoother: Smoother) -> list[np.ndarray]:
    (values, mixtures), rows = smoother.mixing.shape, smoother.onto.shape[1]
    doubles = values * len(smoother.basis) // mixtures + rows
    return np.array_split(targets, min(len(targets) * doubles // _CHUNK_DOUBLES + 1, len(targets)))


def _scored(model: ManyTargets, score: Score, options: Options, folds: Folds, split: int, tested: np.ndarray) -> Scored:
    scores, sizes = np.full((len(model.values), len(model.targets)), np.nan), np.zeros(len(model.targets))
    is_tested = tested[folds.labels[split // folds.per_repeat]]
    for train, test, smoother, targets in _smoothers(model, ~folds.held_out(split), is_tested):
        weights = model.data.weights[test]
        scores[:, targets] = _of_targets(model.y, train, test, smoother, targets, weights, score, options)
        sizes[targets] = weights.sum()
    return Scored(scores, sizes)


def _of_targets(
    y: np.ndarray,
    train: np.ndarray,
    test: np.ndarray,
    smoother: Smoother,
    targets: np.ndarray,
    weights: np.ndarray,
    score: Score,
    options: Options,
) -> np.ndarray:
    """One CPU's BLAS runs these products as fast as a compiled program would, and needs no compiling."""
    shared, devices = (smoother, weights / weights.sum()), resolve_devices(options.devices)

    def responses(chunk: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        is_a_run = chunk[-1] - chunk[0] == len(chunk) - 1
        own = y[:, chunk[0] : chunk[-1] + 1] if is_a_run else y[:, chunk]
        return own[train].astype(float, copy=False).T, own[test].astype(float, copy=False).T

    def on_host(chunk: np.ndarray) -> np.ndarray:
        known, wanted = responses(chunk)
        if score.loss is not None:
            return mean_losses(score.loss, shared, (known, wanted))
        return score(wanted.T[:, None], smoother.predictions(known.T).swapaxes(0, 1), weights).T

    if score.loss is None or (len(devices) == 1 and not options.has_accelerator):
        return np.vstack(on_all_cores(on_host, _chunks(targets, smoother))).T
    work = len(smoother.mixing) * len(test) + len(train)
    batched = Batched((mean_losses, score.loss), shared, work, options.of(len(targets)))
    return np.vstack(
        [batched(responses(own)) for own in np.split(targets, range(batched.chunk, len(targets), batched.chunk))]
    ).T
