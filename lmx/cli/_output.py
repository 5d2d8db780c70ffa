"""Write results to a file, whole or not at all."""

import csv
import io
import json
import os
import re
from argparse import Namespace
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import LmxError, listing
from ..storage._whole import whole_file
from ._figures import FORMATS

# Where `;` or a tab parts cells, quotation marks that a comma went before protect nothing.
_FORMULA_AFTER_A_SEPARATOR = re.compile(r'([;\t\r\n])(?=[\s"]*[-=+@])')
_DESTINATIONS = {"checkpoint": (), "save": (), "output": (".csv", ".json"), "plot": FORMATS}
Tables = Mapping[str, pd.DataFrame]


def check_destinations(options: Namespace) -> None:
    """Refuse a bad one before the work, not after it."""
    inputs = [path for name in ("data", "responses", "saved") if (path := getattr(options, name, None))]
    taken = dict.fromkeys(inputs, "the data")
    for name, suffixes in _DESTINATIONS.items():
        if (path := getattr(options, name, None)) is None:
            continue
        target = Path(path).resolve()  # a link is followed, as it is when the file is written
        if suffixes and Path(path).suffix.lower() not in suffixes:
            raise LmxError(f"--{name} needs a file that ends in one of {listing(suffixes)}, not '{path}'.")
        if target.is_dir() or not target.parent.is_dir() or not os.access(target.parent, os.W_OK):
            raise LmxError(f"--{name} cannot write '{path}': it is a folder, or its folder is missing or read-only.")
        for other, contents in taken.items():
            if _is_same_file(target, Path(other), is_input=other in inputs):
                raise LmxError(f"--{name} would overwrite {contents} in '{other}'. Choose another file.")
        taken[path] = f"what --{name} keeps"


def _is_same_file(target: Path, other: Path, is_input: bool) -> bool:
    if target.exists() and other.exists():
        return target.samefile(other)
    return not is_input and target == other.resolve()


def write_whole(path: str, contents: bytes) -> None:
    """A failure leaves any earlier file as it was."""
    with whole_file(path) as file:
        file.write(contents)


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
