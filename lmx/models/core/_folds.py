"""The splits of a cross-validation, and what a model gives for each."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np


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

    def members(self, repeat: int) -> list[np.ndarray]:
        """The rows of each fold."""
        labels = self.labels[repeat].astype(np.min_scalar_type(self.count))  # short integers sort in linear time
        return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


class HeldOut(NamedTuple):
    """What one split gives for the rows it held out."""

    predicted: np.ndarray | Callable[[], np.ndarray]  # [rows, values], or what makes them when they are wanted
    unseen: int = 0  # rows that the training rows could not fully speak for
    short: int = 0  # fits that did not converge
    mse: np.ndarray | None = None  # under the data's weights, if known without the predictions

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
