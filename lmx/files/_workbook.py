"""Read one sheet of an Excel workbook."""

import io
import warnings
import zipfile
from typing import Any

from .._errors import LmxError, listing, suggestion, warn
from ._grid import MAX_WORKBOOK_BYTES, Grid, option, require_size


def _open(raw: bytes, values: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
        return openpyxl.load_workbook(io.BytesIO(raw), data_only=values, keep_links=False)


def _filled(sheet: Any) -> dict[tuple[int, int], Any]:
    """Only the cells that exist: formatting can stretch a sheet to a million empty rows."""
    return {place: cell for place, cell in sheet._cells.items() if cell.value is not None and str(cell.value).strip()}


def _choose(book: Any, wanted: str | int | None) -> Any:
    names = [sheet.title for sheet in book.worksheets]
    if wanted is not None:
        if str(wanted) not in names and not (str(wanted).isdecimal() and 1 <= int(wanted) <= len(names)):
            raise LmxError(f"it has no sheet {wanted!r}. {suggestion(wanted, names)}")
        return book[str(wanted) if str(wanted) in names else names[int(wanted) - 1]]
    used = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible" and _filled(sheet)] or book.worksheets[
        :1
    ]
    # A sheet of notes or a cover has no numbers to model.
    tables = [sheet for sheet in used if sum(cell.data_type == "n" for cell in _filled(sheet).values()) > 2] or used
    if len(tables) > 1:
        raise LmxError(
            f"it has tables in the sheets {listing(repr(s.title) for s in tables)}. Choose one, as in "
            f"{option('sheet', tables[0].title)}."
        )
    return tables[0]


def read_sheet(raw: bytes, wanted: str | int | None) -> Grid:
    """The sheet's values. A cell merged down several rows holds for each of them."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            require_size(sum(member.file_size for member in archive.infolist()), MAX_WORKBOOK_BYTES)
        sheet = _choose(_open(raw, values=True), wanted)
        formulas = [cell for cell in _filled(_open(raw, values=False)[sheet.title]).values() if cell.data_type == "f"]
    except LmxError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in the library
        raise LmxError(
            f"it is not an .xlsx workbook, or is damaged ({error}). Save it again as .xlsx or CSV."
        ) from None
    for formula in formulas:
        if (cell := sheet[formula.coordinate]).value is None and cell.data_type == "n":
            raise LmxError(
                f"the formula in cell {cell.coordinate} has no stored result. Open and save the workbook first."
            )
    cells = {place: cell.value for place, cell in _filled(sheet).items()}
    lines, columns = (sorted({place[axis] for place in cells}) for axis in (0, 1))
    require_size(len(lines) * len(columns), MAX_WORKBOOK_BYTES)
    for merged in sheet.merged_cells.ranges:
        for line in range(merged.min_row + 1, merged.max_row + 1):
            cells[line, merged.min_col] = cells.get((merged.min_row, merged.min_col), "")
    if hidden := [line for line in lines if line in sheet.row_dimensions and sheet.row_dimensions[line].hidden]:
        warn(f"Row {listing(hidden, 5)} is hidden or filtered out in the workbook, and was read all the same.")
    return Grid([[cells.get((line, column), "") for column in columns] for line in lines], lines, None)
