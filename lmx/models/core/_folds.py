"""The splits of a cross-validation, and what a model gives for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np


@dataclass(frozen=True, eq=False)
class Folds:
    """The rows fall into *parts*, and a *split* leaves some of those out of the fit. Splits count on through repeats.

    In plain folds each part is left out once, by itself.
    """

    labels: np.ndarray  # [repeats, n]: each row's part, from 0 to count - 1
    count: int
    left_out: np.ndarray | None = None  # [splits of a repeat, parts], unless the folds are plain

    @property
    def per_repeat(self) -> int:
        """The splits of each."""
        return self.count if self.left_out is None else len(self.left_out)

    @property
    def splits(self) -> int:
        """Those of all repeats."""
        return self.per_repeat * len(self.labels)

    @property
    def are_single_rows(self) -> bool:
        """Whether each row is left out by itself."""
        return self.left_out is None and self.count == self.labels.shape[1]

    def parts_left_out(self, split: int) -> np.ndarray:
        """As a mask."""
        own = split % self.per_repeat
        return np.arange(self.count) == own if self.left_out is None else self.left_out[own]

    def parts_kept(self, split: int) -> np.ndarray:
        """Their numbers, which count on through the repeats."""
        return split // self.per_repeat * self.count + np.flatnonzero(~self.parts_left_out(split))

    def held_out(self, split: int) -> np.ndarray:
        """Which rows a split leaves out."""
        return self.parts_left_out(split)[self.labels[split // self.per_repeat]]

    @cached_property
    def members(self) -> list[np.ndarray]:
        """The rows of each part of each repeat."""
        short = self.labels.astype(np.min_scalar_type(self.count))  # short integers sort in linear time
        ends = (np.cumsum(np.bincount(labels, minlength=self.count))[:-1] for labels in short)
        pairs = zip(short, ends, strict=True)
        return [rows for labels, own in pairs for rows in np.split(np.argsort(labels, kind="stable"), own)]


class HeldOut(NamedTuple):
    """What one split gives for the rows it left out."""

    predicted: Any  # `[rows, values]`, or a function that makes them when they are wanted
    unseen: np.ndarray | None = None  # which of them the training rows could not fully speak for
    short: int = 0  # fits that did not converge
    # From some parts' numbers to their mean squared errors under the data's weights, if that needs no predictions.
    mse: Callable[[np.ndarray], np.ndarray | None] | None = None
    coef: np.ndarray | None = None  # a path's, where they are fewer than its predictions and both functions use them

    @property
    def predictions(self) -> np.ndarray:
        """`[rows, values]`."""
        return self.predicted() if callable(self.predicted) else self.predicted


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
