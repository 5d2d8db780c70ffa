"""Decode delimited text, and find its separator."""

import codecs
import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from .._errors import LmxError, warn
from ._grid import Grid, option

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_SEPARATORS = "\t;,| "  # in order of preference; a space stands for any white space
_NAMES = {"tab": "\t", "\\t": "\t", "space": " ", "whitespace": " ", r"\s+": " "}


def decode(raw: bytes, encoding: str | None) -> str:
    """By the stated encoding, a byte-order mark, or UTF-8; failing those, Western Windows, with a warning."""
    sample = raw[:4096]
    chosen = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if chosen is None and sample.count(0) > len(sample) / 4:
        chosen = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise LmxError(f"{encoding!r} is not an encoding. Try 'utf-8', 'utf-16' or 'cp1252'.") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line, text = raw.count(b"\n", 0, start) + 1, raw.decode("cp1252", errors="replace")
        # Accents that are mostly good UTF-8 mean a damaged or pasted-together file, not a code page.
        lenient = raw.decode(errors="replace")
        mostly_utf8 = len(re.findall("[^\0-\x7f]", lenient)) > 2 * lenient.count("\ufffd")
        if chosen or (b"\0" not in raw and (mostly_utf8 or "\ufffd" in text)):
            raise LmxError(
                f"line {line} is not {chosen or 'UTF-8'} text. Name its encoding, as in {option('encoding', 'cp1250')}."
            ) from None
        if "\0" not in text:
            near = text[max(start - 10, 0) : start + 10]
            warn(
                f"Line {line} is not UTF-8, so the file was read as Windows-1252, giving {near!r}. If that looks "
                f"wrong, name its encoding, as in {option('encoding', 'cp1250')}."
            )
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise LmxError(f"line {line} holds a NUL byte, so it is damaged, or is not text, an .xlsx workbook or Parquet.")
    return text.replace("\ufeff", "").rstrip("\0\x1a")


def _rows(text: str, separator: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    reader = csv.reader(
        (
            re.sub(f'" +(?={re.escape(separator)}|$)', '"', line) if '" ' in line and separator != " " else line
            for line in lines
        ),
        delimiter=separator,
        skipinitialspace=True,
        strict=strict,
    )
    start = 1
    try:
        for row in reader:
            if any(map(str.strip, row)):
                yield start, row
            start = reader.line_num + 1
    except csv.Error as error:
        raise LmxError(
            f"line {start} has a quotation mark that is not closed properly, or too long a cell ({error})."
        ) from None


def _fit_of(sample: str, separator: str) -> float:
    """The share of lines that the separator cuts into one count of cells."""
    try:
        widths = [len(row) for _, row in itertools.islice(_rows(sample, separator, strict=False), 200)]
    except LmxError:
        return 0
    usual = max((pair for pair in Counter(widths).items() if pair[0] > 1), key=lambda pair: pair[::-1], default=(0, 0))
    return usual[1] / max(len(widths), 1)


def split(text: str, separator: str | None) -> Grid:
    """The rows that hold anything."""
    if declared := re.match(r'"?sep=(.)"?[^\w\n\r]*(?=[\r\n])', text):
        text, separator = text[declared.end() :], separator or declared[1]
    if separator is None:
        fits = {candidate: _fit_of(text[: 2**20], candidate) for candidate in _SEPARATORS}
        fits[" "] -= 0.1 * any(fits[candidate] > 0.5 for candidate in _SEPARATORS[:-1])  # labels hold spaces too
        separator = max(fits, key=fits.__getitem__) if max(fits.values()) > 0.3 else "\t"
    separator = _NAMES.get(separator, separator) if isinstance(separator, str) else ""
    if len(separator) != 1 or separator in '"\r\n':
        raise LmxError("sep must be one character, 'tab' or 'space'.")
    numbered = list(_rows(text, separator, strict=True))
    return Grid([row for _, row in numbered], [line for line, _ in numbered], separator)
