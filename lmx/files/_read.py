"""Read a table from a file."""

import gzip
import os
import zlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_choice, check_count, suggestion, warn
from ..runtime._sizes import require_memory
from ._columns import RawColumn, point_out_labels
from ._grid import MAX_BYTES, require_size
from ._header import Body, find_body
from ._text import decode, split
from ._workbook import read_sheet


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
    """Read CSV, TSV, text in columns (gzipped or not), an .xlsx workbook or Parquet, known by its contents.

    What the file does not settle, a message asks for: the separator `sep`; the `decimal` mark; the
    `encoding`; the line of the `header` (0 for none); the count of `footer` rows; lines to `skip`; the
    `sheet`; further spellings of a gap, `na`; and columns to keep as `text`.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    if not isinstance(path, str | os.PathLike):
        raise LmxError(f"path must be a file's path, not {type(path).__name__}.")
    header = None if header is None else check_count("header", header, least=0)
    skipped = [check_count("skip", line) for line in np.ravel(skip).tolist()]
    gaps, labels = ([str(item) for item in np.ravel(np.array(given, object))] for given in (na, text))
    try:
        raw = _contents(Path(path).expanduser())
        if raw is None:
            return _parquet(Path(path).expanduser(), gaps, labels)
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise LmxError("it is an old .xls workbook, or one with a password. Save it as .xlsx or CSV.")
        grid = read_sheet(raw, sheet) if raw.startswith(b"PK\x03\x04") else split(decode(raw, encoding), sep)
        return _frame(find_body(grid, header, footer, skipped), grid.separator, decimal, gaps, labels)
    except (LmxError, OSError, EOFError, zlib.error) as error:
        raise LmxError(f"Cannot read {os.fspath(path)}: {getattr(error, 'strerror', None) or error}") from None


def _contents(path: Path) -> bytes | None:
    """The bytes, unpacked; None for Parquet, which is not read whole."""
    with path.open("rb") as file:
        start = file.peek(4)[:4]
        if start == b"PAR1" and b"\x15" in file.peek(8)[4:8]:
            return None
        require_size(os.fstat(file.fileno()).st_size, MAX_BYTES)
        raw = (gzip.GzipFile(fileobj=file) if start[:2] == b"\x1f\x8b" else file).read(MAX_BYTES + 1)
    require_size(len(raw), MAX_BYTES)
    return raw


def _require_columns(wanted: list[str], names: list[str]) -> None:
    for name in wanted:
        if name not in names:
            raise LmxError(f"text names '{name}', which is not a column. {suggestion(name, names)}")


def _frame(body: Body, separator: str | None, decimal: str | None, na: list[str], text: list[str]) -> pd.DataFrame:
    _require_columns(text, body.names)
    columns = [
        RawColumn(name, cells, body.lines, na, name in text)
        for name, cells in zip(body.names, body.columns, strict=True)
    ]
    columns = [column for column in columns if column.name or any(cell != "" for cell in column.cells)]
    marks, values = set().union(*(column.marks() for column in columns)), []
    for column in columns:
        shown = column.marks() or marks
        # A lone 1.234 is a decimal, except where semicolons suggest a European file. A lone 1,234 could be either.
        usual = separator != ";" and not any("," in cell for cell in column.cells if isinstance(cell, str))
        values.append(column.values(decimal or (min(shown) if len(shown) == 1 else "." if usual else None)))
    frame = pd.DataFrame(dict(enumerate(values)))
    frame.columns = [column.name or f"V{position + 1}" for position, column in enumerate(columns)]
    if not columns:
        raise LmxError("it has no columns.")
    if (
        len(columns) > 1
        and columns[0].name in ("", "Unnamed: 0")
        and (first := frame.iloc[:, 0]).is_unique
        and first.notna().all()
    ):
        counting = first.tolist() in (list(range(len(first))), list(range(1, len(first) + 1)))
        frame = frame.iloc[:, 1:] if counting else frame.iloc[:, 1:].set_axis(first.rename(None))
    if not frame.columns.is_unique:
        warn(
            f"More than one column is named '{frame.columns[frame.columns.duplicated()][0]}', so no formula can use it."
        )
    return frame


def _parquet(path: Path, na: list[str], text: list[str]) -> pd.DataFrame:
    try:
        from pyarrow import ArrowException, parquet
    except ImportError:
        raise LmxError("Parquet needs pyarrow: pip install pyarrow") from None
    try:
        file = parquet.ParquetFile(path)
        require_memory(
            3.0 * file.metadata.num_rows * file.metadata.num_columns, "the table", "Save fewer rows or columns."
        )
        frame = file.read().to_pandas()
    except ArrowException as error:
        raise LmxError(f"it is a damaged Parquet file ({error}).") from None
    _require_columns(text, list(frame.columns))
    for name, column in frame.items():
        if pd.api.types.infer_dtype(column) != "string":
            frame[name] = column.mask(column.astype(str).str.removesuffix(".0").isin(na)) if na else column
            continue
        raw = RawColumn(str(name), column.fillna("").tolist(), range(1, len(column) + 1), na, name in text)
        # Its types are stated, so text stays text, unless it is numbers with a stray word or a mark for gaps.
        if raw.numeric and (raw.words.any() or column.isin(na).any()):
            frame[name] = raw.values(".")
        else:
            frame[name] = column.mask(column.isin(na))
            point_out_labels(str(name), frame[name].dropna())
    return frame
