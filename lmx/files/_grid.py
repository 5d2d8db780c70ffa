"""A file as rows of cells, before anything is known of its header or its types."""

import importlib
from typing import Any, NamedTuple

from .._errors import LmxError
from ..runtime._memory import require_memory

MAX_WORKBOOK_BYTES = 128 * 2**20  # unpacked: a workbook takes far more memory than its text
_DOUBLES_PER_CELL = 14  # a Python string, its places in a row and a column, and its readings
_BYTES_PER_CHARACTER = 4  # the file, its text, a copy with plain line endings, and the cells


class Quoted(str):
    """A cell that its file marks as text: by quotation marks, or by its type in a workbook."""

    __slots__ = ()


class CellGrid(NamedTuple):
    """`lines` numbers each row as an editor or spreadsheet would. `separator` is None for a workbook."""

    rows: list[list[Any]]
    lines: list[int]
    separator: str | None
    spanning: frozenset[int] = frozenset()  # the lines with a cell merged across columns


def option(name: str, value: object) -> str:
    """How to settle something, from Python and from the command line."""
    joint = "=" if str(value).startswith("-") else " "  # or the shell's word would be taken for a flag
    flags = " ".join(f"--{name}{joint}{item!r}" for item in (value if isinstance(value, list) else [value]))
    return f"{name}={value!r} ({flags})"


def require_size(size: int, limit: int) -> None:
    """Refuse a file too large to read whole."""
    if size > limit:
        raise LmxError(f"it holds over {limit // 2**20} MiB, the limit for its format. Save it as Parquet.")


def require_cells(cells: int, characters: int) -> None:
    """Refuse a table whose cells would not fit in memory while they are read."""
    require_memory(
        _DOUBLES_PER_CELL * cells + _BYTES_PER_CHARACTER * characters / 8, "the table", "Save it as Parquet."
    )


def extra_library(name: str, kind: str) -> Any:
    """The library that reads this kind of file."""
    try:
        return importlib.import_module(name)
    except ImportError:
        raise LmxError(f"it is {kind}, which needs the extra lmx[formats], or: pip install {name}") from None
