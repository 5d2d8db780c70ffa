"""Formats that state their columns' types: Parquet, and the files of SPSS, Stata and SAS."""

import re
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import LmxError, listing, warn
from ..formula._arrow import is_unordered_in_polars
from ..runtime._memory import require_memory
from ._grid import extra_library, option

# How each format begins, and its name and pyreadstat's reader.
_STATISTICAL = {
    rb"\$FL[23]@": ("an SPSS file", "read_sav"),
    rb"(?s).{40}ASCII SPSS PORT FILE": ("an SPSS portable file", "read_por"),
    rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00": ("a Stata file", "read_dta"),
    rb"\x00{12}\xc2\xea\x81\x60": ("a SAS file", "read_sas7bdat"),
    rb"HEADER RECORD\*{7}LIB": ("a SAS transport file", "read_xport"),
}
_DOUBLES_PER_CELL = 6.0
_SECONDS_IN_A_DAY = 86_400


def is_parquet(start: bytes) -> bool:
    """Whether a file that begins so is Parquet."""
    return start.startswith(b"PAR1") and b"\x15" in start[4:8]


def read_parquet(path: Path) -> pd.DataFrame:
    """The table as stored."""
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise LmxError("Parquet needs pyarrow: pip install pyarrow") from None
    try:
        file = parquet.ParquetFile(path)
        require_memory(
            3.0 * file.metadata.num_rows * file.metadata.num_columns, "the table", "Save fewer rows or columns."
        )
        return _from_arrow(file.read())
    except ArrowException as error:
        raise LmxError(f"it is a damaged Parquet file ({error}).") from None


def _from_arrow(table: Any) -> pd.DataFrame:
    """pandas' own conversion, but for what that loses: large whole numbers, an order of levels, and a named index."""
    frame = table.to_pandas(integer_object_nulls=True)
    if named := [level for level, name in enumerate(frame.index.names) if name is not None and name not in frame]:
        frame = frame.reset_index(named).set_axis(frame.index.set_names([None] * frame.index.nlevels))
    for position, (name, column) in enumerate(frame.items()):
        if is_unordered_in_polars(table.schema, name):
            frame.isetitem(position, column.cat.reorder_categories(sorted(column.cat.categories)))
        elif column.dtype == object and pd.api.types.infer_dtype(column) == "integer":
            is_exact = column.dropna().abs().max() <= 2**53
            frame.isetitem(position, column.astype(float) if is_exact else pd.array(column.tolist()))
    return frame


def statistical_format(start: bytes) -> tuple[str, str] | None:
    """The name and reader of the SPSS, Stata or SAS format that begins so."""
    return next((found for pattern, found in _STATISTICAL.items() if re.match(pattern, start)), None)


def read_statistical(source: Any, path: Path, kind: tuple[str, str], encoding: str | None) -> pd.DataFrame:
    """The table in `source`, an open file. Declared missing values become NaN, and value labels are levels."""
    name, reader = kind
    pyreadstat = extra_library("pyreadstat", name)
    read, options = getattr(pyreadstat, reader), {} if encoding is None else {"encoding": encoding}
    try:
        _, details = read(source, metadataonly=True, **options)
        cells = (details.number_rows or 0) * details.number_columns
        require_memory(_DOUBLES_PER_CELL * cells, "the table", "Save fewer rows or columns.")
        source.seek(0)
        frame, details = read(source, **options)
        labels = details.variable_value_labels
        if clocks := [name for name, column in frame.items() if pd.api.types.infer_dtype(column) == "time"]:
            source.seek(0)
            counts, _ = read(source, usecols=clocks, disable_datetime_conversion=True, **options)
            frame = frame.assign(**({} if reader == "read_dta" else _durations(counts)))
        if reader == "read_sas7bdat":
            labels = _labels_from_catalogue(pyreadstat, path, details.variable_to_label)
    except LmxError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise LmxError(f"it is {name}, but is damaged or in another encoding ({error}).") from None
    return pd.DataFrame({name: in_plain_types(column, labels.get(name, {})) for name, column in frame.items()})


def _durations(seconds: pd.DataFrame) -> dict[str, pd.Series]:
    """The columns that are no times of day, and that the library would wrap round at midnight."""
    is_beyond = ((seconds < 0) | (seconds >= _SECONDS_IN_A_DAY)).any()
    return {name: pd.to_timedelta(seconds[name], unit="s") for name in seconds.columns[is_beyond]}


def _labels_from_catalogue(pyreadstat: Any, path: Path, formats: Mapping[str, str]) -> dict[str, Any]:
    """SAS keeps value labels in a file of their own, beside the data."""
    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            known = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
            return {column: known[name] for column, name in formats.items() if name in known}
    return {}


def in_plain_types(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """In the types that the reader of text gives."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        column = pd.Series(
            column.astype(object).where(column.fillna("") != "", None).tolist(), column.index, name=column.name
        )
    elif kind in ("date", "datetime"):
        column = pd.to_datetime(column)
    elif kind == "integer" and column.hasnans and (column.abs() > 2**53).any():
        pass  # identifiers, which doubles would merge
    elif kind in ("integer", "floating", "mixed-integer-float", "integer-na", "empty"):
        column = column.astype("int64" if kind == "integer" and not column.hasnans else float)
    return _with_levels(column, labels) if labels else column


def _with_levels(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """A column whose values all have labels is a factor, in the order of its codes."""
    codes = sorted(column.dropna().unique())
    labelled = [code for code in codes if code in labels]
    if not labelled:
        return column
    if len(labelled) < len(codes):
        shown = listing((f"{code} = {labels[code]!r}" for code in labelled), 3)
        warn(
            f"Column '{column.name}' has labels for only some values ({shown}), and keeps its values. If one marks "
            f"a missing value, pass {option('na', str(labelled[-1]).removesuffix('.0'))}."
        )
        return column
    uses = Counter(labels[code] for code in codes)
    levels = [labels[c] if uses[labels[c]] == 1 else f"{labels[c]} ({str(c).removesuffix('.0')})" for c in codes]
    return pd.Series(pd.Categorical(column, codes).rename_categories(levels), column.index, name=column.name)
