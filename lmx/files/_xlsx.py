"""The sheets of an .xlsx workbook."""

import functools
import io
import re
import warnings
import zipfile
from typing import Any

from .._errors import LmxError, warn
from ..runtime._memory import require_memory
from ._grid import MAX_WORKBOOK_BYTES, require_size
from ._package import in_usual_layout, main_part
from ._workbook import Merge, Sheet

_DOUBLES_PER_BYTE = 3  # of unpacked XML, once openpyxl has made an object of each cell, twice


def xlsx_sheets(raw: bytes) -> list[Sheet]:
    """All worksheets."""
    try:
        with zipfile.ZipFile(io.BytesIO(raw)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            require_size(size, MAX_WORKBOOK_BYTES)
            require_memory(_DOUBLES_PER_BYTE * size, "the workbook", "Save it as Parquet.")
            workbook = main_part(archive)
            raw, settings = in_usual_layout(archive, workbook) or raw, archive.read(workbook)
        is_stale = re.search(rb'fullCalcOnLoad="(1|true)"', settings) is not None
        pairs = zip(_open(raw, values=True).worksheets, _open(raw, values=False).worksheets, strict=True)
        return [_sheet(values, formulas, is_stale) for values, formulas in pairs]
    except LmxError:
        raise
    except Exception as error:  # a damaged workbook can fail anywhere in the library
        raise LmxError(
            f"it is not an .xlsx workbook, or is damaged ({error}). Save it again as .xlsx or CSV."
        ) from None


def _open(raw: bytes, values: bool) -> Any:
    import openpyxl

    with warnings.catch_warnings(action="ignore"):  # of styles and extensions, which hold no data
        return openpyxl.load_workbook(io.BytesIO(raw), data_only=values, keep_links=False)


def _sheet(values: Any, formulas: Any, is_stale: bool) -> Sheet:
    from openpyxl.utils.escape import unescape

    cells = {}
    # Only the cells that exist: formatting can stretch a sheet to a million empty rows.
    for place, cell in values._cells.items():
        value = unescape(cell.value).replace("\r\n", "\n") if isinstance(cell.value, str) else cell.value
        if value is not None and str(value).strip():
            cells[place] = value
    merges = [
        Merge(range(merged.min_row, merged.max_row + 1), range(merged.min_col, merged.max_col + 1))
        for merged in values.merged_cells.ranges
    ]
    hidden = {line for line, row in values.row_dimensions.items() if row.hidden}
    results = [values[cell.coordinate] for cell in formulas._cells.values() if cell.data_type == "f"]
    check = functools.partial(_check_formulas, results, is_stale)
    return Sheet(values.title, values.sheet_state == "visible", cells, merges, hidden, check)


def _check_formulas(results: list[Any], is_stale: bool) -> None:
    """A program that writes formulas but cannot calculate them stores nothing, or zero, as their results."""
    all_zero = all(cell.value in (0, "0") for cell in results)
    for cell in results:
        if (cell.value is None and cell.data_type == "n") or (is_stale and all_zero):
            raise LmxError(
                f"the formula in cell {cell.coordinate} has no stored result. Open and save the workbook first."
            )
    zeros = [cell for cell in results if cell.value in (0, "0")]
    if (is_stale and zeros) or (all_zero and len(zeros) > 1):
        warn(
            f"The formula in cell {zeros[0].coordinate} has the result 0, and may never have been calculated. "
            "To be sure, open and save the workbook."
        )
