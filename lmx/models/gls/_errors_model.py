"""The covariance of a `gls` fit's errors, bound to its rows."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
import pandas as pd

from ..._errors import LmxError
from ...formula._design import Design
from ...formula._labels import is_default
from ...kernels._gls import Autoregressive, Exchangeable, GlsDesign, Known
from ...kernels._profiled import Scoring
from ...runtime._sizes import bucket, padded, require_memory
from ._structures import BoundCorrelation, BoundVariance


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `gls` that describe the errors."""

    v: Any
    correlation: Any
    variances: tuple[Any, ...]

    def bind(self, design: Design, residuals: np.ndarray) -> "ErrorModel":
        """On a design's rows. The least-squares residuals give starting values."""
        variances = tuple(function._bind(design) for function in self.variances)
        log_sd = np.hstack([np.zeros((design.n, 0)), *(v.log_sd(design.column(v.column, "column")) for v in variances)])
        if self.correlation is not None:
            return ErrorModel(self, self.correlation._bind(design, residuals), variances, log_sd)
        return ErrorModel(
            self,
            BoundCorrelation(Known(None if self.v is None else _cholesky(self.v, design)), None),
            variances,
            log_sd,
        )


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """Its parameters are the correlation's one, used or not, then the variance functions'."""

    request: Request
    correlation: BoundCorrelation
    variances: tuple[BoundVariance, ...]
    log_sd: np.ndarray

    @property
    def names(self) -> list[str]:
        """The reported parameters."""
        own = [self.correlation.name] if self.correlation.name else []
        return own + [name for variance in self.variances for name in variance.names]

    @property
    def reported(self) -> slice:
        """The parameters that `names` names."""
        return slice(0 if self.correlation.name else 1, None)

    def values(self, x: np.ndarray) -> np.ndarray:
        """`[..., d]` to the reported parameters, each an increasing function of its own."""
        parts, start = [self.correlation.value(x[..., :1]) if self.correlation.name else x[..., :0]], 1
        for variance in self.variances:
            parts.append(variance.value(x[..., start : (start := start + len(variance.names))]))
        return np.concatenate(parts, axis=-1)

    def rough_inverse_hessian(self) -> np.ndarray:
        """A guess from the count of rows that inform each parameter."""
        kernel = self.correlation.kernel
        first = (
            2
            if isinstance(kernel, Known)
            else len(kernel.sizes)
            if isinstance(kernel, Exchangeable)
            else 2 * kernel.counts.sum()
        )
        curvature = np.eye(1 + self.log_sd.shape[1]) * first
        centred = self.log_sd - self.log_sd.mean(0)
        curvature[1:, 1:] = 4 * centred.T @ centred + np.eye(centred.shape[1])
        return np.linalg.inv(curvature)

    def kernel_design(self, fixed: np.ndarray, reml: bool, reusable: bool = False) -> GlsDesign:
        """For orthonormal columns.

        `reusable` pads the sizes up to buckets, with rows and columns that change nothing.
        """
        (n, rank), kernel = fixed.shape, self.correlation.kernel
        rows, width = n, max(rank, 1)
        if reusable and self.request.v is None:
            rows, width = bucket(n + 1, 256, steps=1 if n < 4096 else 8), bucket(rank, 4, steps=2)
            if isinstance(kernel, Autoregressive):
                kinds = bucket(len(kernel.gaps), 4)
                previous, kind, order = (padded(leaf, [rows]) for leaf in (kernel.previous, kernel.kind, kernel.order))
                kernel = Autoregressive(
                    previous, kind, np.resize(kernel.gaps, kinds), padded(kernel.counts, [kinds]), order
                )
            elif isinstance(kernel, Exchangeable):
                groups = np.append(kernel.group, np.full(rows - n, len(kernel.sizes)))
                kernel = Exchangeable(groups, padded(kernel.sizes, [bucket(len(kernel.sizes) + 1, 64)]))
        scoring, log_sd = (
            Scoring(np.float64(n - reml * rank), np.float64(reml)),
            padded(self.log_sd, (rows, self.log_sd.shape[1])),
        )
        return GlsDesign(padded(fixed.T, (width, rows)), 1.0 * (np.arange(width) >= rank), log_sd, kernel, scoring)

    def within(self, other: "ErrorModel | None") -> bool:
        """Whether this is a special case of the other's covariance; None stands for σ²I."""
        mine = jax.tree.leaves(self.correlation.kernel)
        if other is None:
            return not mine and not self.variances
        theirs = jax.tree.leaves(other.correlation.kernel)
        same = len(mine) == len(theirs) and all(map(np.array_equal, mine, theirs))
        span = np.column_stack([np.ones(len(other.log_sd)), other.log_sd])
        rest = self.log_sd - span @ np.linalg.lstsq(span, self.log_sd)[0]
        return (same or (not mine and other.request.v is None)) and np.allclose(rest, 0)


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
