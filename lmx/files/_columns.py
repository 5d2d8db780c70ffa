"""Decide what each column holds, and point out what looks wrong in it."""

import datetime
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, warn
from ..runtime._threads import on_all_cores
from ._cells import MISSING, Reading, is_numeric_missing, read_number, tidy
from ._grid import Quoted, option

_TRUTHS = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_CHOICES = re.compile(r"[1-9]?[0-9](, ?[1-9]?[0-9])*")
_MAY_MEAN_ZERO = ("none", "nil")
_ROWS_AT_ONCE = 2**17
CODES = (-99, -999, -9999, -99999)


class RawColumn:
    """A column's distinct cells, each read once."""

    def __init__(
        self,
        name: str,
        distinct: Sequence[Any],
        codes: np.ndarray,
        quoted: np.ndarray,
        lines: Sequence[int] | np.ndarray,
        na: Collection[str],
        as_text: bool,
    ) -> None:
        self.name, self.codes, self.quoted, self.lines, self.as_text = name, codes, quoted, lines, as_text
        self.cells = ["" if str(cell) in na else cell for cell in map(tidy, distinct)]
        self.readings = [Reading(None, None) if as_text else read_number(cell) for cell in self.cells]
        numbers = np.array([reading.is_number for reading in self.readings])
        self.words = ~numbers & ~np.array([is_numeric_missing(cell) for cell in self.cells])
        counts = np.bincount(self.codes)
        self.numeric = bool(
            numbers.any() and (counts @ numbers > counts @ self.words or numbers.sum() > self.words.sum())
        )
        self.further: list[float] = []  # the extremes of any numbers that it has beyond these cells

    @classmethod
    def of(cls, name: str, cells: Sequence[Any], lines: Sequence[int], na: Collection[str], as_text: bool) -> Self:
        """From a cell for each row."""
        quoted = np.array([isinstance(cell, Quoted) for cell in cells], bool)
        codes, distinct = pd.factorize(
            np.array([str(c).upper() if c is True or c is False else c for c in cells], object)
        )
        return cls(name, distinct, codes, quoted, lines, na, as_text)

    def marks(self) -> set[str]:
        """The decimal marks that some of its numbers cannot do without."""
        needed = {"." if r.comma is None else "," for r in self.readings if r.is_number and None in r}
        return needed if self.numeric else set()

    def count_needing(self, mark: str) -> int:
        """How many of its cells have this decimal mark, and could not be read under the other."""
        is_sure = [
            mark in str(c) and None in r and r[mark == ","] is not None
            for c, r in zip(self.cells, self.readings, strict=True)
        ]
        return int(np.bincount(self.codes) @ is_sure) if self.numeric else 0

    def thousands(self, mark: str) -> list[int]:
        """The cells, such as 1.234, that this decimal mark would make a thousand times as large as the other would."""
        own, other = int(mark == ","), int(mark != ",")
        pairs = ((r[own], r[other]) for r in self.readings)
        return [i for i, (one, two) in enumerate(pairs) if one is not None and two is not None and abs(one) > abs(two)]

    def shows_thousands(self) -> bool:
        """Whether a number has both marks, or one of them twice."""
        cells = (str(cell) for cell, reading in zip(self.cells, self.readings, strict=True) if reading.is_number)
        return any(cell.count(".") + cell.count(",") > 1 for cell in cells)

    def has(self, mark: str) -> bool:
        """Whether any of its numbers is written with this mark."""
        return self.numeric and any(
            isinstance(cell, str) and mark in cell and r.is_number
            for cell, r in zip(self.cells, self.readings, strict=True)
        )

    def choices(self) -> list[list[int]]:
        """Its cells as lists of codes, such as "1,3" for two ticked boxes; empty if they cannot all be that."""
        cells = [str(cell) for cell in self.cells if not is_numeric_missing(cell)]
        if not self.has(",") or not all(map(_CHOICES.fullmatch, cells)):
            return []
        return [[int(code) for code in cell.split(",")] for cell in cells]

    def _where(self, position: int) -> str:
        return f"{self.cells[position]!r} on line {self.lines[int(np.argmax(self.codes == position))]}"

    def values(self, mark: str | None, quotes_mean_text: bool = False) -> Any:
        """The column, given the file's decimal mark where that is known."""
        return self._numbers(mark) if self.numeric else self.labels(quotes_mean_text)

    def _numbers(self, mark: str | None) -> Any:
        if mark is None and (
            doubts := [i for i, reading in enumerate(self.readings) if reading.point != reading.comma]
        ):
            raise LmxError(
                f"column '{self.name}' has {self._where(doubts[0])}, and the file does not show whether its "
                "decimal mark "
                f"is a point or a comma. Pass {option('decimal', '.')} or {option('decimal', ',')}."
            )
        values: list[Any] = [reading.comma if mark == "," else reading.point for reading in self.readings]
        strays = [i for i, value in enumerate(values) if value is None and not is_numeric_missing(self.cells[i])]
        if strays and self._merges(values, range(len(values))):
            warn(f"Column '{self.name}' was read as labels, for {listing(map(self._where, strays), 3)}.")
            return self.labels()
        if strays:
            units = f" If that line holds units, pass {option('skip', int(self.lines[0]))}." if strays == [0] else ""
            # Left mixed, so that the other columns stay usable and a formula refuses this one.
            warn(
                f"Column '{self.name}' holds numbers but for {listing(map(self._where, strays), 3)}. Correct it, "
                "mark it "
                f"as missing with {option('na', str(self.cells[strays[0]]))}, or read labels with "
                f"{option('text', self.name)}.{units}"
            )
            for position in strays:
                values[position] = str(self.cells[position])
            return np.array(values, object)[self.codes]
        present = [value for value in values if value is not None] + self.further
        if self._merges(values, np.unique(self.codes[self.quoted])):
            return self.labels()
        if tenths := self._tenth_codes():
            warn(
                f"Column '{self.name}' has both {tenths[0][:-1]} and {tenths[0]}, which are one number. If they are "
                f"different labels, pass {option('text', self.name)}."
            )
        for position, cell in enumerate(self.cells):
            if isinstance(cell, str) and cell.lower() in _MAY_MEAN_ZERO:
                warn(
                    f"Column '{self.name}' has {self._where(position)}, which was read as missing. If it is a value, "
                    f"write a number or pass {option('text', self.name)}; if not, {option('na', cell)}."
                )
        if any(isinstance(cell, str) and cell.endswith("%") for cell in self.cells):
            warn(f"Column '{self.name}' holds percentages, which were read as fractions: 5% is 0.05.")
        if min(present) in CODES and sum(value < 0 for value in set(present)) == 1:
            warn(
                f"Column '{self.name}' has {min(present):g} as its only negative value. If that means missing, pass "
                f"{option('na', f'{min(present):g}')}."
            )
        if not all(isinstance(value, int) for value in present):
            return np.array(values, float)[self.codes]
        padded = any(isinstance(cell, str) and re.fullmatch("0[0-9]+", cell) for cell in self.cells)
        if max(map(abs, present)) >= 2**53 or (
            padded and len(set(present)) < len({c for c, v in zip(self.cells, values, strict=True) if v is not None})
        ):
            return self.labels()  # identifiers, which would merge as numbers
        return np.array(values, np.int64 if None not in values else float)[self.codes]

    def _merges(self, values: list[Any], positions: Iterable[int]) -> bool:
        """Whether some of these cells are different texts, such as "1.1" and "1.10", but one number."""
        pairs = {(self.cells[i], values[i]) for i in positions if values[i] is not None}
        return len({value for _, value in pairs}) < len(pairs)

    def _tenth_codes(self) -> list[str]:
        """Cells such as 3.10 beside 3.1 and 3.9, as when the plots of a block are counted past nine."""
        cells = {cell for cell in self.cells if isinstance(cell, str)}
        return sorted(cell for cell in cells if cell.endswith(".10") and {cell[:-1], cell[:-2] + "9"} <= cells)

    def _missing(self, quotes_mean_text: bool) -> np.ndarray:
        """Which rows of a column of labels are missing values."""
        is_empty = np.array([cell == "" for cell in self.cells])[self.codes]
        is_spelled = np.array([cell in MISSING for cell in self.cells])[self.codes] & ~is_empty
        if quotes_mean_text and np.all(self.quoted | is_empty | is_spelled):  # as R writes: "NA" is text
            return is_empty | (is_spelled & ~self.quoted)
        if self.as_text:
            return is_empty
        others = [str(cell) for cell in self.cells if cell not in MISSING]
        is_country = "NA" in self.cells and len(others) > 1 and all(re.fullmatch("[A-Z]{2}", cell) for cell in others)
        if is_country or ("null" in self.cells and others):
            warn(
                f"Column '{self.name}' has {self._where(self.cells.index('NA' if is_country else 'null'))}, which was "
                f"read as a missing value. If it is a level, pass {option('text', self.name)}."
            )
        return is_empty | is_spelled

    def labels(self, quotes_mean_text: bool = False) -> Any:
        """The column as text, or as dates or truth values where it holds only those."""
        missing = self._missing(quotes_mean_text)
        codes = np.where(missing, len(self.cells), self.codes) if missing.any() else self.codes
        used = np.bincount(codes, minlength=len(self.cells) + 1) > 0
        values = [cell if is_used else None for cell, is_used in zip([*self.cells, None], used, strict=True)]
        present = [value for value in values if value is not None]
        if not present:
            return np.full(len(codes), np.nan)
        if not self.as_text and all(isinstance(value, datetime.date) for value in present):
            return pd.to_datetime(values)[codes]
        if not self.as_text and set(present) <= _TRUTHS.keys():
            truths = pd.array([_TRUTHS.get(value or "") for value in values], "boolean")[codes]
            return truths if missing.any() else truths.to_numpy(bool)
        # Where the file tells text from missing values, or the user asked for a word as text, no doubt is left.
        is_settled = quotes_mean_text and np.all(self.quoted | missing)
        doubted = [str(v) for v in present if not (v in MISSING and (is_settled or (self.as_text and v == "null")))]
        if len(set(present)) > 1:
            point_out_labels(self.name, doubted)
        return text_column([None if value is None else str(value) for value in values], codes)


def text_column(labels: list[str | None], codes: np.ndarray) -> Any:
    """Each row's label, in pandas' own type for text. Copying the letters is slow, so the cores share it."""
    distinct = pd.Series(labels).array
    if len(codes) < 2 * _ROWS_AT_ONCE:
        return distinct.take(codes)
    pieces = on_all_cores(
        lambda part: pd.Series(distinct.take(part)), np.array_split(codes, len(codes) // _ROWS_AT_ONCE)
    )
    return pd.concat(pieces, ignore_index=True).array


def point_out_labels(name: str, labels: Iterable[str]) -> None:
    """Warn of labels that are probably one level, a missing value, or numbers with a unit."""
    alike: dict[str, list[str]] = {}
    for label in (distinct := list(dict.fromkeys(labels))):
        alike.setdefault("".join(label.split()).casefold(), []).append(label)
    if twins := [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        warn(
            f"Column '{name}' has labels that differ only in case or spacing, and stay separate levels: "
            f"{listing(twins, 3)}."
        )
    if doubtful := [
        label for label in distinct if is_numeric_missing(label) and label.lower() != "none" and "+" not in distinct
    ]:
        warn(f"Column '{name}' has the label {doubtful[0]!r}. If that means missing, pass {option('na', doubtful[0])}.")
    units = {
        match and match[1] for label in distinct for match in [re.fullmatch(r"[-+]?[0-9][0-9.,]* ?([^0-9]+)", label)]
    }
    if len(distinct) > 10 and len(units) == 1 and None not in units:
        warn(
            f"Column '{name}' holds numbers with a unit, such as {distinct[0]!r}, and stays text. Remove the unit "
            "to use numbers."
        )


def column_values(columns: Sequence[RawColumn], separator: str | None, decimal: str | None) -> list[Any]:
    """The values of a file's columns, which settle the decimal mark among them where it is not given."""
    lists = [column for column in columns if _lists_choices(column, columns, separator, decimal)]
    codes = [column for column in columns if not decimal and _holds_dotted_codes(column, columns, separator)]
    marks = set().union(*(column.marks() for column in columns if column not in lists + codes))
    # Quotation marks say something only in a text file that does not put them everywhere.
    quotes_mean_text = separator is not None and any(c.numeric and not c.quoted.any() for c in columns)
    values = []
    for column in columns:
        if column in lists:
            warn(
                f"Column '{column.name}' was read as labels: its commas seem to list codes. If they are decimal "
                f"marks, pass {option('decimal', ',')}; if not, {option('text', column.name)}."
            )
            values.append(column.labels())
            continue
        if column in codes:
            values.append(column.labels())
            continue
        shown = column.marks() or marks
        # A lone 1.234 is a decimal, except where semicolons suggest a European file. A lone 1,234 could be either.
        usual = "." if separator != ";" and not column.has(",") else None
        mark = decimal or (_borne_out(min(shown), column, columns) if len(shown) == 1 else usual)
        values.append(column.values(mark, quotes_mean_text))
    return values


def _holds_dotted_codes(column: RawColumn, columns: Sequence[RawColumn], separator: str | None) -> bool:
    """Whether marks part the fields of a code, as in 1.101.201. They part thousands only if the file bears it out."""
    if len(column.marks()) != 1 or column.count_needing(mark := min(column.marks())):
        return False
    is_borne_out = any(other.count_needing(mark) for other in columns)
    is_contradicted = any(other.count_needing("." if mark == "," else ",") for other in columns)
    if not is_borne_out and (is_contradicted or (mark == "," and separator != ";")):
        return True
    has_one_length = len({len(str(cell)) for cell in column.cells if not is_numeric_missing(cell)}) == 1
    if mark == "," and (has_one_length or not is_borne_out):
        warn(
            f"The points in column '{column.name}' were taken to part thousands. "
            f"If it holds codes, pass {option('text', column.name)}."
        )
    return False


def _borne_out(mark: str, column: RawColumn, columns: Sequence[RawColumn]) -> str:
    """The decimal mark that some cells show. One slip of the pen must not turn a column into thousands."""
    doubtful = column.thousands(mark) if column.numeric else []
    if not doubtful or any(other.numeric and other.shows_thousands() for other in columns):
        return mark
    elsewhere = sum(other.count_needing(mark) for other in columns if other is not column)
    if elsewhere > 1:
        return mark
    other_mark = "." if mark == "," else ","
    if 0 < column.count_needing(mark) < np.bincount(column.codes)[doubtful].sum() and other_mark == ".":
        return other_mark
    warn(
        f"Column '{column.name}' has {column._where(doubtful[0])}, which was read as thousands on little evidence. "
        f"To settle it, pass {option('decimal', mark)} or {option('decimal', other_mark)}."
    )
    return mark


def _lists_choices(column: RawColumn, columns: Sequence[RawColumn], separator: str | None, decimal: str | None) -> bool:
    """Whether a column's commas join codes. "1,3" alone could be either, so the other columns have a say."""
    choices = column.choices()
    if not choices or decimal == ",":
        return False
    if decimal == "." or any(len(codes) > 2 for codes in choices):
        return True
    others = [other for other in columns if not other.choices()]
    if any("," in other.marks() for other in others) or not any(other.has(".") for other in others):
        return False
    # Semicolons and tabs also go with decimal commas, and with points between thousands.
    is_ascending = all(codes == sorted(set(codes)) for codes in choices) and any(len(codes) == 1 for codes in choices)
    return separator == "," or is_ascending or any("." in other.marks() for other in others)
