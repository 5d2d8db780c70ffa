"""Read a table from a file."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, check_count, listing, suggestion, warn
from . import _typed
from ._bytes import Bytes, empty_pages, plain_utf8
from ._columns import RawColumn, column_values, point_out_labels
from ._delimited import split
from ._footer import point_out_total
from ._grid import CellGrid, require_cells
from ._header import find_body
from ._large import Wishes, read_large
from ._r import is_from_r, read_r
from ._text import decode
from ._workbook import sheet_grid
from ._xls import xls_sheets
from ._xlsx import xlsx_sheets

_PACKINGS: dict[bytes, Any] = {rb"\x1f\x8b": gzip.open, rb"BZh[1-9]1AY&SY": bz2.open, rb"\xfd7zXZ\0": lzma.open}
_WORKBOOKS = {b"PK\x03\x04": xlsx_sheets, b"\xd0\xcf\x11\xe0": xls_sheets}
_LAYOUT_OPTIONS = ("decimal", "header", "footer", "skip")
_LARGE_BYTES = 2**20
_START_BYTES = 256  # enough to tell the formats apart


def read_table(
    path: str | os.PathLike[str],
    *,
    sep: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    header: int | None = None,
    footer: int | None = None,
    skip: Any = (),
    sheet: str | int | None = None,
    na: Any = (),
    text: Any = (),
) -> pd.DataFrame:
    r"""Read delimited text, an Excel workbook, Parquet, or a file of SPSS, Stata, SAS or R.

    The format and the dialect are found from the contents. What the file does not settle, a message asks for.

    Parameters
    ----------
    path : str or Path
        The file, which may be compressed.
    sep : str, optional
        The separator between cells.
    decimal : str, optional
        "." or ",". The decimal mark.
    encoding : str, optional
        Of text that is not Unicode.
    header : int, optional
        The line of the columns' names, from 1; 0 for none.
    footer : int, optional
        How many rows at the end to leave out.
    skip : int or list of int, optional
        Lines to leave out, from 1.
    sheet : str or int, optional
        A workbook's sheet, or an R workspace's data frame.
    na : str or list, optional
        Further spellings of a missing value.
    text : str or list of str, optional
        Columns to keep as text.

    Returns
    -------
    DataFrame
        With numbers as numbers, and missing values as NaN.

    Raises
    ------
    LmxError
        If the file is unreadable, ambiguous or too large for memory. The message names the option that would settle
        it.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "trial.csv")
    ...     _ = path.write_text("dose;gain\n1;2,5\n2;NA\n")
    ...     lmx.read_table(path).to_dict("list")
    {'dose': [1, 2], 'gain': [2.5, nan]}
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if not isinstance(path, str | os.PathLike):
        raise LmxError(f"path must be a file's path, not {type(path).__name__}.")
    header = None if header is None else check_count("header", header, least=0)
    skipped = [check_count("skip", line) for line in np.ravel(skip).tolist()]
    missing, labels = ([str(item) for item in np.ravel(np.array(given, object))] for given in (na, text))
    options = {"sep": sep, "decimal": decimal, "encoding": encoding, "sheet": sheet}
    options |= {"header": header, "footer": footer, "skip": skipped or None}  # type: ignore[dict-item]
    try:
        contents = _contents(Path(path).expanduser(), options)
        if isinstance(contents, pd.DataFrame):
            return _with_options(contents, missing, labels)
        wishes = Wishes(sep, decimal, header, footer, skipped, missing, labels)
        if isinstance(contents, Bytes):
            read = read_large(contents, wishes) or _columns(split(str(contents, "utf-8"), sep), wishes)
            return _frame(*read, wishes)
        return _frame(*_columns(contents, wishes), wishes)
    except (LmxError, OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise LmxError(f"Cannot read {os.fspath(path)}: {getattr(error, 'strerror', None) or error}") from None


def _contents(path: Path, options: Mapping[str, Any]) -> CellGrid | pd.DataFrame | Bytes:
    """The file's cells; its table, where the format states the columns' names and types; or a large one's text."""
    with path.open("rb") as file:
        start = file.peek(_START_BYTES)[:_START_BYTES]
        if _typed.is_parquet(start):
            _point_out_unused(options, (), "Parquet")
            return _typed.read_parquet(path)
        if kind := _typed.statistical_format(start):
            return _statistical(file, kind, path, options)
        raw = _unpacked(file, start)
    start = raw[:_START_BYTES]
    if kind := _typed.statistical_format(start):
        return _statistical(io.BytesIO(raw), kind, path, options)
    if is_from_r(start):
        _point_out_unused(options, ("sheet",), "an R file")
        return read_r(bytes(raw), options["sheet"])
    if sheets := _WORKBOOKS.get(start[:4]):
        _point_out_unused(options, ("sheet", *_LAYOUT_OPTIONS), "a workbook")
        return sheet_grid(sheets(bytes(raw)), options["sheet"])
    _point_out_unused(options, ("sep", "encoding", *_LAYOUT_OPTIONS), "text")
    if len(raw) > _LARGE_BYTES:
        return plain_utf8(raw, options["encoding"])
    return split(decode(bytes(raw), options["encoding"]), options["sep"])


def _statistical(source: Any, kind: tuple[str, str], path: Path, options: Mapping[str, Any]) -> pd.DataFrame:
    _point_out_unused(options, ("encoding",), kind[0])
    return _typed.read_statistical(source, path, kind, options["encoding"])


def _unpacked(file: Any, start: bytes) -> Bytes:
    size = os.fstat(file.fileno()).st_size
    require_cells(0, size)
    unpack = next((opener for pattern, opener in _PACKINGS.items() if re.match(pattern, start)), None)
    if unpack is None and size:
        return _whole(file, size)
    source, pieces, size = unpack(file) if unpack else file, [], 0
    while piece := source.read(_LARGE_BYTES):
        pieces.append(piece)
        require_cells(0, size := size + len(piece))
    return b"".join(pieces)


def _whole(file: Any, size: int) -> Bytes:
    """The file's bytes. Mapping the file itself would crash if it shrank."""
    if size <= _LARGE_BYTES:
        return file.read(size)
    pages = empty_pages(size)
    filled = file.readinto(pages)
    return pages if filled == size else pages[:filled]


def _point_out_unused(options: Mapping[str, Any], used: tuple[str, ...], kind: str) -> None:
    if unused := [name for name, value in options.items() if value is not None and name not in used]:
        warn(f"{listing(unused)} is not used, since the file is {kind}.")


def _require_columns(wanted: list[str], names: list[str]) -> None:
    for name in wanted:
        if name not in names:
            raise LmxError(f"text names '{name}', which is not a column. {suggestion(name, names)}")


def _columns(grid: CellGrid, wishes: Wishes) -> tuple[list[RawColumn], str | None]:
    body = find_body(grid, wishes.header, wishes.footer, wishes.skip)
    pairs = zip(body.names, body.columns, strict=True)
    return [
        RawColumn.of(name, cells, body.lines, wishes.na, name in wishes.text) for name, cells in pairs
    ], grid.separator


def _frame(columns: list[RawColumn], separator: str | None, wishes: Wishes) -> pd.DataFrame:
    _require_columns(wishes.text, [column.name for column in columns])
    columns = [column for column in columns if column.name or any(cell != "" for cell in column.cells)]
    frame = pd.DataFrame(dict(enumerate(column_values(columns, separator, wishes.decimal))), copy=False)
    frame.columns = [column.name or f"V{position + 1}" for position, column in enumerate(columns)]
    if not columns:
        raise LmxError("it has no columns.")
    if (
        len(columns) > 1
        and columns[0].name in ("", "Unnamed: 0")
        and (first := frame.iloc[:, 0]).is_unique
        and first.notna().all()
    ):
        counting = first.iloc[0] in (0, 1) and np.array_equal(first, int(first.iloc[0]) + np.arange(len(first)))
        frame = frame.iloc[:, 1:] if counting else frame.iloc[:, 1:].set_axis(first.rename(None))
    if wishes.footer is None:
        point_out_total(frame)
    if not frame.columns.is_unique:
        warn(
            f"More than one column is named '{frame.columns[frame.columns.duplicated()][0]}', so no formula can use it."
        )
    return frame


def _with_options(frame: pd.DataFrame, na: list[str], text: list[str]) -> pd.DataFrame:
    """A table whose types are stated, with further missing values and labels."""
    _require_columns(text, list(frame.columns))
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) != "string":
            if na or name in text:
                written = column.astype(str).str.removesuffix(".0").where(column.notna())
                frame[name] = (written if name in text else column).mask(written.isin(na))
            continue
        raw = RawColumn.of(str(name), column.fillna("").tolist(), range(1, len(column) + 1), na, name in text)
        # Text stays text, unless it is numbers with a stray word or a mark for missing values.
        if raw.numeric and (raw.words.any() or column.isin(na).any()):
            frame[name] = raw.values(".")
        else:
            frame[name] = column.mask(column.isin(na))
            # Such a format has missing values of its own, so its "NA" is Namibia.
            point_out_labels(str(name), (label for label in frame[name].dropna().unique() if label != "NA"))
    return frame
