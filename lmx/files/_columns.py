"""Decide what each column holds, and point out what looks wrong in it."""

import datetime
import re
from collections.abc import Collection, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, warn
from ._cells import GAPS, Reading, is_numeric_gap, read_number, tidy
from ._grid import option

_TRUTHS = {"TRUE": True, "True": True, "true": True, "FALSE": False, "False": False, "false": False}
_CODES = (-99, -999, -9999, -99999)


class RawColumn:
    """A column's distinct cells, each read once."""

    def __init__(
        self, name: str, cells: Sequence[Any], lines: Sequence[int], na: Collection[str], as_text: bool
    ) -> None:
        self.name, self.lines = name, lines
        self.codes, distinct = pd.factorize(
            np.array([str(c).upper() if c is True or c is False else c for c in cells], object)
        )
        self.cells = ["" if str(cell) in na else cell for cell in map(tidy, distinct)]
        self.readings = [Reading(None, None) if as_text else read_number(cell) for cell in self.cells]
        numbers = np.array([reading.is_number for reading in self.readings])
        self.words = ~numbers & ~np.array([is_numeric_gap(cell) for cell in self.cells])
        counts = np.bincount(self.codes)
        self.numeric = bool(
            numbers.any() and (counts @ numbers > counts @ self.words or numbers.sum() > self.words.sum())
        )

    def marks(self) -> set[str]:
        """The decimal marks that some of its numbers cannot do without."""
        needed = {"." if r.comma is None else "," for r in self.readings if r.is_number and None in r}
        return needed if self.numeric else set()

    def _where(self, position: int) -> str:
        return f"{self.cells[position]!r} on line {self.lines[int(np.argmax(self.codes == position))]}"

    def values(self, mark: str | None) -> Any:
        """The column, given the file's decimal mark where that is known."""
        return self._numbers(mark) if self.numeric else self._labels()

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
        strays = [i for i, value in enumerate(values) if value is None and not is_numeric_gap(self.cells[i])]
        if strays:
            units = f" If that line holds units, pass {option('skip', self.lines[0])}." * (strays == [0])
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
        present = [value for value in values if value is not None]
        if any(isinstance(cell, str) and cell.endswith("%") for cell in self.cells):
            warn(f"Column '{self.name}' holds percentages, which were read as fractions: 5% is 0.05.")
        if min(present) in _CODES and sum(value < 0 for value in set(present)) == 1:
            warn(
                f"Column '{self.name}' has {min(present):g} as its only negative value. If that marks a gap, pass "
                f"{option('na', f'{min(present):g}')}."
            )
        if not all(isinstance(value, int) for value in present):
            return np.array(values, float)[self.codes]
        padded = any(isinstance(cell, str) and re.fullmatch("0[0-9]+", cell) for cell in self.cells)
        if max(map(abs, present)) >= 2**53 or (
            padded and len(set(present)) < len({c for c, v in zip(self.cells, values, strict=True) if v is not None})
        ):
            return self._labels()  # identifiers, which would merge as numbers
        return np.array(values, np.int64 if len(present) == len(values) else float)[self.codes]

    def _labels(self) -> Any:
        values = [None if cell in GAPS else cell for cell in self.cells]
        present = {value for value in values if value is not None}
        if all(map(is_numeric_gap, present)) and len(present) < 2:
            return np.full(len(self.codes), np.nan) if not present else pd.Series(values).take(self.codes).array
        if all(isinstance(value, datetime.date) for value in present):
            return pd.to_datetime(values)[self.codes]
        if present <= _TRUTHS.keys():
            truths = pd.array([_TRUTHS.get(value or "") for value in values], "boolean")[self.codes]
            return truths if None in values else truths.to_numpy(bool)
        labels = [None if value is None else str(value) for value in values]
        point_out_labels(self.name, (label for label in labels if label is not None))
        return pd.Series(labels).take(self.codes).array


def point_out_labels(name: str, labels: Iterable[str]) -> None:
    """Warn of labels that are probably one level, a gap, or numbers with a unit."""
    alike: dict[str, list[str]] = {}
    for label in (distinct := list(dict.fromkeys(labels))):
        alike.setdefault("".join(label.split()).casefold(), []).append(label)
    if twins := [" and ".join(map(repr, group)) for group in alike.values() if len(group) > 1]:
        warn(
            f"Column '{name}' has labels that differ only in case or spacing, and stay separate levels: "
            f"{listing(twins, 3)}."
        )
    if doubtful := [
        label for label in distinct if is_numeric_gap(label) and label.lower() != "none" and "+" not in distinct
    ]:
        warn(f"Column '{name}' has the label {doubtful[0]!r}. If that marks a gap, pass {option('na', doubtful[0])}.")
    units = {
        match and match[1] for label in distinct for match in [re.fullmatch(r"[-+]?[0-9][0-9.,]* ?([^0-9]+)", label)]
    }
    if len(distinct) > 10 and len(units) == 1 and None not in units:
        warn(
            f"Column '{name}' holds numbers with a unit, such as {distinct[0]!r}, and stays text. Remove the unit "
            "to use numbers."
        )
