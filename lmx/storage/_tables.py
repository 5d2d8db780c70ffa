"""pandas' and SciPy's containers, each as a tag and a dict of simpler values."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from ._labels import Tag

Fields = dict[str, Any]


def _values_of(holder: pd.Index | pd.Series) -> Any:
    return holder.to_numpy() if isinstance(holder.dtype, np.dtype) else holder.array


def objects(items: list[Any]) -> np.ndarray:
    """An array with one entry for each, even where they are tuples."""
    return np.fromiter(items, object, len(items))


def _typed(fields: Fields) -> Any:
    """A type that this pandas lacks, or that needs pyarrow where there is none, is inferred again."""
    items = objects(fields["items"])
    try:
        return pd.Series(items, dtype=fields["type"]).array
    except (TypeError, ValueError, ImportError, NotImplementedError):
        return pd.Series(items).infer_objects().array


def _index(fields: Fields) -> pd.Index:
    return pd.Index(fields["values"], dtype=fields["values"].dtype, name=fields["name"], tupleize_cols=False)


def _frame_fields(frame: pd.DataFrame) -> Fields:
    is_matrix = frame.shape[1] and all(dtype == np.float64 for dtype in frame.dtypes)
    values = frame.to_numpy() if is_matrix else [_values_of(column) for _, column in frame.items()]
    return {"index": frame.index, "columns": frame.columns, "values": values}


def _frame(fields: Fields) -> pd.DataFrame:
    values = fields["values"]
    if isinstance(values, np.ndarray):
        return pd.DataFrame(values, fields["index"], fields["columns"], copy=False)
    columns = {position: pd.Series(column, dtype=column.dtype) for position, column in enumerate(values)}
    frame = pd.DataFrame(columns, pd.RangeIndex(len(fields["index"])))
    return frame.set_axis(fields["index"]).set_axis(fields["columns"], axis=1)


def _sparse_fields(matrix: Any) -> Fields:
    rows = sparse.csr_array(matrix)
    return {"shape": list(rows.shape), "data": rows.data, "indices": rows.indices, "indptr": rows.indptr}


def _sparse(fields: Fields) -> sparse.csr_array:
    matrix = sparse.csr_array((fields["data"], fields["indices"], fields["indptr"]), tuple(fields["shape"]))
    matrix.check_format()  # SciPy's own loops trust the indices
    return matrix


# A subclass stands before its base.
TABLES = {
    "range": Tag(
        pd.RangeIndex,
        lambda index: {"start": index.start, "stop": index.stop, "step": index.step, "name": index.name},
        lambda fields: pd.RangeIndex(**fields),
    ),
    "multi-index": Tag(
        pd.MultiIndex,
        lambda index: {"levels": list(index.levels), "codes": list(index.codes), "names": list(index.names)},
        lambda fields: pd.MultiIndex(fields["levels"], fields["codes"], names=fields["names"]),
    ),
    "index": Tag(pd.Index, lambda index: {"values": _values_of(index), "name": index.name}, _index),
    "factor": Tag(
        pd.Categorical,
        lambda factor: {"codes": factor.codes, "levels": factor.categories, "ordered": factor.ordered},
        lambda fields: pd.Categorical.from_codes(fields["codes"], fields["levels"], fields["ordered"]),
    ),
    "times": Tag(
        pd.arrays.DatetimeArray,
        lambda times: {"utc": (times.tz_convert(None) if times.tz else times).to_numpy(), "zone": times.tz},
        lambda fields: pd.DatetimeIndex(fields["utc"], tz="UTC").tz_convert(fields["zone"]).array,
    ),
    "typed": Tag(
        pd.api.extensions.ExtensionArray, lambda values: {"items": list(values), "type": str(values.dtype)}, _typed
    ),
    "series": Tag(
        pd.Series,
        lambda series: {"index": series.index, "name": series.name, "values": _values_of(series)},
        lambda fields: pd.Series(fields["values"], fields["index"], fields["values"].dtype, fields["name"]),
    ),
    "table": Tag(pd.DataFrame, _frame_fields, _frame),
    "sparse": Tag(sparse.sparray | sparse.spmatrix, _sparse_fields, _sparse),
}
