"""Formats that state their columns' types: Parquet, and the files of SPSS, Stata, SAS and R."""

import functools
import re
import warnings
from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, suggestion, warn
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
_R_OBJECT = re.compile(rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n")
_R_WORKSPACE = re.compile(rb"RD[XAB][23]\r?\n[XAB]\r?\n")
_DOUBLES_PER_CELL = 6.0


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
        return file.read().to_pandas()
    except ArrowException as error:
        raise LmxError(f"it is a damaged Parquet file ({error}).") from None


def statistical_format(start: bytes) -> tuple[str, str] | None:
    """The name and reader of the SPSS, Stata or SAS format that begins so."""
    return next((found for pattern, found in _STATISTICAL.items() if re.match(pattern, start)), None)


def read_statistical(source: Any, path: Path, kind: tuple[str, str], encoding: str | None) -> pd.DataFrame:
    """The table in `source`, an open file. Declared missing values are gaps, and value labels are levels."""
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
        if reader == "read_sas7bdat":
            labels = _labels_from_catalogue(pyreadstat, path, details.variable_to_label)
    except LmxError:
        raise
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise LmxError(f"it is {name}, but is damaged or in another encoding ({error}).") from None
    return pd.DataFrame({name: _plain(column, labels.get(name, {})) for name, column in frame.items()})


def _labels_from_catalogue(pyreadstat: Any, path: Path, formats: Mapping[str, str]) -> dict[str, Any]:
    """SAS keeps value labels in a file of their own, beside the data."""
    for catalogue in (path.with_suffix(".sas7bcat"), path.with_name("formats.sas7bcat")):
        if catalogue.is_file():
            known = pyreadstat.read_sas7bcat(str(catalogue))[1].value_labels
            return {column: known[name] for column, name in formats.items() if name in known}
    return {}


def _plain(column: pd.Series, labels: Mapping[Any, str]) -> pd.Series:
    """In the types that the reader of text gives."""
    kind = pd.api.types.infer_dtype(column)
    if kind == "string":
        column = pd.Series(
            column.astype(object).where(column.fillna("") != "", None).tolist(), column.index, name=column.name
        )
    elif kind in ("date", "datetime"):
        column = pd.to_datetime(column)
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
            f"a gap, pass {option('na', str(labelled[-1]).removesuffix('.0'))}."
        )
        return column
    uses = Counter(labels[code] for code in codes)
    levels = [labels[c] if uses[labels[c]] == 1 else f"{labels[c]} ({str(c).removesuffix('.0')})" for c in codes]
    return pd.Series(pd.Categorical(column, codes).rename_categories(levels), column.index, name=column.name)


def is_from_r(start: bytes) -> bool:
    """Whether unpacked contents that begin so are an .rds or .RData file."""
    return bool(_R_OBJECT.match(start) or _R_WORKSPACE.match(start))


def read_r(raw: bytes, wanted: str | int | None) -> pd.DataFrame:
    """The data frame in R's serialisation. Of several, `wanted` names one."""
    rdata = extra_library("rdata", "an R file")
    require_memory(len(raw), "the file", "Save fewer rows or columns.")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates, "POSIXct": _moments, "haven_labelled": _labelled}
    classes |= {"factor": _factor, "ordered": functools.partial(_factor, ordered=True)}
    try:
        with warnings.catch_warnings():
            # Classes that it does not know, such as a tibble's, fall back to plain ones.
            warnings.filterwarnings("ignore", module="rdata")
            warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding|Unknown file type")
            parsed = rdata.parser.parse_data(raw, extension=".rda" if _R_WORKSPACE.match(raw) else ".rds")
            contents = rdata.conversion.convert(parsed, constructor_dict=classes)
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise LmxError(f"it is an R file, but is damaged or holds more than tables ({error}).") from None
    frame = _choose_frame(contents, wanted)
    frame.columns = [str(name) for name in frame.columns]
    if frame.index.tolist() == list(range(1, len(frame) + 1)):
        frame = frame.reset_index(drop=True)
    return frame.apply(_plain, labels={})


def _choose_frame(contents: Any, wanted: str | int | None) -> pd.DataFrame:
    objects = contents if isinstance(contents, dict) else {"": contents}
    frames = {str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)}
    if not frames:
        raise LmxError("it is an R file, but holds no data frame.")
    if wanted is not None and wanted not in frames:
        raise LmxError(f"it has no data frame {wanted!r}. {suggestion(wanted, filter(None, frames))}")
    if wanted is None and len(frames) > 1:
        raise LmxError(f"it has the data frames {listing(frames)}. Choose one, as in {option('sheet', min(frames))}.")
    return next(iter(frames.values())) if wanted is None else frames[str(wanted)]


def _factor(codes: Any, attributes: Any, ordered: bool = False) -> pd.Categorical:
    """Some writers mark a gap with the code 0, which the library would read as the last level."""
    levels = pd.Index(list(attributes["levels"]))
    positions = np.maximum(np.ma.filled(codes, 0), 0) - 1
    known = np.append(np.where(levels.isna(), -1, np.cumsum(levels.notna()) - 1), -1)
    return pd.Categorical.from_codes(known[positions], levels.dropna(), ordered)


def _dates(values: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(pd.Series(values, dtype=float), unit="D").array


def _moments(values: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(pd.Series(values, dtype=float), unit="s").array


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """A column that R's haven read from another program keeps its labels as a named vector."""
    column, named = pd.Series(values, name=attributes.get("label", ["labelled"])[0]), attributes.get("labels")
    for code in attributes.get("na_values", ()):
        column = column.mask(column == code)
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    if named is None:
        return column.array
    return _plain(column, dict(zip(named.values.tolist(), map(str, named[named.dims[0]].values), strict=True))).array
