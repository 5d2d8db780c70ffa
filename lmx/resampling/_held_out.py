"""Run the splits of a cross-validation in batches, whatever the model."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..runtime._batches import fold_pace
from ..runtime._blocks import run_blocks
from ..runtime._sizes import require_memory
from ._engine import Options
from ._folds import Folds


class HeldOut(NamedTuple):
    """What one split gives for the rows it held out."""

    predictions: np.ndarray  # [rows, values]
    touched: int = 0  # rows that the training rows could not fully speak for
    short: int = 0  # fits that did not converge


def in_batches(
    solve: Callable[[np.ndarray], Sequence[Any]],
    numbers: np.ndarray,
    doubles: float,
    options: Options,
    unit: str = "folds",
    results: list[Any] | None = None,
) -> list[Any]:
    """`solve` for all the numbers, in equal batches that fit in memory; `doubles` is the need of one.

    `results` is filled as they finish, so that a caller keeps them after Ctrl-C.
    """
    results = [] if results is None else results
    if not len(numbers):
        return results
    require_memory(doubles, f"One of the {unit}", "Use fewer columns or values.")
    chunk, workers = fold_pace(len(numbers), doubles, options.devices)

    def work(first: int, stop: int) -> Sequence[Any]:
        return solve(np.resize(numbers[first:stop], chunk))[: stop - first]

    for block in run_blocks(work, len(numbers), chunk, workers, options.progress, unit):
        results += block
    return results


def complete(
    known: dict[int, HeldOut], splits: np.ndarray, solve: Callable[[np.ndarray], Sequence[HeldOut]]
) -> list[HeldOut]:
    """The splits in order: those known in closed form, and the rest solved."""
    rest = np.setdiff1d(splits, list(known)).astype(int)
    results = known | dict(zip(rest, solve(rest), strict=True))
    return [results[split] for split in splits]


def leave_one_out(folds: Folds, predicted: np.ndarray, trusted: np.ndarray) -> dict[int, HeldOut]:
    """Closed-form predictions `[n, values]` by split, for the rows where they can be trusted."""
    return {
        repeat * folds.count + labels[row]: HeldOut(predicted[row, None])
        for repeat, labels in enumerate(folds.labels)
        for row in np.flatnonzero(trusted)
    }
