"""The predictors of a path, from a formula or from arrays."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ..._errors import LmxError, suggestion
from ...formula._binomial import two_outcomes
from ...formula._build import build_design, checked_weights
from ...formula._design import Design, NewRows
from ...formula._encoder import require_finite
from ...formula._evaluate import Functions
from ...formula._subset import chosen_rows
from ...formula._syntax import label
from ...formula._table import Table, as_numbers, level_codes
from ..families._exponential import ExponentialFamily
from ..families._response import require_possible
from ..linear._lm import refuse_random_terms


@dataclass(frozen=True, eq=False)
class Predictors:
    """The fitted rows. `x` has no column for the intercept."""

    x: np.ndarray
    y: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    names: list[str]
    table: Table  # all rows of the input
    rows: np.ndarray
    design: Design | None
    has_names: bool = True  # whether a matrix's columns came with names, by which those of new rows are found

    @classmethod
    def of_design(cls, design: Design) -> "Predictors":
        """Its first column must be the intercept."""
        x, names = design.x[:, 1:], design.fixed.names[1:]
        return cls(x, design.y, design.offset, design.weights, names, design.table, design.rows, design)

    @property
    def n(self) -> int:
        """The count of fitted rows."""
        return len(self.rows)

    @property
    def index(self) -> pd.Index:
        """The labels of the fitted rows."""
        return self.table.index[self.rows]

    @property
    def text(self) -> str:
        """The formula, or a stand-in."""
        return self.design.text if self.design else "y ~ X"

    @property
    def terms(self) -> dict[str, np.ndarray]:
        """The columns of each of a formula's terms."""
        slices = self.design.fixed.slices if self.design else {}
        return {name: np.arange(own.start - 1, own.stop - 1) for name, own in slices.items()}

    def columns_named(self, key: Any, argument: str) -> np.ndarray:
        """Those of a term, or a single one."""
        if (key := str(key)) in (terms := self.terms):
            return terms[key]
        if key not in self.names:
            known = suggestion(key, [*self.names, *terms])
            raise LmxError(f"{argument} names '{key}', which is no column or term. {known}")
        return np.array([self.names.index(key)])

    def size_text(self) -> str:
        """The count of rows used, and of those dropped."""
        dropped = len(self.table) - self.n
        rows = f"{self.n:,} ({dropped:,} dropped)" if dropped else f"{self.n:,}"
        return f"Number of obs: {rows}, columns: {len(self.names):,}"

    def column_sds(self) -> np.ndarray:
        """Those of a dense or sparse x, with the divisor n."""
        if not sparse.issparse(self.x):
            return self.x.std(0)
        return np.sqrt(np.maximum((self.x * self.x).mean(0) - self.x.mean(0) ** 2, 0))

    def trained_on(self, train: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`x` and the offset, encoded with only what the `train` rows teach. `x` itself, where that changes nothing."""
        design = self.design and self.design.trained_on(train)
        return (self.x, self.offset) if design is None or design is self.design else (design.x[:, 1:], design.offset)

    def of_response(self, y: np.ndarray) -> "Predictors":
        """For another response, on the rows where that is not missing."""
        kept = ~np.isnan(y)
        design = self.design and replace(
            self.design.resampled(np.flatnonzero(kept), np.zeros(kept.sum(), int)), y=y[kept]
        )
        rows = {name: getattr(self, name)[kept] for name in ("x", "offset", "weights", "rows")}
        return replace(self, y=y[kept], design=design, **rows)

    def encode(self, data: Any) -> NewRows:
        """New rows; by default the fitted ones."""
        if data is None:
            return NewRows(self.index, np.ones(self.n, bool), {}, self.x, self.offset)
        if self.design:
            new = self.design.encode(data)
            return new._replace(x=new.x[:, 1:])
        x, _, table = numeric_matrix(data, self.names if self.has_names else None, may_be_sparse=True)
        if x.shape[1] != len(self.names):
            raise LmxError(f"X has {x.shape[1]} columns, but the fit has {len(self.names)}.")
        lengths = _row_lengths(x)
        complete = ~np.isnan(lengths)
        require_finite(lengths[complete], "X", table.index[complete])
        return NewRows(table.index, complete, {}, x[complete], np.zeros(complete.sum()))


def numeric_matrix(
    data: Any, columns: list[str] | None = None, may_be_sparse: bool = False
) -> tuple[np.ndarray, list[str], Table]:
    """A copy of a matrix, or of a table's columns, with their names and the rows' labels."""
    if sparse.issparse(data) and may_be_sparse and data.ndim == 2:
        return _unnamed(sparse.csr_array(data, dtype=float, copy=True))
    if hasattr(data, "toarray"):
        raise LmxError("X is a sparse matrix. Convert it with X.toarray().")
    if isinstance(data, dict) or hasattr(data, "columns"):
        table = Table(data)
        if isinstance(data, pd.DataFrame) and columns is None and all(dtype.kind == "f" for dtype in data.dtypes):
            return data.to_numpy(float, copy=True, na_value=np.nan), table.names, table
        names = columns or table.names
        return np.reshape([as_numbers(table[name], name) for name in names], (len(names), len(table))).T, names, table
    try:
        x = np.ma.filled(data.astype(float), np.nan) if isinstance(data, np.ma.MaskedArray) else np.array(data, float)
    except (TypeError, ValueError):
        raise LmxError("X must be a matrix of numbers. For factors, use a formula.") from None
    if x.ndim != 2:
        raise LmxError(f"X must be a matrix of rows by columns, not an array of shape {x.shape}.")
    return _unnamed(x)


def _unnamed(x: Any) -> tuple[Any, list[str], Table]:
    return x, [f"x{j + 1}" for j in range(x.shape[1])], Table(pd.DataFrame(index=range(x.shape[0])), labelled=False)


def predictors_of(
    first: Any,
    second: Any,
    weights: Any,
    contrasts: Any,
    functions: Functions | None,
    subset: Any,
    function: str,
    family: ExponentialFamily | None = None,
) -> Predictors:
    """From `(formula, data)` or from `(X, y)`. Only a function that gives a `family` takes a sparse X."""
    has_trials = family is not None and family.has_trials
    if sparse.issparse(first) and family is None:
        raise LmxError(f"{function} does not take a sparse matrix. Convert it with X.toarray(), or use lasso.")
    if isinstance(first, str):
        design = build_design(first, second, weights, contrasts, functions, has_trials=has_trials, subset=subset)
        refuse_random_terms(design, function)
        if not design.formula.fixed.intercept:
            mend = ", and pass intercept=False" if function == "lasso" else ""
            raise LmxError(
                f"{function} always fits a free intercept by formula. Remove the 0 or -1 from '{first}'{mend}."
            )
        result = Predictors.of_design(design)
    elif contrasts is not None or functions is not None:
        raise LmxError("contrasts and functions are for a formula, and X is a matrix of numbers.")
    else:
        result = _from_arrays(first, second, weights, subset, has_trials)
    if not result.names or result.n < 2:
        raise LmxError(
            f"{function} needs a predictor and two complete rows; it has {len(result.names)} and {result.n}."
        )
    if family is not None:
        name, trials = (label(result.design.formula.response), result.design.trials) if result.design else ("y", None)
        require_possible(family, result.y, result.weights if trials is None else trials, result.index, name)
        if not np.ptp(result.y) and result.y[0] in family.limits:
            raise LmxError(f"The response '{name}' is {result.y[0]:g} in every row, so it has one class and no fit.")
    return result


def _row_lengths(x: Any) -> np.ndarray:
    """NaN just where a row has a missing value."""
    with np.errstate(all="ignore"):
        return np.sqrt((x * x).sum(1) if sparse.issparse(x) else np.einsum("ij,ij->i", x, x))


def _from_arrays(first: Any, second: Any, weights: Any, subset: Any, has_trials: bool) -> Predictors:
    x, names, table = numeric_matrix(first, may_be_sparse=True)
    if np.shape(second)[1:] == (1,) and not isinstance(second, pd.DataFrame):
        second = np.ravel(second)
    if not table.labelled and isinstance(second, pd.Series | pd.DataFrame):
        labels = Table(pd.DataFrame(index=second.index))
        weights = labels.aligned(weights, "weights") if isinstance(weights, pd.Series) else weights
        subset = labels.aligned(subset, "subset") if isinstance(subset, pd.Series) else subset
    response = table.aligned(second, "y")
    if has_trials and isinstance(response, pd.Categorical):
        response = np.where(response.isna(), np.nan, level_codes(response, two_outcomes(response, "y")))
    y = as_numbers(response, "y")
    lengths = _row_lengths(x)
    is_usable = ~np.isnan(lengths) & ~np.isnan(y) & chosen_rows(table, subset, {})
    all_weights = np.ones(len(y)) if weights is None else checked_weights(table, weights, is_usable)
    rows = np.flatnonzero(is_usable & (all_weights > 0))
    require_finite(lengths[rows], "X", table.index[rows])
    require_finite(y[rows], "y", table.index[rows])
    x = x if len(rows) == len(y) else x[rows]
    return Predictors(x, y[rows], np.zeros(len(rows)), all_weights[rows], names, table, rows, None, bool(table.names))
