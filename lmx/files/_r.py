"""R's .rds and .RData files."""

import functools
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, suggestion
from ..runtime._memory import require_memory
from ._grid import extra_library, option
from ._typed import in_plain_types

_R_OBJECT = re.compile(rb"X\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d{6}\r?\n\d{6}\r?\n")
_R_WORKSPACE = re.compile(rb"RD[XAB][23]\r?\n[XAB]\r?\n")


def is_from_r(start: bytes) -> bool:
    """Whether unpacked contents that begin so are an .rds or .RData file."""
    return bool(_R_OBJECT.match(start) or _R_WORKSPACE.match(start))


def read_r(raw: bytes, wanted: str | int | None) -> pd.DataFrame:
    """The data frame in R's serialisation. Of several, `wanted` names one."""
    rdata = extra_library("rdata", "an R file")
    require_memory(len(raw), "the file", "Save fewer rows or columns.")
    classes = {**rdata.conversion.DEFAULT_CLASS_MAP, "Date": _dates, "POSIXct": _moments, "haven_labelled": _labelled}
    classes |= {"factor": _factor, "ordered": functools.partial(_factor, ordered=True)}
    classes |= {"integer64": _long_integers, "data.frame": functools.partial(_data_frame, classes["data.frame"])}
    try:
        with warnings.catch_warnings():
            # Classes that it does not know, such as a tibble's, fall back to plain ones.
            warnings.filterwarnings("ignore", module="rdata")
            warnings.filterwarnings("ignore", "Missing constructor|Unknown encoding|Unknown file type")
            parsed = rdata.parser.parse_data(raw, extension=".rda" if _R_WORKSPACE.match(raw) else ".rds")
            _spell_out_text_labels(parsed.object, set())
            contents = rdata.conversion.convert(parsed, constructor_dict=classes)
    except Exception as error:  # a damaged file can fail anywhere in the library
        raise LmxError(f"it is an R file, but is damaged or holds more than tables ({error}).") from None
    frame = _choose_frame(contents, wanted)
    frame.columns = [str(name) for name in frame.columns]
    if frame.index.tolist() == list(range(1, len(frame) + 1)):
        frame = frame.reset_index(drop=True)
    return frame.apply(in_plain_types, labels={})


def _spell_out_text_labels(node: Any, seen: set[int]) -> None:
    """The library drops the names of a vector of text. So those of haven's labels are appended to their codes."""
    if not hasattr(node, "info") or id(node) in seen:
        return
    seen.add(id(node))
    if _tag_of(node) == b"labels" and (codes := node.value[0]).info.type.name == "STR":
        is_named = codes.attributes is not None and _tag_of(codes.attributes) == b"names"
        codes.value = [*codes.value, *(codes.attributes.value[0] if is_named else codes).value]
        codes.attributes = None
    is_container = node.info.type.name in ("VEC", "LIST")
    for inner in (node.attributes, *(node.value if is_container else ())):
        _spell_out_text_labels(inner, seen)


def _tag_of(node: Any) -> bytes | None:
    symbol = node.tag and (node.tag.referenced_object or node.tag)
    return symbol and symbol.value.value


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


def _data_frame(construct: Any, columns: Mapping[str, Any], attributes: Mapping[str, Any]) -> pd.DataFrame:
    """A matrix among the columns, as `scale` makes, becomes a column for each of its own."""
    flat = {}
    for name, column in columns.items():
        if np.ndim(column) != 2:
            flat[name] = column
        elif column.shape[1] == 1:
            flat[name] = np.asanyarray(column)[:, 0]
        else:
            has_names = hasattr(column, "coords") and column.dims[1] in column.coords
            suffixes = column[column.dims[1]].values if has_names else range(1, column.shape[1] + 1)
            flat |= {f"{name}.{suffix}": own for suffix, own in zip(suffixes, np.asanyarray(column).T, strict=True)}
    return construct(flat, attributes)


def _long_integers(values: Any, attributes: Mapping[str, Any]) -> Any:
    """The package bit64 keeps them in the bits of doubles, with the least of all for a missing value."""
    integers = np.asarray(values, float).view(np.int64)
    return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)


def _factor(codes: Any, attributes: Any, ordered: bool = False) -> pd.Categorical:
    """Some writers mark a missing value with the code 0, which the library would read as the last level."""
    levels = pd.Index(list(attributes["levels"]))
    positions = np.maximum(np.ma.filled(codes, 0), 0) - 1
    known = np.append(np.where(levels.isna(), -1, np.cumsum(levels.notna()) - 1), -1)
    return pd.Categorical.from_codes(known[positions], levels.dropna(), ordered)


def _dates(values: Any, attributes: Mapping[str, Any]) -> Any:
    return pd.to_datetime(pd.Series(values, dtype=float), unit="D").array


def _moments(values: Any, attributes: Mapping[str, Any]) -> Any:
    """Without a zone of their own, R shows them in that of whoever reads them, and these stay in UTC."""
    times, zone = pd.to_datetime(pd.Series(values, dtype=float), unit="s"), attributes.get("tzone", [""])[0]
    return (times if zone in ("", "UTC", "GMT") else times.dt.tz_localize("UTC").dt.tz_convert(str(zone))).array


def _labelled(values: Any, attributes: Mapping[str, Any]) -> Any:
    """A column that R's haven read from another program keeps its labels as a named vector."""
    column, named = pd.Series(values, name=attributes.get("label", ["labelled"])[0]), attributes.get("labels")
    for code in attributes.get("na_values", ()):
        column = column.mask(column == code)
    if "na_range" in attributes:
        column = column.mask(column.between(*attributes["na_range"]))
    if named is None:
        return column.array
    if hasattr(named, "dims"):
        labels = dict(zip(named.values.tolist(), map(str, named[named.dims[0]].values), strict=True))
    else:
        labels = dict(zip(*np.reshape(named, (2, -1)).tolist(), strict=True))
    return in_plain_types(column, labels).array
