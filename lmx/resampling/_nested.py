"""Score each split, and the whole procedure of choosing by cross-validation."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, warn
from ..models.core._folds import Folds
from ..printing._render import Paragraph, Printable, number
from ._scores import Averaged, Score, averaged, best_of
from ._splits import Splits


class Scored(NamedTuple):
    """One test set's scores `[values, ...]`, and its total weight `[...]`."""

    scores: np.ndarray
    size: np.ndarray


# Takes a split's number and a mask of the parts to test.
Scorer = Callable[[int, np.ndarray], Scored]


@dataclass(frozen=True, repr=False, eq=False)
class Nested(Printable):
    """The score of choosing by cross-validation and then predicting. `chosen` has each outer fold's choice."""

    estimate: Any
    se: Any
    chosen: pd.Series | pd.DataFrame

    def _parts(self) -> list[Paragraph]:
        if np.ndim(self.estimate):
            return [
                f"Nested, so with the choice included: a median over the targets of {number(self.estimate.median())}"
            ]
        return [f"Nested, so with the choice included: {number(self.estimate)} (se {number(self.se)})"]


def require_scores(tests: list[Scored], score: Score) -> None:
    """Point out the folds that have none."""
    if not (lacking := [split for split, test in enumerate(tests) if np.isnan(test.scores).all()]):
        return
    cause = "has only one class. Use stratify=True, or fewer folds" if score.name == "auc" else "gives NaN"
    if len(lacking) == len(tests):
        raise LmxError(f"There is no {score.name}: every fold {cause}.")
    warn(f"The {score.name} leaves out fold {listing(lacking)}, which {cause}.")


def over_repeats(splits: Splits, tests: list[Scored]) -> Averaged:
    """Repeats are averaged: they add no new rows."""
    step, independent = splits.folds.per_repeat, splits.independent_tests()
    repeats = [_over(tests[first : first + step], independent) for first in range(0, len(tests), step)]
    return Averaged(*np.mean(repeats, axis=0))


def _over(tests: list[Scored], independent: float) -> Averaged:
    scores, sizes = map(np.array, zip(*tests, strict=True))
    return averaged(scores, sizes, independent)


def nested_choices(splits: Splits, scorer_for: Callable[[Folds], Scorer], sign: int) -> list[np.ndarray | None]:
    """The position that each split would choose by cross-validation on its training rows; None if it cannot."""
    folds, inner = splits.inner()
    if not folds.splits:
        raise LmxError("nested needs at least three folds: a fold's inner folds are the other folds.")
    if alone := [outer for outer, own in enumerate(inner) if not own]:
        warn(f"Split {listing(alone)} has no other within its training rows, so the nested estimate leaves it out.")
    scorer = scorer_for(folds)
    return [
        best_of(_over([scorer(first + fit, tested) for fit, tested in own], len(own)).mean, sign) if own else None
        for first in range(0, folds.splits, folds.per_repeat)
        for own in inner
    ]


def nested_score(splits: Splits, tests: list[Scored], choices: list[np.ndarray | None]) -> Averaged:
    """From each outer split's score at its own choice."""
    chosen = [
        Scored(np.nan * scores[:1] if choice is None else np.take_along_axis(scores, choice[None], 0), size)
        for (scores, size), choice in zip(tests, choices, strict=True)
    ]
    return Averaged(*(each[0] for each in over_repeats(splits, chosen)))


def split_labels(folds: Folds) -> pd.Index:
    """Those of the outer splits."""
    if len(folds.labels) == 1:
        return pd.RangeIndex(folds.splits, name="fold")
    return pd.MultiIndex.from_product([range(len(folds.labels)), range(folds.per_repeat)], names=["repeat", "fold"])
