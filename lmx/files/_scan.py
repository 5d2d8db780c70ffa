"""Find the records of a large text file with whole-array operations, and make it safe for pandas to split."""

import string
from typing import NamedTuple

import numpy as np

from ..runtime._threads import on_all_cores
from ._bytes import Bytes

# Inside quotation marks, these stand in for the separator, a line's end and a tab.
HIDDEN_SEPARATOR, HIDDEN_END, HIDDEN_TAB = 1, 2, 3
HIDDEN_QUOTE = 12  # a form feed, which pandas passes over as a blank around a number
_BLOCK_BYTES = 2**20
_END, _QUOTE, _SPACE, _TAB, _ZERO, _NINE = b'\n" \t09'
_LETTERS_AND_DIGITS = list((string.ascii_letters + string.digits).encode())


class Scan(NamedTuple):
    """A record is a row of the table, which spans several lines if a quoted cell does."""

    blocks: list[bytes | memoryview]  # the text, with nothing quoted that would split, and no quotes around numbers
    firsts: np.ndarray  # the first record of each block, and the count of all
    ends: np.ndarray  # where each record ends in the original, past its line's end
    hidden_ends: np.ndarray  # the record of each line's end inside quotation marks
    odd: np.ndarray  # the records of another width, and those that may be blank
    is_padded: np.ndarray  # for each column, whether a cell has a leading zero
    may_merge: np.ndarray  # whether a quoted cell ends in a zero, as "1.10" does
    quoted: np.ndarray  # the count of its quoted cells

    def lines(self, records: np.ndarray) -> np.ndarray:
        """The line on which each record begins."""
        return records + (1 + np.searchsorted(self.hidden_ends, records) if len(self.hidden_ends) else 1)


class _ScannedBlock(NamedTuple):
    """Records count from the block's first."""

    text: np.ndarray
    ends: np.ndarray
    hidden_ends: np.ndarray
    odd: np.ndarray
    counts: np.ndarray


def scan(raw: Bytes, separator: str, is_numeric: np.ndarray) -> Scan | None:
    """None if a quotation mark is never closed. `raw` ends with a line's end, and `is_numeric` marks columns."""
    spans, start = [], 0
    while start < len(raw):
        stop, has_quotes = _block_end(raw, start)
        if stop < 0:
            return None
        spans.append((start, start := stop, has_quotes))
    whole = np.frombuffer(raw, np.uint8)
    blocks = on_all_cores(
        lambda span: _scan_block(whole, *span, separator=ord(separator), is_numeric=is_numeric), spans
    )
    firsts = np.cumsum([0, *(len(block.ends) for block in blocks)])
    padded, merging, quoted = np.sum([block.counts for block in blocks], axis=0)[:, :-1]
    return Scan(
        blocks=[block.text.data for block in blocks],
        firsts=firsts,
        ends=np.concatenate([block.ends for block in blocks]),
        hidden_ends=np.concatenate([first + block.hidden_ends for first, block in zip(firsts, blocks, strict=False)]),
        odd=np.concatenate([first + block.odd for first, block in zip(firsts, blocks, strict=False)]),
        is_padded=padded > 0,
        may_merge=merging > 0,
        quoted=quoted,
    )


def _scan_block(
    whole: np.ndarray, start: int, stop: int, has_quotes: bool, *, separator: int, is_numeric: np.ndarray
) -> _ScannedBlock:
    text, hidden_ends = whole[start:stop], np.zeros(0, int)
    ends = np.flatnonzero(text == _END)
    counts = np.zeros((3, len(is_numeric) + 1), int)
    if has_quotes and separator != _SPACE:
        # Most quotation marks only enclose a cell. Then none hides anything, and the survey counts them all.
        unhidden = text.copy()
        odd = _survey(unhidden, separator, is_numeric, has_quotes, counts)
        if 2 * counts[2].sum() == np.count_nonzero(text == _QUOTE):
            return _ScannedBlock(unhidden, start + 1 + ends, hidden_ends, odd, counts)
        counts[:] = 0
    if has_quotes:
        text = _hide_quoted(text, separator)
        is_hidden = text[ends] == HIDDEN_END
        hidden_ends, ends = np.cumsum(~is_hidden)[is_hidden], ends[~is_hidden]
    if separator == _SPACE:
        text = _single_spaced(text)
    if not has_quotes and separator != _SPACE and _is_plain(text, ends, separator, len(is_numeric)):
        return _ScannedBlock(text, start + 1 + ends, hidden_ends, ends[:0], counts)
    return _ScannedBlock(
        text, start + 1 + ends, hidden_ends, _survey(text, separator, is_numeric, has_quotes, counts), counts
    )


def _is_plain(block: np.ndarray, ends: np.ndarray, separator: int, width: int) -> bool:
    """Whether `_survey` would find nothing. Most blocks are so, and this tells in a third of the time."""
    is_separator = block == separator
    first = block[np.append(0, ends[:-1] + 1)]
    if width < 2 or np.any((first == separator) | (first <= _SPACE)):
        return False
    separators = np.flatnonzero(is_separator)
    if len(separators) != (width - 1) * len(ends):
        return False
    if np.any(separators[width - 2 :: width - 1] > ends) or np.any(separators[width - 1 :: width - 1] < ends[:-1]):
        return False
    # A cell is padded if it begins with a space, or with a zero before another digit.
    is_padded = block[2:] - _ZERO < 10
    is_padded &= block[1:-1] == _ZERO
    is_padded |= block[1:-1] == _SPACE
    is_separator[ends] = True
    is_padded &= is_separator[:-2]
    return not (is_padded.any() or (block[0] == _ZERO and _ZERO <= block[1] <= _NINE))


def _block_end(raw: Bytes, start: int) -> tuple[int, bool]:
    """The end of a line that is outside quotation marks, or −1; and whether there are any before it."""
    stop = raw.find(b"\n", min(start + _BLOCK_BYTES, len(raw) - 1)) + 1
    quotes = 0
    if raw.find(b'"', start, stop) >= 0:
        quotes = int(np.count_nonzero(np.frombuffer(raw, np.uint8, stop - start, start) == _QUOTE))
    while quotes % 2:
        if (closing := raw.find(b'"', stop)) < 0:
            return -1, True
        before, stop = stop, raw.find(b"\n", closing) + 1
        quotes += raw[before:stop].count(b'"')
    return stop, quotes > 0


def _hide_quoted(block: np.ndarray, separator: int) -> np.ndarray:
    edges = np.concatenate([[0], np.flatnonzero(block == _QUOTE), [len(block)]])
    is_inside, block = np.repeat(np.arange(len(edges) - 1) % 2 == 1, np.diff(edges)), block.copy()
    block[is_inside & (block == _END)] = HIDDEN_END
    block[is_inside & (block == separator)] = HIDDEN_SEPARATOR
    if separator == _SPACE:
        block[is_inside & (block == _TAB)] = HIDDEN_TAB
    return block


def _single_spaced(block: np.ndarray) -> np.ndarray:
    """With one space for each run of blanks between cells, and none at a line's edges."""
    block = np.where(block == _TAB, _SPACE, block).astype(np.uint8)
    before = np.append(np.uint8(_END), block[:-1])
    block = block[(block != _SPACE) | ((before != _SPACE) & (before != _END))]
    return block[(block != _SPACE) | (np.roll(block, -1) != _END)]


def _survey(
    block: np.ndarray, separator: int, is_numeric: np.ndarray, has_quotes: bool, counts: np.ndarray
) -> np.ndarray:
    """The odd records. It adds to the `counts` of each column, and blanks the quotes in numeric ones."""
    width, cell_ends = len(is_numeric), np.flatnonzero((block == separator) | (block == _END))
    last_cells = np.flatnonzero(block[cell_ends] == _END)
    widths, starts = np.diff(last_cells, prepend=-1), np.append(0, cell_ends[:-1] + 1)
    first_cells, is_regular = last_cells - widths + 1, np.all(widths == width)

    def columns(cells: np.ndarray) -> np.ndarray:
        if is_regular:
            return cells % width
        record = np.searchsorted(last_cells, cells)
        return np.where(widths[record] == width, cells - first_cells[record], width)

    first = block[starts]
    if has_quotes:
        cells = np.flatnonzero(first == _QUOTE)
        cells = cells[(block[cell_ends[cells] - 1] == _QUOTE) & (cell_ends[cells] - starts[cells] > 1)]
        own = columns(cells)
        counts[1] += np.bincount(own[block[cell_ends[cells] - 2] == _ZERO], minlength=width + 1)
        counts[2] += np.bincount(own, minlength=width + 1)
        bare = cells[np.append(is_numeric, False)[own]]
        block[starts[bare]] = block[cell_ends[bare] - 1] = HIDDEN_QUOTE
        starts[cells] += 1
        first[cells] = block[starts[cells]]
    is_blank = np.isin(first[first_cells], (separator, _END, _SPACE, _TAB, _QUOTE, HIDDEN_QUOTE))
    is_blank &= np.isin(first[last_cells], (_END, _SPACE, _TAB, _QUOTE, HIDDEN_QUOTE))
    # Each odd record is read by itself, so clear most of those that merely have a missing value at both ends.
    is_blank[is_blank] = ~np.isin(first[first_cells[is_blank] + widths[is_blank] // 2], _LETTERS_AND_DIGITS)
    while (is_indented := (first == _SPACE) & (starts < cell_ends)).any():
        starts = starts + is_indented
        first = block[starts]
    zeros = np.flatnonzero(first == _ZERO)
    second = block[starts[zeros] + 1]
    counts[0] += np.bincount(columns(zeros[(second >= _ZERO) & (second <= _NINE)]), minlength=width + 1)
    return np.flatnonzero((widths != width) | is_blank)
