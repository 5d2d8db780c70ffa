"""Write results to a file, whole or not at all."""

import csv
import io
import json
import os
import re
import secrets
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import LmxError, listing

# Where `;` or a tab parts cells, quotation marks that a comma went before protect nothing.
_FORMULA_AFTER_A_SEPARATOR = re.compile(r'([;\t\r\n])(?=[\s"]*[-=+@])')
Tables = Mapping[str, pd.DataFrame]


def check_destination(flag: str, path: str, suffixes: Collection[str], source: str) -> None:
    """Refuse a bad destination before the work, not after it."""
    target = Path(path)
    if target.suffix.lower() not in suffixes:
        raise LmxError(f"{flag} needs a file that ends in one of {listing(suffixes)}, not '{path}'.")
    target = target.resolve()  # a link is followed, as it is when the file is written
    if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
        raise LmxError(f"{flag} cannot write '{path}': it is a folder, or its folder is missing or read-only.")
    if target.exists() and Path(source).exists() and target.samefile(source):
        raise LmxError(f"{flag} would overwrite the data in '{source}'. Choose another file.")


def write_whole(path: str, contents: bytes) -> None:
    """Write beside the destination, then rename: a failure leaves any earlier file as it was."""
    target = Path(path).resolve()
    draft = target.with_name(f".lmx-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise LmxError(f"Cannot write '{path}': {error.strerror}.") from None
    finally:
        draft.unlink(missing_ok=True)


def _records(table: pd.DataFrame) -> list[dict[str, Any]]:
    """A missing value or an infinity, which JSON cannot hold, becomes None."""
    names = [":".join(map(str, name)) if isinstance(name, tuple) else str(name) for name in table.index]
    finite = table.astype(object).where(table.abs() < float("inf"), None)
    return [{"term": name, **row} for name, row in zip(names, finite.to_dict("records"), strict=True)]


def _as_text(label: str) -> str:
    """A spreadsheet runs a cell that starts like a formula, and rewrites one that starts like a number or date."""
    label = _FORMULA_AFTER_A_SEPARATOR.sub(r"\1'", label)
    return label if label[:1].isalpha() else f"'{label}"


def serialise(path: str, formula: str, tables: Tables, notes: list[str]) -> bytes:
    """As JSON, or as one CSV table with a row for each row of each result."""
    if path.lower().endswith(".json"):
        document = {
            "formula": formula,
            "tables": {name: _records(table) for name, table in tables.items()},
            "notes": notes,
        }
        return (json.dumps(document, indent=1, ensure_ascii=False, allow_nan=False) + "\n").encode(errors="replace")
    text = io.StringIO()
    columns = ["table", "term", *dict.fromkeys(name for table in tables.values() for name in table.columns)]
    rows = [{**row, "table": name} for name, table in tables.items() for row in _records(table)]
    for row in [
        dict(zip(columns, columns, strict=True)),
        *rows,
        *({"table": "note", "term": n.strip()} for n in notes),
    ]:
        cells = [_as_text(cell) if isinstance(cell, str) else cell for cell in map(row.get, columns)]
        has_separator = any(isinstance(cell, str) and re.search("[;\t]", cell) for cell in cells)
        csv.writer(text, quoting=csv.QUOTE_NONNUMERIC if has_separator else csv.QUOTE_MINIMAL).writerow(cells)
    return text.getvalue().encode("utf-8-sig", errors="replace")  # Excel needs the mark to see UTF-8
