"""The covariance of a fit's errors, bound to its rows."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing
from ...driver._batch import usual_work
from ...driver._task import Space, Task
from ...formula._design import Design, NewRows
from ...formula._table import Table
from ...kernels.algebra._arrays import namespace
from ...kernels.gls._correlations import Correlation
from ...kernels.gls._criterion import GlsDesign, gls_criterion
from ...kernels.linear._gaussian import Scoring, to_unit_size
from ...runtime._batches import Options
from ...runtime._sizes import block_diagonal, bucket, padded
from ..core._columns import groups_of
from ..core._lane import Lane
from ._bound import BoundCorrelation, Structure
from ._known import bind_known
from ._variances import BoundVariance, VarianceFunction

_SMALL_MODEL_ROWS = 4096
_ROUNDING, _REACHED = 1e-15, 1e-8  # of a parameter, in the search's units


@dataclass(frozen=True, eq=False)
class ErrorRequest:
    """The arguments that describe the errors."""

    v: Any
    correlation: Structure | None
    variances: tuple[VarianceFunction, ...]

    @classmethod
    def of(cls, correlation: Any, variance: Any, v: Any = None) -> "ErrorRequest":
        """From the user's arguments."""
        variances = tuple(variance) if isinstance(variance, list | tuple) else () if variance is None else (variance,)
        if not isinstance(correlation, Structure | None):
            raise LmxError("correlation must be a structure such as lmx.AR1(...) or lmx.CompoundSymmetry(...).")
        if not all(isinstance(item, VarianceFunction) and isinstance(item.column, str) for item in variances):
            raise LmxError("variance must be lmx.VarByGroup('column'), VarPower or VarExp, or a list of them.")
        return cls(v, correlation, variances)

    @property
    def columns(self) -> list[str]:
        """Those that it names. A missing value in one drops the row."""
        return [*(self.correlation._columns() if self.correlation else []), *(item.column for item in self.variances)]

    def bind(
        self, design: Design, residuals: np.ndarray | None = None, usual_groups: np.ndarray | None = None
    ) -> "ErrorModel":
        """On a design's rows. The least-squares residuals give starting values, if a search will need any."""
        residuals = np.resize([1.0, 1.0, -1.0, -1.0], design.n) if residuals is None else residuals  # uncorrelated
        variances = tuple(function._bind(design) for function in self.variances)
        log_sd = np.hstack([np.zeros((design.n, 0)), *(v.log_sd(design.column(v.column, "column")) for v in variances)])
        if self.correlation is None:
            return ErrorModel(self, bind_known(self.v, design), variances, log_sd)
        choices = groups_of(design, self.correlation.group), usual_groups, np.zeros(design.n, int)
        groups = next(codes for codes in choices if codes is not None)
        return ErrorModel(self, self.correlation._bind(design, groups, residuals), variances, log_sd)


@dataclass(frozen=True, eq=False)
class ErrorModel(Space):
    """Its parameters are the correlation's, of which there is an idle one at least, then the variance functions'."""

    request: ErrorRequest
    correlation: BoundCorrelation
    variances: tuple[BoundVariance, ...]
    log_sd: np.ndarray

    @property
    def names(self) -> list[str]:
        """The reported parameters."""
        return self.correlation.names + [name for variance in self.variances for name in variance.names]

    @property
    def first(self) -> int:
        """The position of the variance functions' parameters."""
        return len(self.correlation.start)

    def values(self, x: np.ndarray) -> np.ndarray:
        """`[..., d]` to the reported parameters; NaN for one that the data say nothing about."""
        t, *others = self._split(x)
        parts = [variance.value(own) for variance, own in zip(self.variances, others, strict=True)]
        return namespace(x).concatenate([self.correlation.value(t), *parts], axis=-1) * self._nan_if_unseen

    def _split(self, x: np.ndarray) -> list[np.ndarray]:
        ends = np.cumsum([self.first, *(len(each.names) for each in self.variances)])
        return namespace(x).split(x, ends, axis=-1)[:-1]

    @property
    def _nan_if_unseen(self) -> np.ndarray:
        return np.where(np.isin(self.names, self.correlation.unseen), np.nan, 1)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """The derivatives of the `values`."""
        t, *others = self._split(x)
        parts = [variance.slopes(own) for variance, own in zip(self.variances, others, strict=True)]
        return block_diagonal(self.correlation.slopes(t, self._shared_rows), *parts) * self._nan_if_unseen[:, None]

    def at(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `values`."""
        from scipy.optimize import least_squares

        is_seen = np.isfinite(self._nan_if_unseen)
        if not is_seen.any():
            return self.start
        wanted, slopes = values[is_seen], np.linalg.norm(self.jacobian(self.start)[is_seen], axis=1)
        with np.errstate(all="ignore"):
            found = least_squares(
                lambda x: (self.values(x)[is_seen] - np.nan_to_num(wanted)) / slopes,
                self.start,
                lambda x: self.jacobian(x)[is_seen] / slopes[:, None],
                xtol=_ROUNDING,
                ftol=None,
                gtol=None,
            )
        if not (np.isfinite(wanted).all() and np.abs(found.fun).max() < _REACHED):
            raise LmxError(f"The errors cannot have these values of {listing(self.names)} together.")
        return found.x

    @property
    def _shared_rows(self) -> int:
        """The rows, padded to a size that similar models share."""
        rows = len(self.log_sd)
        return bucket(rows, 256, steps=1 if rows < _SMALL_MODEL_ROWS and self.request.v is None else 8)

    @property
    def start(self) -> np.ndarray:
        """Where a search begins: at the correlation's own guess, with equal variances."""
        return np.append(self.correlation.start, np.zeros(self.log_sd.shape[1]))

    def rough_inverse_hessian(self, x: np.ndarray) -> np.ndarray:
        curvature, first = np.diag(padded(self.correlation.curvature, [len(x)])), self.first
        centred = self.log_sd - self.log_sd.mean(0)
        curvature[first:, first:] = 4 * centred.T @ centred + np.eye(centred.shape[1])
        return np.linalg.inv(curvature)

    @property
    def has_many_optima(self) -> bool:
        return bool(self.further_starts(self.start))

    def further_starts(self, x: np.ndarray) -> list[np.ndarray]:
        return [np.append(t, x[self.first :]) for t in self.correlation.further_starts(x[: self.first])]

    def variance_parameters(self, values: np.ndarray) -> np.ndarray:
        """Those of the variance functions, from reported values `[b, v]` that end with theirs."""
        ends = np.cumsum([values.shape[1] - self.log_sd.shape[1], *(len(each.names) for each in self.variances)])
        pairs = zip(self.variances, np.split(values, ends, axis=1)[1:-1], strict=True)
        return np.hstack([values[:, :0], *(variance.parameters(own) for variance, own in pairs)])

    def relative_sd(self, x: np.ndarray) -> np.ndarray:
        """What the variance functions make of each row."""
        return np.exp(self.log_sd @ x[self.first :])

    def new_log_sd(self, table: Table, new: NewRows) -> np.ndarray:
        """The columns that the variance functions' parameters multiply, for new rows; NaN where missing."""
        blocks = [np.zeros((len(new.x), 0))]
        for variance in self.variances:
            column = table[variance.column][new.complete]
            known = ~pd.isna(column)
            blocks.append(np.full((len(column), len(variance.names)), np.nan))
            blocks[-1][known] = variance.log_sd(column[known])
        return np.hstack(blocks)

    def closing_up(self, is_kept: np.ndarray) -> np.ndarray | None:
        """If the rows have no times, the order `[b, n]` that moves those kept to the front of their groups."""
        groups = self.correlation.groups
        if groups is None or getattr(self.request.correlation, "time", True) is not None:
            return None
        order = np.empty(is_kept.shape, np.int32)
        order[:, np.argsort(groups, kind="stable")] = np.argsort(2 * groups + ~is_kept, axis=1, kind="stable")
        return order

    def with_kernel(self, kernel: Correlation) -> "ErrorModel":
        """As a variant's kernel reports its parameter."""
        return replace(self, correlation=replace(self.correlation, kernel=kernel))

    def task(self, design: GlsDesign) -> Task:
        """The criterion on a design."""
        work = 3.0 * design.fixed.size + self.correlation.work(len(design.fixed))
        return Task(gls_criterion, design, self, len(self.log_sd), work, work + 7.0 * design.fixed.size)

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
        rows, width = self._shared_rows, bucket(width, 4, steps=2)
        y, units = to_unit_size(y[:, None], fixed)
        units = units._replace(origin=padded(units.origin, (width, 1)))
        return Lane(self.kernel_design(fixed, reml, rows, width, kept), padded(y, (rows, 1)), units)

    def within(self, other: "ErrorModel | None") -> bool:
        """Whether this is a special case of the other's covariance; None stands for σ²I."""
        if other is None:
            return self.correlation.lineage.kind == "none" and not self.variances
        span = np.column_stack([np.ones(len(other.log_sd)), other.log_sd])
        rest = self.log_sd - span @ np.linalg.lstsq(span, self.log_sd)[0]
        return self.correlation.within(other.correlation) and np.allclose(rest, 0)
