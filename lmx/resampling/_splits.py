"""The splits of a cross-validation: which parts of the rows each leaves out, and which of those it tests."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..models.core._folds import Folds


@dataclass(frozen=True, eq=False)
class Splits:
    """Without `tested`, a split tests all that it leaves out."""

    folds: Folds
    tested: np.ndarray | None = None  # [splits of a repeat, parts]

    @classmethod
    def of_masks(cls, trains: np.ndarray, tests: np.ndarray) -> "Splits":
        """From `[splits, n]`. Rows that every split treats alike are one part."""
        if np.all(tests.sum(0) == 1) and np.all(trains != tests):
            return cls(Folds(tests.argmax(0)[None], len(tests)))
        roles = np.ascontiguousarray(np.packbits(np.vstack([trains, tests]), axis=0).T)
        _, first, labels = np.unique(roles.view(f"V{roles.shape[1]}").ravel(), return_index=True, return_inverse=True)
        return cls(Folds(labels[None], len(first), ~trains[:, first]), tests[:, first])

    @classmethod
    def of_record(cls, record: dict[str, Any]) -> "Splits":
        """The inverse of `record`."""
        return cls(Folds(record["parts"].astype(int), record["count"], record["left_out"]), record["tested"])

    def record(self) -> dict[str, Any]:
        """As plain data."""
        folds = self.folds
        parts = folds.labels.astype(np.int32)
        return {"parts": parts, "count": int(folds.count), "left_out": folds.left_out, "tested": self.tested}

    def parts_tested(self, split: int) -> np.ndarray:
        """As a mask."""
        folds = self.folds
        return folds.parts_left_out(split) if self.tested is None else self.tested[split % folds.per_repeat]

    def rows_tested(self, split: int) -> np.ndarray:
        """Likewise."""
        return self.parts_tested(split)[self.folds.labels[split // self.folds.per_repeat]]

    def independent_tests(self) -> float:
        """How many test sets the tested rows would make. Sets that overlap add no new rows."""
        if self.tested is None:
            return self.folds.count
        sizes = np.bincount(self.folds.labels[0])
        return max(sizes @ self.tested.any(0) / np.mean(self.tested @ sizes), min(len(self.tested), 2))

    def table(self, index: pd.Index) -> pd.DataFrame:
        """The split that tests each row, NaN if none does: with a column for each repeat, or split if they overlap."""
        if self.tested is None:
            return pd.DataFrame(self.folds.labels.T, index, copy=True)
        numbers = np.where(self.tested, np.arange(len(self.tested))[:, None], np.nan)
        numbers = numbers if self.tested.sum(0).max() > 1 else np.fmax.reduce(numbers, keepdims=True)
        return pd.DataFrame(numbers[:, self.folds.labels[0]].T, index)

    def inner(self) -> tuple[Folds, list[list["InnerSplit"]]]:
        """For each split of a repeat, the other splits on its training rows. Two may share a fit."""
        folds = self.folds
        fits: dict[bytes, int] = {}
        inner: list[list[InnerSplit]] = []
        for outer in range(folds.per_repeat):
            inner.append([])
            for other in range(folds.per_repeat):
                left_out = folds.parts_left_out(outer) | folds.parts_left_out(other)
                tested = self.parts_tested(other) & ~folds.parts_left_out(outer)
                if tested.any() and not left_out.all():
                    inner[-1].append(InnerSplit(fits.setdefault(left_out.tobytes(), len(fits)), tested))
        left_out = np.array([np.frombuffer(each, bool) for each in fits]).reshape(len(fits), folds.count)
        return Folds(folds.labels, folds.count, left_out), inner


class InnerSplit(NamedTuple):
    """One within a split's training rows."""

    fit: int  # its position among the inner splits of a repeat
    tested: np.ndarray  # parts
