"""What every correlation structure states, before and after it meets the rows."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...formula._design import Design
from ...formula._groups import nested_in
from ...kernels.gls._criterion import value_slopes
from ...runtime._compile import call
from ..core._clusters import cluster_sums
from ..core._columns import names_in


class Structure:
    """A correlation as the user asks for it. Its text fields name columns."""

    group: Any

    def _columns(self) -> list[str]:
        return [name for value in vars(self).values() for name in names_in(value)]

    def _bind(self, design: Design, groups: np.ndarray, residuals: np.ndarray) -> "BoundCorrelation":
        """On a design's rows, which lie in these `groups`. The residuals give starting values."""
        raise NotImplementedError


class Lineage(NamedTuple):
    """Where a structure stands among the others. It is a special case of those of its `kind` that are no smaller."""

    kind: str
    orders: tuple[float, ...]
    positions: np.ndarray | None  # each row's time or place, where that matters


@dataclass(frozen=True, eq=False)
class BoundCorrelation:
    """A correlation on particular rows: its kernel, and all that the host must know of it."""

    kernel: Any
    groups: np.ndarray | None  # rows in different groups are independent; None if all rows are
    start: np.ndarray
    curvature: np.ndarray  # the criterion's, roughly, along each parameter
    names: list[str]
    lineage: Lineage
    # For parameters that do not each rise with one of the kernel's: their least and greatest values.
    limits: list[tuple[float, float]] | None = field(default=None, kw_only=True)
    unseen: tuple[str, ...] = field(default=(), kw_only=True)  # those that no pair of rows informs

    def value(self, t: np.ndarray) -> np.ndarray:
        """The reported parameters, `[..., size]` to `[..., names]`."""
        return self.kernel.value(t.reshape(-1, t.shape[-1]).T).T.reshape(t.shape)

    def slopes(self, t: np.ndarray, rows: int) -> np.ndarray:
        """The derivatives of the `value`, for a design of so many rows."""
        return call(value_slopes, self.padded(rows), t, quick=True)

    def further_starts(self, t: np.ndarray) -> list[np.ndarray]:
        """Where else to search, if the likelihood is apt to have several optima."""
        return []

    def work(self, columns: int) -> float:
        """The doubles that whitening touches, beyond a few for each entry of the columns."""
        return 0.0

    def is_informed(self, is_kept: np.ndarray) -> np.ndarray:
        """Whether each set of rows `[b, n]` says something of every parameter that all rows do."""
        if self.groups is None:
            return np.ones(len(is_kept), bool)
        return cluster_sums(self.groups, 1.0 * is_kept.T).max(0) > 1

    def padded(self, rows: int, kept: np.ndarray | None = None) -> Any:
        """The kernel for so many rows. Those beyond the data, and whole groups not `kept`, count for nothing."""
        raise NotImplementedError

    def within(self, other: "BoundCorrelation") -> bool:
        """Whether this is a special case of the other."""
        mine, theirs = self.lineage, other.lineage
        if mine.kind == "none":
            return theirs.kind != "known"
        if self.groups is None or other.groups is None or not _same_groups(self.groups, other.groups):
            return False
        if mine.kind == "compound":
            return theirs.kind in ("compound", "Toeplitz", "Unstructured")
        if mine.positions is None or theirs.positions is None:
            return False
        if theirs.kind == "Unstructured" and mine.kind != "known":
            place = np.unique(mine.positions, axis=0, return_inverse=True)[1]
            return nested_in(theirs.positions, place) is not None
        if not np.array_equal(mine.positions, theirs.positions):
            return False
        if (mine.kind, theirs.kind) == ("ARMA", "Toeplitz"):
            return True
        return mine.kind == theirs.kind and all(a <= b for a, b in zip(mine.orders, theirs.orders, strict=True))


def _same_groups(one: np.ndarray, other: np.ndarray) -> bool:
    return nested_in(one, other) is not None and nested_in(other, one) is not None
