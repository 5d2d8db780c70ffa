"""Find the table among a file's rows: past any titles, and short of any notes or totals."""

import re
from collections import Counter
from typing import Any, NamedTuple

from .._errors import LmxError, check_count, listing, warn
from ._cells import is_numeric_missing, is_word, read_number, tidy
from ._footer import notes_at_end
from ._grid import CellGrid, Quoted, option

_SEARCHED = 60


class Body(NamedTuple):
    """The columns' names (empty where the header has none) and cells, and each row's line."""

    names: list[str]
    columns: list[tuple[Any, ...]]
    lines: list[int]


def _filled(row: list[Any]) -> int:
    return sum(tidy(cell) != "" for cell in row)


class _Look(NamedTuple):
    """How much a row looks like a header. Greater is more."""

    words: int  # where the columns hold numbers
    filled: int


def _look(row: list[Any], below: list[Any] | None, numeric: list[int]) -> _Look:
    # The cell above a column of row names is empty in a header.
    is_above_data = below is not None and any(read_number(below[j]).is_number for j in numeric)
    has_row_names = is_above_data and len(row) > 1 and row[0] == "" and all(map(is_word, row[1:]))
    named = ["(row)", *row[1:]] if has_row_names else row
    return _Look(sum(is_word(named[j]) for j in numeric), _filled(named))


def _locate(grid: CellGrid, width: int) -> int:
    """The header is the fullest early row that has words where the columns hold numbers."""
    sample = [[tidy(cell) for cell in row] for row in grid.rows[: 2 * _SEARCHED]]
    if grid.separator == "\t":
        sample = [split if len(row) < width == len(split := _split_at(row, " {2,}")) else row for row in sample]
    # R's write.table leaves out the cell above the row names.
    rows = {
        i: [""] * (width - len(row)) + row
        for i, row in enumerate(sample)
        if len(row) >= width - 1 and _filled(row[width:]) == 0
    }
    kinds = [Counter(is_word(row[j]) for row in rows.values() if not is_numeric_missing(row[j])) for j in range(width)]
    numeric = [j for j, kind in enumerate(kinds) if kind[False] and kind[False] >= kind[True]]
    looks = {i: _look(row, rows.get(i + 1), numeric) for i, row in rows.items() if i < _SEARCHED}
    looks = _above_the_data(looks) if numeric else _above_repeated_labels(looks, rows)
    best = max(looks, key=looks.__getitem__, default=0)
    above = [i for i in looks if i < best and numeric and looks[i] == (0, looks[best].filled)]
    if not looks or (numeric and not looks[best].words) or (above and len(above) == best):
        line = grid.lines[next(iter(looks), 0)]
        raise LmxError(
            f"line {line} looks like data, not a header. If it does name the columns, pass {option('header', line)}; "
            f"if the file has no header, {option('header', 0)}."
        )
    if further := _further_headers(grid, rows, best, numeric):
        first, *others = grid.lines[best : best + further + 1]
        raise LmxError(
            f"lines {listing([first, *others[:-1]])} and {others[-1]} look like headers. To name the columns by the "
            f"first, pass {option('skip', others if further > 1 else others[0])}; by the last, "
            f"{option('header', others[-1])}."
        )
    # Numbers show where the data begin. Without them, or where a line above has both words and numbers, nothing does.
    if doubtful := [i for i in range(best) if _may_be_data(sample[i], rows[best], numeric)]:
        warn(
            f"Line {grid.lines[best]} was taken for the header, and line {listing(grid.lines[i] for i in doubtful)} "
            f"left out. To choose another, pass its number, as in {option('header', grid.lines[doubtful[0]])}."
        )
    return best


def _may_be_data(row: list[Any], header: list[Any], numeric: list[int]) -> bool:
    """Whether a row above the header is too like the table to be a title."""
    if _filled(row) < max(2, _filled(header) / 2):
        return False
    return not numeric or (len(row) == len(header) and all(read_number(row[j]).is_number for j in numeric))


def _above_repeated_labels(looks: dict[int, _Look], rows: dict[int, list[Any]]) -> dict[int, _Look]:
    """In a table of text, a row is data once one of its labels comes again below. A remark makes it no header."""
    for i in looks:
        others = [row for j, row in rows.items() if j > i and row != rows[i]]
        if looks[i].filled > 1 and any(
            cell != "" and cell == row[j] for row in others for j, cell in enumerate(rows[i])
        ):
            return {j: look for j, look in looks.items() if j < i} or {i: looks[i]}
    usual = Counter(look.filled for look in looks.values()).most_common(1)[0][0] if looks else 0
    return {i: look._replace(filled=min(look.filled, max(usual, 2))) for i, look in looks.items()}


def _above_the_data(looks: dict[int, _Look]) -> dict[int, _Look]:
    """Once full rows of data follow a likely header, a later row with words among its numbers is data too."""
    fullest = max((look.filled for look in looks.values()), default=0)
    for i, look in looks.items():
        below = [looks.get(i + 1), looks.get(i + 2)]
        is_likely = look.words and look.filled >= max(fullest - 1, 2)
        if is_likely and all(row is not None and not row.words and row.filled >= look.filled - 1 for row in below):
            return {j: other for j, other in looks.items() if j <= i}
    return looks


def _further_headers(grid: CellGrid, rows: dict[int, list[Any]], best: int, numeric: list[int]) -> int:
    """How many rows below the header go on with it: units, questions, or the parts of a merged cell."""
    for count in (1, 2):
        if any(str(cell).startswith('{"ImportId"') for cell in rows.get(best + count, ())):  # Qualtrics writes these
            return count
    count = 0
    while numeric and best + count + 1 in rows and all(is_word(rows[best + count + 1][j]) for j in numeric):
        count += 1
    if count and len(numeric) > 1:
        return count
    header, below = rows[best], rows.get(best + 1)
    if below is None or len(grid.rows[best]) < len(below):
        return 0
    # A name that spans columns leaves the next cell empty, or is repeated in it.
    spans = any(header[j] in ("", header[j - 1]) and header[j - 1] != "" != below[j] for j in range(1, len(below)))
    is_stacked = header[0] == "" or below[0] in ("", header[0])
    return int(spans and (is_stacked or grid.lines[best] in grid.spanning))


def _with_one_more_name(names: list[str], rows: list[list[Any]], separator: str | None) -> list[str]:
    """The rows have one cell more than the header: R's row names come first, or a column with no name last."""
    first, last = [row[0] for row in rows], [tidy(row[-1]) for row in rows]
    are_distinct, are_quoted = len(set(first)) == len(first), all(isinstance(cell, Quoted) for cell in first)
    if "" in last and not (are_distinct and are_quoted and first[0] == "1"):
        warn(f"The header has no name for the last column, which was named V{len(names) + 1}.")
        return [*names, ""]
    is_spaced = separator in (" ", "\t")
    if not are_distinct or (len(names) < 2 and not is_spaced and not are_quoted):
        return names
    if not are_quoted and (not is_spaced or any(isinstance(read_number(cell).point, float) for cell in first)):
        warn("The header is one name short, so the first field of each line became the index, as R's row names do.")
    return ["", *names]


def _names(header: list[Any], width: int, separator: str | None) -> list[str]:
    """Between tabs, a header that is short of names may have spaces in place of some."""
    if separator == "\t" and len(header) < width:
        if len(split := _split_at(header, " {2,}")) == width:
            header = split
        elif len(_split_at(header, " +")) == width:
            warn(f"The header is short of names. If spaces part some of them, pass {option('sep', 'space')}.")
    return [" ".join(str(tidy(cell)).split()) for cell in header]


def _split_at(row: list[str], pattern: str) -> list[str]:
    return [part for cell in row for part in ([cell] if isinstance(cell, Quoted) else re.split(pattern, cell.strip()))]


def _is_a_rule(row: list[Any]) -> bool:
    cells = [str(cell) for cell in map(tidy, row) if cell != ""]
    return len(row) > 1 and all(re.fullmatch(r"[\[(]?[-–—=]+[\])]?", cell) for cell in cells)


def find_body(grid: CellGrid, header: int | None, footer: int | None, skip: list[int]) -> Body:
    """Cut the table out of the grid, and refuse rows of the wrong length."""
    if header and header not in set(grid.lines) - set(skip):
        raise LmxError(f"line {header} is empty, skipped or past the end, so it cannot be the header.")
    kept = [i for i, line in enumerate(grid.lines) if line not in skip and (header is None or line >= header)]
    grid = grid._replace(rows=[grid.rows[i] for i in kept], lines=[grid.lines[i] for i in kept])
    if len(grid.rows) < 1 + (header != 0):
        raise LmxError("it has no rows of data below a header.")
    width = max(Counter(map(len, grid.rows[:1000])).items(), key=lambda pair: pair[::-1])[0]
    start = _locate(grid, width) + 1 if header is None else int(header > 0)
    names = _names(grid.rows[start - 1], width, grid.separator) if start else [f"V{j + 1}" for j in range(width)]
    rows, lines = grid.rows[start:], grid.lines[start:]
    if start and len(rows) > 1 and _is_a_rule(rows[0]):
        warn(f"Line {lines[0]} holds only dashes, as a row of units or a rule does, and was left out.")
        rows, lines = rows[1:], lines[1:]
    end = len(rows) - (notes_at_end(rows, lines, width) if footer is None else check_count("footer", footer, least=0))
    pairs = [
        (row, line)
        for row, line in zip(rows[: max(end, 0)], lines, strict=False)
        if not start or row != grid.rows[start - 1]
    ]
    if not pairs:
        raise LmxError("it has no rows of data below a header.")
    if len(names) == width - 1 and any(_filled(row[-1:]) for row, _ in pairs if len(row) == width):
        names = _with_one_more_name(names, [row for row, _ in pairs if len(row) == width], grid.separator)
    while len(names) > width and not names[-1]:
        names.pop()
    for row, line in pairs:
        if len(row) < len(names) or (len(row) > len(names) and _filled(row[len(names) :])):
            raise LmxError(
                f"line {line} has {len(row)} cells, but the header has {len(names)}. Mend the line, leave it out with "
                f"{option('skip', line)}, or name the separator, as in {option('sep', ';')}."
            )
    return Body(names, list(zip(*(row for row, _ in pairs), strict=False))[: len(names)], [line for _, line in pairs])
