"""Choose one sheet of a workbook, and lay out its cells."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from .._errors import LmxError, listing, suggestion, warn
from ._cells import read_number, tidy
from ._grid import CellGrid, Quoted, option, require_cells


class Merge(NamedTuple):
    """A block of merged cells, whose value is in its first."""

    lines: range
    columns: range


class Sheet(NamedTuple):
    """A sheet of any format. Lines and columns count from 1."""

    title: str
    visible: bool
    cells: dict[tuple[int, int], Any]  # only those that hold anything
    merges: list[Merge]
    hidden_lines: set[int]
    check: Callable[[], None] | None = None  # what else the format must verify, if this sheet is chosen


def _holds_table(sheet: Sheet) -> bool:
    """A sheet of notes or a cover has no numbers to model. Numbers may be stored as text."""
    numbers = (cell for cell in sheet.cells.values() if read_number(tidy(cell)).is_number)
    return all(next(numbers, None) is not None for _ in range(3))


def _choose(sheets: Sequence[Sheet], wanted: str | int | None) -> Sheet:
    names = [sheet.title for sheet in sheets]
    if not sheets:
        raise LmxError("it has no worksheet.")
    if wanted is not None:
        if str(wanted) not in names and not (str(wanted).isdecimal() and 1 <= int(wanted) <= len(names)):
            raise LmxError(f"it has no sheet {wanted!r}. {suggestion(wanted, names)}")
        return sheets[names.index(str(wanted)) if str(wanted) in names else int(wanted) - 1]
    used = [sheet for sheet in sheets if sheet.visible and sheet.cells] or sheets[:1]
    tables = list(filter(_holds_table, used)) or used
    if len(tables) > 1:
        raise LmxError(
            f"it has tables in the sheets {listing(repr(s.title) for s in tables)}. Choose one, as in "
            f"{option('sheet', tables[0].title)}."
        )
    for sheet in sheets:
        if not sheet.visible and len(sheet.cells) > len(tables[0].cells) and _holds_table(sheet):
            warn(f"A hidden sheet holds a larger table. To read that, pass {option('sheet', sheet.title)}.")
    return tables[0]


def sheet_grid(sheets: Sequence[Sheet], wanted: str | int | None) -> CellGrid:
    """The values of the sheet with the table. A cell merged down several rows holds for each of them."""
    sheet = _choose(sheets, wanted)
    if sheet.check is not None:
        sheet.check()
    cells = {place: Quoted(cell) if isinstance(cell, str) else cell for place, cell in sheet.cells.items()}
    lines, columns = (sorted({place[axis] for place in cells}) for axis in (0, 1))
    require_cells(len(lines) * len(columns), 0)
    for merge in sheet.merges:
        for line in merge.lines[1:]:
            cells[line, merge.columns[0]] = cells.get((merge.lines[0], merge.columns[0]), "")
    if hidden := [line for line in lines if line in sheet.hidden_lines]:
        warn(f"Row {listing(hidden, 5)} is hidden or filtered out in the workbook, and was read all the same.")
    spanning = frozenset(merge.lines[0] for merge in sheet.merges if len(set(merge.columns) & set(columns)) > 1)
    return CellGrid([[cells.get((line, column), "") for column in columns] for line in lines], lines, None, spanning)
