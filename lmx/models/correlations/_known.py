"""A correlation that is given as a matrix, or that is the identity."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import LmxError
from ...formula._design import Design
from ...formula._labels import is_default
from ...kernels.gls._correlations import Correlation, Known
from ...runtime._memory import require_memory
from ._bound import BoundCorrelation, Lineage


@dataclass(frozen=True, eq=False)
class BoundKnown(BoundCorrelation):
    def value(self, t: np.ndarray) -> np.ndarray:
        return t[..., :0]

    def slopes(self, t: np.ndarray, rows: int) -> np.ndarray:
        return np.zeros((0, len(t)))

    def is_informed(self, is_kept: np.ndarray) -> np.ndarray:
        """A given matrix needs a factor of its own for other rows, which a lane does not have."""
        return np.full(len(is_kept), self.kernel.lower is None)

    def within(self, other: BoundCorrelation) -> bool:
        if self.kernel.lower is None:
            return super().within(other)
        return isinstance(other, BoundKnown) and np.array_equal(self.kernel.lower, other.kernel.lower)

    def padded(self, rows: int, kept: np.ndarray | None = None) -> Correlation:
        if self.kernel.lower is None:
            return self.kernel
        lower, size = np.eye(rows), len(self.kernel.lower)
        lower[:size, :size] = self.kernel.lower
        if kept is not None:
            left_out = np.flatnonzero(~kept)
            lower[left_out] = np.eye(rows)[left_out]
        return Known(lower)


def bind_known(v: Any, design: Design) -> BoundKnown:
    """`v` on a design's rows; None is the identity."""
    idle = np.ones(1), np.full(1, 2.0)
    if v is None:
        return BoundKnown(Known(), None, *idle, [], Lineage("none", (), None))
    lower = _cholesky(v, design)
    _, blocks = sparse.csgraph.connected_components(lower != 0, directed=False)
    return BoundKnown(
        Known(lower), blocks if blocks.max() + 1 < design.n else None, *idle, [], Lineage("known", (), None)
    )


def _cholesky(v: Any, design: Design) -> np.ndarray:
    require_memory(
        4.0 * design.n**2, f"A covariance matrix of {design.n:,} rows", "Use correlation= or weights= instead."
    )
    if isinstance(v, pd.DataFrame) and v.shape[0] == v.shape[1] >= design.n:
        # Where only one axis has labels of its own, they serve both.
        rows = v.columns if is_default(v.index) and design.index.isin(v.columns).all() else v.index
        columns = v.columns if rows.isin(v.columns).all() and not is_default(v.columns) else rows
        v = v.iloc[tuple(design.table.locate_rows(labels, design.rows, "v") for labels in (rows, columns))]
    try:
        matrix = np.array(v.toarray() if hasattr(v, "toarray") else v, float)
    except (TypeError, ValueError):
        raise LmxError("v must be a matrix of numbers.") from None
    total = len(design.table)
    if matrix.shape not in ((total, total), (design.n, design.n)):
        raise LmxError(
            f"v has the wrong size: it must be {total} × {total}, a row and column for each row, not {matrix.shape}."
        )
    matrix = matrix if len(matrix) == design.n else matrix[np.ix_(design.rows, design.rows)]
    size = np.sqrt(np.abs(np.outer(np.diag(matrix), np.diag(matrix))))
    if not np.isfinite(matrix).all() or np.any(np.abs(matrix - matrix.T) > 1e-8 * size):
        raise LmxError("v must be a symmetric positive definite matrix, but it is not symmetric, or not finite.")
    try:
        lower = np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        lower = np.zeros_like(matrix)
    if not np.all(np.diag(lower) ** 2 > 1e-13 * np.diag(size)):
        raise LmxError("v must be a symmetric positive definite matrix, but it is not positive definite.")
    return lower
