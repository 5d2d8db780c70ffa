"""Cut text into rows and cells, and find its separator. Unlike `csv`, this keeps which cells were quoted."""

import functools
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from .._errors import LmxError
from ._grid import CellGrid, Quoted, require_cells

_SEPARATORS = "\t;,| "  # in order of preference; a space stands for any white space
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", r"\s+": " "}
_SAMPLE_CHARACTERS = 2**20
_SAMPLE_ROWS = 200
DOUBLED = '""'  # a quotation mark inside a quoted cell, as RFC 4180 has it
_BACKSLASHED = '\\"'  # and as R's write.table does


class Dialect(NamedTuple):
    """What separates cells, and how a quotation mark is written inside a quoted one."""

    separator: str
    inner_quote: str


@functools.cache
def _cell_pattern(dialect: Dialect) -> re.Pattern[str]:
    """One cell, quoted or plain, and what ends it."""
    inside = '(?:[^"]++|"")*+' if dialect.inner_quote == DOUBLED else r'(?:\\"|[^"])*'
    if dialect.separator == " ":
        return re.compile(rf'[ \t]*+(?:"({inside})"|([^ \t\n]*+))(?:[ \t]*+(\n|\Z)|[ \t])')
    separator = re.escape(dialect.separator)
    return re.compile(rf' *+(?:"({inside})" *+|([^{separator}\n]*+))(?:(\n|\Z)|{separator})')


def _quoted_row(text: str, start: int, dialect: Dialect, strict: bool) -> tuple[list[str], int]:
    """The cells of the row that begins at `start`, and where the next row begins."""
    pattern, row, position = _cell_pattern(dialect), [], start
    while True:
        match = pattern.match(text, position)
        assert match is not None
        quoted, plain, row_end = match.groups()
        if strict and quoted is None and plain.startswith('"'):
            line = text.count("\n", 0, start) + 1
            raise LmxError(f"line {line} has a quotation mark that is not closed properly.")
        row.append(plain if quoted is None else Quoted(quoted.replace(dialect.inner_quote, '"')))
        position = match.end()
        if row_end is not None:
            return row, position


def cut_rows(text: str, dialect: Dialect, strict: bool) -> Iterator[tuple[int, list[str]]]:
    """The rows that hold anything, each with the number of its first line."""
    start, number = 0, 1
    while start < len(text):
        end = text.find("\n", start) + 1 or len(text)
        line = text[start:end].removesuffix("\n")
        if '"' in line:
            row, end = _quoted_row(text, start, dialect, strict)
        elif dialect.separator == " ":
            row = re.split("[ \t]+", line.strip())
        else:
            row = line.split(dialect.separator)
        if any(map(str.strip, row)):
            yield number, row
        number += text.count("\n", start, end)
        start = end


def _fit_of(sample: str, dialect: Dialect) -> float:
    """The share of lines that the dialect cuts into one count of cells."""
    widths = [len(row) for _, row in itertools.islice(cut_rows(sample, dialect, strict=False), _SAMPLE_ROWS)]
    usual = max((count for width, count in Counter(widths).items() if width > 1), default=0)
    return usual / max(len(widths), 1)


def _find_separator(sample: str, inner_quotes: list[str]) -> str:
    fits = {
        candidate: max(_fit_of(sample, Dialect(candidate, inner_quote)) for inner_quote in inner_quotes)
        for candidate in _SEPARATORS
    }
    if any(fits[candidate] > 0.5 for candidate in _SEPARATORS[:-1]):
        fits[" "] -= 0.1  # labels hold spaces too
    return max(fits, key=fits.__getitem__) if max(fits.values()) > 0.3 else "\t"


def _most_regular(text: str, dialects: list[Dialect]) -> list[tuple[int, list[str]]]:
    """The rows under the dialect that reads the text and gives the fewest lengths of row; the first in a tie."""
    readings, errors = [], []
    for dialect in dialects:
        try:
            readings.append(list(cut_rows(text, dialect, strict=True)))
        except LmxError as error:
            errors.append(error)
    if not readings:
        raise errors[0]
    return min(readings, key=lambda rows: len({len(row) for _, row in rows}))


def find_dialects(text: str, separator: str | None) -> tuple[int, list[Dialect]]:
    """How long a first line is that only declares the separator; and the dialects that the text may be in."""
    declared = re.match(r'"?sep=(.)"?[^\w\n]*(?=\n)', text)
    start, separator = (declared.end(), separator or declared[1]) if declared else (0, separator)
    inner_quotes = [DOUBLED, _BACKSLASHED] if _BACKSLASHED in text else [DOUBLED]
    if separator is None:
        separator = _find_separator(text[:_SAMPLE_CHARACTERS], inner_quotes)
    separator = _NAMES.get(separator, separator) if isinstance(separator, str) else ""
    if len(separator) != 1 or separator in '"\r\n':
        raise LmxError("sep must be one character, 'tab' or 'space'.")
    return start, [Dialect(separator, inner_quote) for inner_quote in inner_quotes]


def split(text: str, separator: str | None) -> CellGrid:
    """The rows that hold anything."""
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    start, dialects = find_dialects(text, separator)
    text, separator = text[start:], dialects[0].separator
    lines = text.count("\n") + 1
    cells = sum(1 for _ in re.finditer(r"\S+", text)) if separator == " " else text.count(separator) + lines
    require_cells(len(dialects) * (cells + lines), len(text))
    numbered = _most_regular(text, dialects)
    return CellGrid([row for _, row in numbered], [line for line, _ in numbered], separator)
