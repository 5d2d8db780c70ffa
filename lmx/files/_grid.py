"""A file as rows of cells, before anything is known of its header or its types."""

from typing import Any, NamedTuple

from .._errors import LmxError

MAX_BYTES = 256 * 2**20
MAX_WORKBOOK_BYTES = 128 * 2**20  # unpacked: a workbook takes far more memory than its text


class Grid(NamedTuple):
    """`lines` numbers each row as an editor or spreadsheet would. `separator` is None for a workbook."""

    rows: list[list[Any]]
    lines: list[int]
    separator: str | None


def option(name: str, value: object) -> str:
    """How to settle something, from Python and from the command line."""
    joint = "=" if str(value).startswith("-") else " "  # or the shell's word would be taken for a flag
    return f"{name}={value!r} (--{name}{joint}{value!r})"


def require_size(size: int, limit: int) -> None:
    """Refuse a file too large to read whole."""
    if size > limit:
        raise LmxError(f"it holds over {limit // 2**20} MiB, the limit for its format. Save it as Parquet.")
