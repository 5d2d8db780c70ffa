"""Find the table among a file's rows: past any titles, and short of any notes or totals."""

import re
from collections import Counter
from typing import Any, NamedTuple

from .._errors import LmxError, check_count, listing, warn
from ._cells import is_numeric_gap, read_number, tidy
from ._grid import Grid, option

_SEARCHED = 60
_TOTALS = re.compile(r"(grand |sub)?totals?|sum|means?|averages?|avg", re.IGNORECASE)


class Body(NamedTuple):
    """The columns' names (empty where the header has none) and cells, and each row's line."""

    names: list[str]
    columns: list[tuple[Any, ...]]
    lines: list[int]


def _filled(row: list[Any]) -> int:
    return sum(tidy(cell) != "" for cell in row)


def _is_word(cell: Any) -> bool:
    return not (is_numeric_gap(cell) or read_number(cell).is_number)


def _locate(grid: Grid, width: int) -> int:
    """The header is the fullest early row that has words where the columns hold numbers."""
    sample = [[tidy(cell) for cell in row] for row in grid.rows[: 2 * _SEARCHED]]
    # R's write.table leaves out the cell above the row names.
    rows = {
        i: [""] * (width - len(row)) + row
        for i, row in enumerate(sample)
        if len(row) >= width - 1 and _filled(row[width:]) == 0
    }
    kinds = [Counter(_is_word(row[j]) for row in rows.values() if not is_numeric_gap(row[j])) for j in range(width)]
    numeric = [j for j, kind in enumerate(kinds) if kind[False] and kind[False] >= kind[True]]
    ranks = {i: (sum(_is_word(row[j]) for j in numeric), _filled(row)) for i, row in rows.items() if i < _SEARCHED}
    best = max(ranks, key=ranks.__getitem__, default=0)
    above = [i for i in ranks if i < best and numeric and ranks[i] == (0, ranks[best][1])]
    if not ranks or (numeric and not ranks[best][0]) or (above and above[-1] == best - 1 and len(above) == best):
        line = grid.lines[next(iter(ranks), 0)]
        raise LmxError(
            f"line {line} looks like data, not a header. If it does name the columns, pass {option('header', line)}; "
            f"if the file has no header, {option('header', 0)}."
        )
    if len(numeric) > 1 and ranks.get(best + 1, (0, 0))[0] == len(numeric):
        first, second = grid.lines[best : best + 2]
        raise LmxError(
            f"lines {first} and {second} both look like headers. Choose one with {option('header', first)}, and if "
            f"the other is a row of units below it, leave that out with {option('skip', second)}."
        )
    return best


def _notes_at_end(rows: list[list[Any]], lines: list[int], width: int) -> int:
    """How many last rows are footnotes or totals."""
    count = 0
    for row in reversed(rows[1:][-20:]):
        cells = [tidy(cell) for cell in row if tidy(cell) != ""]
        words = [cell for cell in cells if isinstance(cell, str) and _is_word(cell)]
        total = [word for word in words[:1] if _TOTALS.fullmatch(word.rstrip(":")) and len(words) == 1 < len(cells)]
        note = width > 1 and words == cells and (len(cells) == 1 or len(row) != width)
        if not note and not (total and sum(total[0] in other for other in rows) <= 1):
            break
        count += 1
    if count:
        warn(
            f"Line {listing(lines[-count:])} looks like a note or a total, and was left out. To keep it, pass "
            f"{option('footer', 0)}."
        )
    return count


def find_body(grid: Grid, header: int | None, footer: int | None, skip: list[int]) -> Body:
    """Cut the table out of the grid, and refuse rows of the wrong length."""
    kept = [i for i, line in enumerate(grid.lines) if line not in skip and (header is None or line >= header)]
    grid = grid._replace(rows=[grid.rows[i] for i in kept], lines=[grid.lines[i] for i in kept])
    if len(grid.rows) < 1 + (header != 0):
        raise LmxError("it has no rows of data below a header.")
    width = max(Counter(map(len, grid.rows[:1000])).items(), key=lambda pair: pair[::-1])[0]
    start = _locate(grid, width) + 1 if header is None else int(header > 0)
    names = (
        [" ".join(str(tidy(cell)).split()) for cell in grid.rows[start - 1]]
        if start
        else [f"V{j + 1}" for j in range(width)]
    )
    rows, lines = grid.rows[start:], grid.lines[start:]
    end = len(rows) - (_notes_at_end(rows, lines, width) if footer is None else check_count("footer", footer, least=0))
    pairs = [
        (row, line)
        for row, line in zip(rows[: max(end, 0)], lines, strict=False)
        if not start or row != grid.rows[start - 1]
    ]
    if not pairs:
        raise LmxError("it has no rows of data below a header.")
    if len(names) == width - 1 and any(_filled(row[-1:]) for row, _ in pairs if len(row) == width):
        labelled = grid.separator in (" ", "\t") or (width > 2 and len({row[0] for row, _ in pairs}) == len(pairs))
        names = [""] * labelled + names
    while len(names) > width and not names[-1]:
        names.pop()
    for row, line in pairs:
        if len(row) < len(names) or (len(row) > len(names) and _filled(row[len(names) :])):
            raise LmxError(
                f"line {line} has {len(row)} cells, but the header has {len(names)}. Mend the line, leave it out with "
                f"{option('skip', line)}, or name the separator, as in {option('sep', ';')}."
            )
    return Body(names, list(zip(*(row for row, _ in pairs), strict=False))[: len(names)], [line for _, line in pairs])
