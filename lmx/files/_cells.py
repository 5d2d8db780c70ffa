"""What one cell holds: a missing value, a number under either decimal mark, or a label."""

import datetime
import functools
import math
import re
import unicodedata
from typing import Any, NamedTuple

# In a column of labels only these are missing values: "none", "-" or "missing" may well be levels.
MISSING = frozenset(
    {"", ".", "NA", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NULL", "null", "\\N"}
)
NUMERIC_MISSING = frozenset(
    {"na", "nil", "none", "missing", "-", "--", "---", "–", "—", "?", "..", "#null!"} | {g.lower() for g in MISSING}
)
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060]")
_PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?|[-+]?(?i:inf(?:inity)?)")
_GROUPED = re.compile(r"[-+]?[1-9][0-9]{0,2}([, '’])(?:[0-9]{2,3}\1)*[0-9]{3}(?:\.[0-9]*)?")
_CURRENCY = re.compile(r"^([-+]?)[$€£¥] ?| ?[$€£¥]$")
_SWAP = str.maketrans(".,", ",.")


class Reading(NamedTuple):
    """A cell's value if the decimal mark is a point, and if it is a comma; None where it is no number."""

    point: float | int | None
    comma: float | int | None

    @property
    def is_number(self) -> bool:
        return self.point is not None or self.comma is not None


def tidy(cell: Any) -> Any:
    """Text without stray or invisible spaces. A workbook's numbers and dates stay as they are."""
    if isinstance(cell, bool | datetime.time | datetime.timedelta):
        return str(cell).upper()
    if not isinstance(cell, str):
        return cell
    return (
        cell.strip()
        if cell.isascii()
        else unicodedata.normalize("NFC", _INVISIBLE.sub("", cell)).replace("\xa0", " ").strip()
    )


def is_numeric_missing(cell: Any) -> bool:
    """Whether the cell would be a missing value among numbers."""
    return isinstance(cell, str) and cell.lower() in NUMERIC_MISSING


def is_word(cell: Any) -> bool:
    """Whether the cell is neither a number nor a missing value among numbers."""
    return not (is_numeric_missing(cell) or read_number(cell).is_number)


def _with_point(text: str) -> float | int | None:
    if grouped := _GROUPED.fullmatch(text):
        text = text.replace(grouped[1], "")
    elif not _PLAIN.fullmatch(text):
        return None
    return _plain_value(text)


def _plain_value(text: str) -> float | int:
    return int(text) if len(text) < 400 and text.lstrip("+-").isdigit() and math.isfinite(float(text)) else float(text)


def read_number(cell: Any) -> Reading:
    """Thousands separators, currency signs and typographic minus signs are allowed; 5% is 0.05."""
    if not isinstance(cell, str):
        value = cell if isinstance(cell, int | float) else None
        return Reading(value, value)
    return _read_text(cell)


@functools.lru_cache(maxsize=2**13)  # the search for the header reads the first rows several times
def _read_text(cell: str) -> Reading:
    if _PLAIN.fullmatch(cell) and cell[-4:-3] != ".":  # the usual case: no thousands separator is possible
        value = _plain_value(cell)
        return Reading(value, None if "." in cell else value)
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell) if not re.search("[²³¹⁰-⁹]", cell) else cell
    text = _CURRENCY.sub(lambda match: match[1] or "", text.replace("−", "-").replace("–", "-"))
    values = (_with_point(form.removesuffix("%").rstrip()) for form in (text, text.translate(_SWAP)))
    return Reading(*(value / 100 if value is not None and text.endswith("%") else value for value in values))
