"""Read a large text file: its layout from a sample of its records, and its cells by pandas, a column at a time.

It gives the columns and the messages that reading every cell would. Where it cannot be sure to, it declines.
"""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, quietly
from ..runtime._memory import require_memory
from ..runtime._threads import on_all_cores
from ._abridged import FEW_CELLS, ManyLabels, ManyNumbers, has_fractions
from ._bytes import Bytes, holds
from ._cells import MISSING, is_word, read_number, tidy
from ._columns import RawColumn
from ._delimited import cut_rows, find_dialects
from ._footer import footer_labels
from ._grid import CellGrid
from ._header import Body, find_body
from ._scan import HIDDEN_END, HIDDEN_QUOTE, HIDDEN_SEPARATOR, HIDDEN_TAB, Scan, scan

_SAMPLE_BYTES = 2**18
_HEAD_RECORDS, _TAIL_RECORDS = 1010, 40
_MOST_SAMPLED_CELLS = 100_000
_WELL_QUOTED = re.compile(r' *"((?:[^"]|"")*)" *')
_DOUBLES_PER_CELL = 3
_BLOCKS_AT_ONCE = 5
# Before 3.1, pandas' usual parser misses last digits, and all of those that follow many zeros.
_EXACT_FLOATS = {"float_precision": "round_trip"} if np.lib.NumpyVersion(pd.__version__) < "3.1.0" else {}


class Wishes(NamedTuple):
    """The options of `read_table` that bear on a text file."""

    sep: str | None
    decimal: str | None
    header: int | None
    footer: int | None
    skip: list[int]
    na: list[str]
    text: list[str]


class _Coded(NamedTuple):
    """A column of labels."""

    codes: np.ndarray
    distinct: np.ndarray


class _Declined(Exception):
    """The file needs to be read cell by cell."""


def read_large(raw: Bytes, wishes: Wishes) -> tuple[list[RawColumn], str] | None:
    """The columns and the separator of UTF-8 text whose lines all end in a line feed."""
    try:
        return _LargeFile(raw, wishes).columns()
    except _Declined:
        return None


class _Blocks(io.RawIOBase):
    """Blocks of bytes as one file, without joining them."""

    def __init__(self, blocks: Sequence[Any]) -> None:
        self._blocks: Iterator[Any] = iter(blocks)
        self._rest = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._blocks, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


class _LargeFile:
    def __init__(self, raw: Bytes, wishes: Wishes) -> None:
        self.raw, self.wishes = raw, wishes
        head = raw[: raw.find(b"\n", min(_SAMPLE_BYTES, len(raw) - 1)) + 1].decode()
        self.declared, (self.dialect, *_) = find_dialects(head, wishes.sep)
        self.separator = self.dialect.separator
        stand_ins = (HIDDEN_SEPARATOR, HIDDEN_END, HIDDEN_TAB, HIDDEN_QUOTE)
        has_stand_ins = any(holds(raw, bytes([byte])) for byte in stand_ins)
        has_escapes = holds(raw, b"\\") and holds(raw, b'\\"')  # one byte is far quicker to rule out
        if has_stand_ins or has_escapes or not self.separator.isascii():
            raise _Declined
        rows = [row for _, row in itertools.islice(cut_rows(head[self.declared :], self.dialect, strict=False), 200)]
        self.width = max(Counter(map(len, rows)).items(), key=lambda pair: pair[::-1], default=(0, 0))[0]
        usual = [row for row in rows if len(row) == self.width][-20:]
        self.is_numeric = np.array(
            [sum(not is_word(tidy(cell)) for cell in own) > len(own) / 2 for own in zip(*usual, strict=True)]
        )
        if not self.width or (found := scan(raw, self.separator, self.is_numeric)) is None:
            raise _Declined
        self.scan: Scan = found
        require_memory(
            _DOUBLES_PER_CELL * len(found.ends) * self.width + len(raw) / 4, "the table", "Save it as Parquet."
        )

    def _record(self, number: int) -> list[str] | None:
        """Its cells, or None if it holds nothing."""
        ends = self.scan.ends
        text = self.raw[ends[number - 1] if number else 0 : ends[number]].decode()
        try:
            rows = [row for _, row in cut_rows(text[0 if number else self.declared :], self.dialect, strict=True)]
        except LmxError:
            raise _Declined from None
        if len(rows) > 1:  # a stray quotation mark has joined lines
            raise _Declined
        return rows[0] if rows else None

    def _holding(self, text: str, most: int) -> np.ndarray:
        """The first few records that hold this text."""
        places = [match.start() for match in itertools.islice(re.finditer(re.escape(text.encode()), self.raw), most)]
        return np.searchsorted(self.scan.ends, places, side="right")

    def _repeats(self, number: int) -> np.ndarray:
        """The records that end with all of this one's text."""
        ends, whole = self.scan.ends, np.frombuffer(self.raw, np.uint8)
        text = whole[ends[number - 1] if number else 0 : ends[number]]
        matching = ends[np.searchsorted(ends, len(text)) :]
        for back in range(2, len(text) + 1):
            matching = matching[whole[matching - back] == text[-back]]
        return np.searchsorted(ends, matching)

    def _layout(self) -> tuple[Body, np.ndarray]:
        """The body that the first, last and odd records have by themselves, and which of all records are data."""
        wishes, count = self.wishes, len(self.scan.ends)
        lines = self.scan.lines(np.arange(count))
        named = np.flatnonzero(np.isin(lines, wishes.skip)) if wishes.skip else np.zeros(0, int)
        first = int(np.searchsorted(lines, wishes.header or 0))
        sampled = np.clip(_MOST_SAMPLED_CELLS // self.width, 130, _HEAD_RECORDS)
        ends = np.r_[first : first + sampled, count - _TAIL_RECORDS - max(wishes.footer or 0, 0) : count]
        rows = {
            int(n): self._record(n) for n in np.union1d(np.clip(ends, 0, count - 1), np.union1d(named, self.scan.odd))
        }

        def body() -> Body:
            numbers = [number for number in sorted(rows) if rows[number]]
            grid = CellGrid([rows[number] or [] for number in numbers], lines[numbers].tolist(), self.separator)
            return find_body(grid, wishes.header, wishes.footer, wishes.skip)

        last = [row for number in sorted(rows)[-_TAIL_RECORDS:] if (row := rows[number])]
        labels, needs_all_rows = footer_labels(last, self.width) if wishes.footer is None else ([], False)
        if needs_all_rows:
            raise _Declined
        for label in labels:
            rows |= {int(number): self._record(number) for number in self._holding(label, 1000)}
        with quietly():
            start = int(np.searchsorted(lines, body().lines[0]))
        if (
            title := next((n for n in range(start - 1, -1, -1) if rows.get(n) and lines[n] not in wishes.skip), None)
        ) is not None:
            rows |= {int(number): self._record(number) for number in self._repeats(title)}
        found, is_data = body(), np.ones(count, bool)
        is_data[:start] = False
        is_data[list(rows)] = np.isin(lines[list(rows)], found.lines)
        if any(is_data[number] and len(row or ()) != self.width for number, row in rows.items()):
            raise _Declined
        return found, is_data

    def _parsed(self, labels: Collection[int] = (), **options: Any) -> dict[int, Any]:
        """The data's columns, of which `labels` should be text. Each core takes some of the blocks."""
        firsts = self.scan.firsts

        def parse(blocks: np.ndarray) -> dict[Any, pd.Series] | None:
            is_data = self.is_data[firsts[blocks[0]] : firsts[blocks[-1] + 1]]
            if not is_data.any():
                return None
            start = int(np.argmax(is_data))
            frame = pd.read_csv(
                io.BufferedReader(_Blocks([self.scan.blocks[block] for block in blocks])),
                sep=self.separator,
                header=None,
                names=range(self.width),
                index_col=False,
                skiprows=start if is_data[start:].all() else set(np.flatnonzero(~is_data).tolist()),
                skip_blank_lines=False,
                quoting=csv.QUOTE_NONE,
                keep_default_na=False,
                low_memory=False,
                **_EXACT_FLOATS,
                **options,
            )
            return dict(frame.items())

        count = len(self.scan.blocks)
        # The exact parser takes the interpreter's lock for each number, so threads would only fight for it.
        each = map if _EXACT_FLOATS else on_all_cores
        parsed = each(parse, np.array_split(np.arange(count), -(-count // _BLOCKS_AT_ONCE)))
        frames = [frame for frame in parsed if frame is not None]
        pieces = {j: [frame.pop(j) for frame in frames] for j in options["usecols"]}
        joined = on_all_cores(lambda j: _joined(pieces.pop(j), j in labels), list(pieces))
        return dict(zip(options["usecols"], joined, strict=True))

    def columns(self) -> tuple[list[RawColumn], str]:
        wishes, (body, self.is_data) = self.wishes, self._layout()
        self.lines = self.scan.lines(np.flatnonzero(self.is_data))
        pairs = zip(body.names, body.columns, strict=True)
        samples = [RawColumn.of(name, cells, body.lines, wishes.na, name in wishes.text) for name, cells in pairs]
        marks = set().union(*(sample.marks() for sample in samples))
        mark = wishes.decimal or ("," if marks == {","} and self.separator != "," else ".")
        if (mark == self.separator) or any(read_number(spelling).is_number for spelling in wishes.na):
            numeric = []
        else:
            numeric = [j for j, own in enumerate(samples) if own.numeric and self.is_numeric[j] and not own.choices()]
        spellings = [
            f"{quote}{spelling}{quote}" for spelling in (*MISSING, *wishes.na) for quote in ("", chr(HIDDEN_QUOTE))
        ]
        # Left to infer that a column is text, pandas can hand it to Arrow, with no Python string for each row.
        labels = [j for j, own in enumerate(samples) if j not in numeric and any(map(is_word, own.cells))]
        frame = self._parsed(
            labels,
            usecols=range(len(samples)),
            dtype={j: object for j in range(len(samples)) if j not in (*numeric, *labels)},
            na_values=dict.fromkeys(numeric, spellings),
            decimal=mark if numeric else ".",
        )
        is_plain = wishes.decimal or (
            self.separator != ";" and mark == "." and not any(own.has(",") for own in samples)
        )
        columns, rows = dict[int, RawColumn](), np.searchsorted(self.lines, body.lines)
        for j in numeric:
            values, is_settled = frame[j], bool(is_plain) or samples[j].marks() == {mark}
            if values.dtype.kind in "if" and self._are_numbers(j, values, is_settled):
                columns[j] = ManyNumbers.around(samples[j], rows, frame.pop(j), self.scan.quoted[j] > 1)
        if doubtful := [j for j, cells in frame.items() if j in numeric or cells is None]:
            frame |= self._parsed(usecols=doubtful, dtype=object, na_filter=False)
        for j in [j for j in range(len(samples)) if j not in columns]:
            cells = frame.pop(j)
            mixed = (
                self._numbers_and_strays(samples[j], j, cells) if j in numeric and is_plain and mark == "." else None
            )
            columns[j] = mixed or self._by_distinct_cell(samples[j], cells)
        return [columns[j] for j in range(len(samples))], self.separator

    def _are_numbers(self, j: int, values: np.ndarray, is_settled: bool) -> bool:
        """Whether the text behind these numbers could hold no surprise. `is_settled` is said of the decimal mark."""
        if has_fractions(values):
            return is_settled and not self.scan.may_merge[j]
        finite = values if values.dtype.kind == "i" else values[np.isfinite(values)]
        if not len(finite):
            return False
        is_exact = max(-float(finite.min()), float(finite.max())) < 2**53 and not self.scan.is_padded[j]
        return is_exact and (finite.dtype.kind == "i" or (is_settled and not self.scan.may_merge[j]))

    def _numbers_and_strays(self, sample: RawColumn, j: int, cells: np.ndarray) -> RawColumn | None:
        """A column of many plain numbers, and some other cells."""
        is_plain = ~np.isnan(pd.to_numeric(cells, errors="coerce").astype(float))
        values = np.full(len(cells), np.nan)
        values[is_plain] = cells[is_plain].astype(float)
        rows = np.union1d(np.flatnonzero(~is_plain), np.flatnonzero(is_plain)[:FEW_CELLS])
        held = self._by_distinct_cell(sample, cells[rows], self.lines[rows])
        is_read = not any(held.readings[code].is_number for code in np.unique(held.codes[~is_plain[rows]]))
        if not (is_read and held.numeric and is_plain.mean() > 0.5 and self._are_numbers(j, values, True)):
            return None
        return ManyNumbers.around(held, rows, values, False)

    def _by_distinct_cell(self, sample: RawColumn, cells: np.ndarray, lines: Any = None) -> RawColumn:
        codes, distinct = cells if isinstance(cells, _Coded) else pd.factorize(cells)
        is_quoted, text = np.zeros(len(distinct), bool), "\n".join(distinct).replace(chr(HIDDEN_QUOTE), '"')
        if '"' in text:
            is_quoted, distinct = _unquoted(text, self.separator)
            merged, distinct = pd.factorize(distinct)
            quoted, codes = is_quoted[codes], merged[codes]
        else:
            quoted = np.zeros(len(codes), bool)
        arguments = (
            sample.name,
            distinct,
            codes,
            quoted,
            self.lines if lines is None else lines,
            self.wishes.na,
            sample.as_text,
        )
        return (ManyLabels.among(*arguments) if len(distinct) > FEW_CELLS else None) or RawColumn(*arguments)


def _joined(pieces: list[pd.Series], is_labels: bool) -> Any:
    """One column, from those of the blocks. None if pandas took some labels for numbers or truths."""
    if is_labels and any(pd.api.types.infer_dtype(piece) != "string" for piece in pieces):
        return None
    if is_labels and isinstance(pieces[0].array, pd.arrays.ArrowExtensionArray):
        codes, distinct = pd.concat(pieces, ignore_index=True).factorize()
        return _Coded(codes, distinct.to_numpy(object))
    arrays = [np.asarray(piece) for piece in pieces]
    return np.concatenate(arrays, dtype=None if all(array.dtype.kind in "if" for array in arrays) else object)


def _unquoted(text: str, separator: str) -> tuple[np.ndarray, np.ndarray]:
    """For a cell on each line: which were quoted, and what they hold."""
    cells = text.replace(chr(HIDDEN_SEPARATOR), separator).replace(chr(HIDDEN_TAB), "\t").split("\n")
    is_quoted = np.array(['"' in cell for cell in cells])
    is_simple = text.count('"') == 2 * is_quoted.sum() and chr(HIDDEN_END) not in text
    for position in np.flatnonzero(is_quoted).tolist():
        cell = cells[position]
        if is_simple and cell[0] == '"' == cell[-1] and len(cell) > 1:
            cells[position] = cell[1:-1]
        elif match := _WELL_QUOTED.fullmatch(cell):
            cells[position] = match[1].replace('""', '"').replace(chr(HIDDEN_END), "\n")
        else:
            raise _Declined
    return is_quoted, np.array(cells, object)
