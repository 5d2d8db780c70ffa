"""The sheets of an old .xls workbook."""

import datetime
import io
import re
from typing import Any

from .._errors import LmxError
from ..runtime._memory import require_memory
from ._grid import extra_library
from ._workbook import Merge, Sheet

_DOUBLES_PER_BYTE = 5


def xls_sheets(raw: bytes) -> list[Sheet]:
    """All worksheets."""
    xlrd = extra_library("xlrd", "an old .xls workbook")
    require_memory(_DOUBLES_PER_BYTE * len(raw), "the workbook", "Save it as Parquet.")
    try:
        book = xlrd.open_workbook(file_contents=raw, formatting_info=True, ragged_rows=True, logfile=io.StringIO())
        return [_sheet(xlrd, sheet) for sheet in book.sheets()]
    except Exception as error:  # a damaged workbook can fail anywhere in the library
        raise LmxError(
            f"it has a password, is damaged, or is no workbook ({error}). Save it again as .xlsx or CSV."
        ) from None


def _sheet(xlrd: Any, sheet: Any) -> Sheet:
    cells = {
        (line, column): _value(xlrd, cell, sheet.book)
        for line, row in enumerate(sheet.get_rows(), start=1)
        for column, cell in enumerate(row, start=1)
        if str(cell.value).strip()
    }
    merges = [
        Merge(range(top + 1, bottom + 1), range(left + 1, right + 1)) for top, bottom, left, right in sheet.merged_cells
    ]
    hidden = {row + 1 for row, details in sheet.rowinfo_map.items() if details.hidden}
    return Sheet(sheet.name, sheet.visibility == 0, cells, merges, hidden)


def _value(xlrd: Any, cell: Any, book: Any) -> Any:
    """As openpyxl would give it."""
    if cell.ctype == xlrd.XL_CELL_DATE:
        if re.search(r"(?i)\[(h+|m+|s+)\]", book.format_map[book.xf_list[cell.xf_index].format_key].format_str):
            return datetime.timedelta(seconds=round(86400 * cell.value, 3))
        moment = xlrd.xldate_as_datetime(cell.value, book.datemode)
        return moment.time() if 0 <= cell.value < 1 else moment
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code[cell.value]
    is_whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer() and abs(cell.value) < 2**53
    return int(cell.value) if is_whole else cell.value
