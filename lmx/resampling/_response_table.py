"""A table of responses, matched to the rows of the data."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, warn
from ..formula._design import Design, complete_rows
from ..formula._table import Table, as_factor, as_numbers


def _labels(column: Any) -> np.ndarray | None:
    """As text, so that 7 finds "7". None for measurements, which identify nothing."""
    is_numeric = isinstance(column, np.ndarray) and column.dtype.kind == "f"
    if is_numeric and np.any(column[np.isfinite(column)] % 1):
        return None
    return np.asarray(as_factor(column, "it").rename_categories(str), object)


def by_shared_columns(responses: Any, data: Table, own: list[str]) -> Any:
    """The responses in the data's order, if columns of both identify the rows; and without those columns.

    `own` names the data's response, of which they may hold a copy.
    """
    names = getattr(responses, "column_names", None) or getattr(responses, "columns", responses)
    if not isinstance(responses, dict) and names is responses:
        return responses
    if not (shared := [str(name) for name in names if str(name) in data and str(name) not in own]):
        return responses
    table = Table(responses)
    keys = {name: (_labels(table[name]), _labels(data[name])) for name in shared}
    keys = {name: pair for name, pair in keys.items() if pair[0] is not None and pair[1] is not None}
    if not keys or len(keys) == len(table.names):
        return responses
    given, wanted = (pd.MultiIndex.from_arrays(side) for side in zip(*keys.values(), strict=True))
    rest = [name for name in table.names if name not in keys]
    values = pd.DataFrame({name: as_numbers(table[name], name) for name in rest}, table.index)
    if given.equals(wanted):
        warn(f"responses shares {listing(keys)} with the data. That labels its rows, and is not fitted.")
        return values.set_axis(data.index)
    if not (given.is_unique and wanted.is_unique and given.isin(wanted).any()):
        raise LmxError(
            f"responses shares {listing(keys)} with the data, but that neither agrees row by row nor identifies the "
            "rows. Add a column that does to both, or leave it out of responses."
        )
    absent, spare = int(np.sum(~wanted.isin(given))), int(np.sum(~given.isin(wanted)))
    message = f"The rows of responses were matched to the data by {listing(keys)}, which is not fitted."
    if absent or spare:
        message += f" {absent:,} of the data have no responses, and {spare:,} of responses are not used."
    warn(message)
    return values.set_axis(given).reindex(wanted).set_axis(data.index)


def response_matrix(design: Design, responses: Any) -> tuple[np.ndarray, pd.Index]:
    """`[fitted rows, responses]`, and the responses' labels."""
    responses = by_shared_columns(responses, design.table, design.reads[design.formula.response])
    is_labelled = isinstance(responses, pd.Series | pd.DataFrame)
    if isinstance(responses, np.ndarray | list | pd.Series) or hasattr(responses, "__array_namespace__"):
        if np.ndim(responses) not in (1, 2):
            raise LmxError("responses must be a table or a matrix, with one response in each column.")
        if isinstance(responses, np.ma.MaskedArray):
            responses = np.ma.filled(responses.astype(float), np.nan)
        responses = pd.DataFrame(responses if is_labelled else np.asarray(responses), copy=False)
    if isinstance(responses, pd.DataFrame) and all(dtype.kind in "fiu" for dtype in responses.dtypes):
        y, labels, index = responses.to_numpy(float, na_value=np.nan), responses.columns, responses.index
    else:
        table = Table(responses)
        columns = [as_numbers(table[name], name) for name in table.names]
        y, labels, index = np.reshape(columns, (len(columns), len(table))).T, pd.Index(table.names), table.index
        is_labelled = table.labelled
    if not y.size or (not is_labelled and len(y) not in (design.n, len(design.table))):
        raise LmxError(f"responses has {len(y)} rows and {y.shape[1]} columns, but the fit has {design.n} rows.")
    rows = design.table.locate_rows(index, design.rows, "responses") if is_labelled else design.rows
    if len(y) == len(design.table) > design.n:
        _point_out_lost_rows(design, y, rows)
    if (is_labelled or len(y) != design.n) and not np.array_equal(rows, np.arange(len(y))):
        y = y[rows]
    # `tests` reads them again, by when the caller may have changed an array of their own.
    return y.copy() if y.base is not None else y, labels


def _point_out_lost_rows(design: Design, y: np.ndarray, rows: np.ndarray) -> None:
    """A row that the fit dropped for a missing value in its own response is lost to all the others."""
    own = design.reads[design.formula.response]
    others = [name for columns in design.reads.values() for name in columns if name not in own]
    is_lost = complete_rows(design.table, others) & ~complete_rows(design.table, own)
    if is_lost.any() and np.isfinite(np.delete(y, rows, axis=0)).any():
        warn(
            f"The fit's own response has missing values in row {listing(design.table.index[is_lost], 5)}, so no "
            "refit uses those rows. Fit a response without missing values first."
        )
