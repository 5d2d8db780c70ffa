"""The covariance of a `gls` fit's errors, bound to its rows."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import LmxError
from ...driver._batch import usual_work
from ...driver._task import Space, Task
from ...formula._design import Design
from ...formula._labels import is_default
from ...kernels._correlations import Correlation, Known
from ...kernels._gaussian import Scoring, to_unit_size
from ...kernels._gls import GlsDesign, gls_criterion
from ...runtime._batches import Options
from ...runtime._sizes import bucket, padded, require_memory
from .._lanes import Lane
from ._bound import BoundCorrelation
from ._structures import AR1, BoundVariance, CompoundSymmetry, VarByGroup, VarPower

_SMALL_MODEL_ROWS = 4096


@dataclass(frozen=True, eq=False)
class Request:
    """The arguments of `gls` that describe the errors."""

    v: Any
    correlation: AR1 | CompoundSymmetry | None
    variances: tuple[VarByGroup | VarPower, ...]

    def bind(self, design: Design, residuals: np.ndarray) -> "ErrorModel":
        """On a design's rows. The least-squares residuals give starting values."""
        variances = tuple(function._bind(design) for function in self.variances)
        log_sd = np.hstack([np.zeros((design.n, 0)), *(v.log_sd(design.column(v.column, "column")) for v in variances)])
        if self.correlation is not None:
            correlation = self.correlation._bind(design, residuals)
        elif self.v is not None:
            lower = _cholesky(self.v, design)
            _, blocks = sparse.csgraph.connected_components(lower != 0, directed=False)
            correlation = BoundCorrelation(Known(lower), blocks if blocks.max() + 1 < design.n else None)
        else:
            correlation = BoundCorrelation(Known(), None)
        return ErrorModel(self, correlation, variances, log_sd)


@dataclass(frozen=True, eq=False)
class ErrorModel(Space):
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
        parts, start = [self.correlation.value(x[..., :1])], 1
        for variance in self.variances:
            parts.append(variance.value(x[..., start : (start := start + len(variance.names))]))
        return np.concatenate(parts, axis=-1)

    @property
    def start(self) -> np.ndarray:
        """Where a search begins: at the correlation's own guess, with equal variances."""
        return np.append(self.correlation.start, np.zeros(self.log_sd.shape[1]))

    def rough_inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        curvature = np.eye(len(x)) * self.correlation.rough_curvature()
        centred = self.log_sd - self.log_sd.mean(0)
        curvature[1:, 1:] = 4 * centred.T @ centred + np.eye(centred.shape[1])
        return np.linalg.inv(curvature)

    def with_kernel(self, kernel: Correlation) -> "ErrorModel":
        """As a variant's kernel reports its parameter."""
        return replace(self, correlation=replace(self.correlation, kernel=kernel))

    def task(self, design: GlsDesign) -> Task:
        """The criterion on a design."""
        return Task(gls_criterion, design, self, len(self.log_sd), 3.0 * design.fixed.size, 10.0 * design.fixed.size)

    def batch_width(self, rank: int, options: Options) -> int:
        """The columns of X in a batch. Every lane pays for those that pad it, so a large job gets none."""
        return bucket(rank, 4, steps=2) if options.is_small(usual_work(3.0 * len(self.log_sd) * rank)) else max(rank, 1)

    def kernel_design(
        self, fixed: np.ndarray, reml: bool, rows: int, width: int, kept: np.ndarray | None = None
    ) -> GlsDesign:
        """For orthonormal columns, padded to `rows` and `width` with what changes nothing, as do rows not `kept`."""
        n, rank = fixed.shape
        log_sd = self.log_sd if kept is None else self.log_sd * kept[:, None]
        return GlsDesign(
            fixed=padded(fixed.T, (width, rows)),
            padding=1.0 * (np.arange(width) >= rank),
            log_sd=padded(log_sd, (rows, log_sd.shape[1])),
            correlation=self.correlation.padded(rows, kept),
            scoring=Scoring(np.float64((n if kept is None else kept.sum()) - reml * rank), np.float64(reml)),
        )

    def lane(self, fixed: np.ndarray, y: np.ndarray, reml: bool, width: int, kept: np.ndarray | None = None) -> Lane:
        """The criterion's arguments for one weighted response, at sizes that similar models share."""
        is_cheap = len(y) < _SMALL_MODEL_ROWS and self.request.v is None
        rows, width = bucket(len(y), 256, steps=1 if is_cheap else 8), bucket(width, 4, steps=2)
        y, units = to_unit_size(y[:, None], fixed)
        units = units._replace(origin=padded(units.origin, (width, 1)))
        return Lane(self.kernel_design(fixed, reml, rows, width, kept), padded(y, (rows, 1)), units)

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
