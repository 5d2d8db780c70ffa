"""Arrow's columns, where pandas would read them otherwise than the program that made them."""

from typing import Any

import pandas as pd


def is_unordered_in_polars(schema: Any, name: Any) -> bool:
    """Whether a column was polars' Categorical, whose dictionary is in the chance order of first appearance."""
    fields = [schema.field(position) for position in schema.get_all_field_indices(str(name))]
    return len(fields) == 1 and any(key.startswith(b"_PL_CATEGORICAL") for key in fields[0].metadata or ())


def from_arrow(values: Any) -> pd.Series:
    """A column of text, or a dictionary of levels. Only polars numbers unordered levels without a sign."""
    import pyarrow as pa

    kind = values.type
    if not pa.types.is_dictionary(kind) or (pa.types.is_unsigned_integer(kind.index_type) and not kind.ordered):
        return pd.Series(values.to_pylist(), dtype=object)
    chunks = getattr(values, "chunks", [values])
    levels = dict.fromkeys(level for chunk in chunks for level in chunk.dictionary.to_pylist() if level is not None)
    return pd.Series(pd.Categorical(values.to_pylist(), list(levels), kind.ordered))
