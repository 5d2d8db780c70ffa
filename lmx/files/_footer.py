"""Rows at the end of a table that are notes or summaries, and no data."""

import itertools
import re
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, warn
from ._cells import is_word, read_number, tidy
from ._grid import option

_SEARCHED = 20
_TOTALS = re.compile(r"(grand |sub|overall |column )?(totals?|sum|means?|averages?|avg)( ?\(.*\))?", re.IGNORECASE)
# These are also names, states and countries. Unless a total stands above them, their numbers must bear them out.
_STATISTICS: dict[str, Callable[[np.ndarray], Any]] = {
    r"sd|s\.d|st(d|andard)?\.? ?dev(iation)?|std": lambda x: x.std(ddof=1),
    r"sem?|s\.e(\.m)?|st(d|andard)\.? ?err(or)?": lambda x: x.std(ddof=1) / np.sqrt(len(x)),
    r"var(iance)?": lambda x: x.var(ddof=1),
    r"cv ?(%|\(%\))?": lambda x: 100 * x.std(ddof=1) / (x.mean() or np.nan),
    r"median": np.median,
    r"min(imum)?": np.min,
    r"max(imum)?": np.max,
    r"range": np.ptp,
    r"n|count": len,
}


def notes_at_end(rows: list[list[Any]], lines: list[int], width: int) -> int:
    """How many last rows are footnotes, totals or other summaries."""
    first = len(rows)
    while first > max(len(rows) - _SEARCHED, 1) and _may_be_footer(rows[first - 1], rows, width):
        first -= 1
    # A doubtful row at the top of these is data, unless it does summarise the rows above it.
    while first < len(rows) and (statistic := _statistic(rows[first])) and not _bears_out(statistic, rows, first):
        first += 1
    if first < len(rows):
        warn(
            f"Line {listing(lines[first:])} looks like a note or a total, and was left out. To keep it, pass "
            f"{option('footer', 0)}."
        )
    return len(rows) - first


def point_out_total(frame: pd.DataFrame) -> None:
    """Warn of a last row that no label marks as a total, but whose numbers add up the rows above it."""
    if len(frame) < 3:
        return
    last = frame.iloc[-1]
    numeric = [j for j, dtype in enumerate(frame.dtypes) if dtype.kind in "fi" and pd.notna(last.iloc[j])]
    is_unlabelled = any(pd.isna(last.iloc[j]) and frame.iloc[-20:-1, j].notna().all() for j in range(frame.shape[1]))
    summaries = [_summary_in(frame.iloc[:, j].to_numpy(float)) for j in numeric]
    # Small whole numbers often add up by chance, so a row that has all its labels needs more rows or more columns.
    is_telling = is_unlabelled or len(frame) + 2 * len(numeric) > 7
    if summaries and all(summaries) and is_telling and (is_unlabelled or set(summaries) == {"total"}):
        warn(
            f"The last row holds the {summaries[0]} of the rows above it, and was kept. To leave it out, pass "
            f"{option('footer', 1)}; to keep it, {option('footer', 0)}."
        )


def _summary_in(column: np.ndarray) -> str | None:
    above, last = column[:-1][np.isfinite(column[:-1])], column[-1]
    if len(above) < 2 or last in above or not last:
        return None
    digit = 0.51 * 10.0 ** -len(str(last).partition(".")[2])
    is_total, is_mean = np.isclose([above.sum(), above.mean()], last, 1e-9, digit)
    return "total" if is_total else "mean" if is_mean else None


def footer_labels(rows: list[list[Any]], width: int) -> tuple[list[str], bool]:
    """For a table's last rows: the labels that may mark a summary, and whether all rows must bear one out."""
    footer = list(itertools.takewhile(lambda row: _may_be_footer(row, [], width), reversed(rows[-_SEARCHED:])))
    return [label for label in map(_sole_label, footer) if label], bool(footer and _statistic(footer[-1]))


def _filled(row: list[Any]) -> list[Any]:
    return [cell for cell in map(tidy, row) if cell != ""]


def _words(row: list[Any]) -> list[str]:
    return [cell for cell in _filled(row) if isinstance(cell, str) and is_word(cell)]


def _sole_label(row: list[Any]) -> str:
    """The one word of a row that otherwise holds numbers."""
    words = _words(row)
    return words[0] if len(words) == 1 < len(_filled(row)) else ""


def _statistic(row: list[Any]) -> Callable[[np.ndarray], Any] | None:
    label = _sole_label(row).rstrip(":.")
    return next((value for name, value in _STATISTICS.items() if re.fullmatch(name, label, re.IGNORECASE)), None)


def _may_be_footer(row: list[Any], rows: list[list[Any]], width: int) -> bool:
    cells, label = _filled(row), _sole_label(row)
    if width > 1 and _words(row) == cells and (len(cells) == 1 or len(row) != width):
        return True
    is_summary = _TOTALS.fullmatch(label.rstrip(":.")) or _statistic(row)
    return bool(is_summary) and sum(label in other for other in rows) <= 1


def _number(cell: Any) -> float | None:
    reading = read_number(tidy(cell))
    return reading.comma if reading.point is None else reading.point


def _bears_out(statistic: Callable[[np.ndarray], Any], rows: list[list[Any]], position: int) -> bool:
    """Whether each number of a row is that statistic of the column above it, to the digits written."""
    for column, cell in enumerate(rows[position]):
        if (value := _number(cell)) is None:
            continue
        above = [number for row in rows[:position] for number in map(_number, row[column : column + 1])]
        present = np.array([number for number in above if number is not None], float)
        last_digit = 10.0 ** -len(str(value).partition(".")[2])
        with np.errstate(all="ignore"):
            if len(present) < 2 or not abs(statistic(present) - value) <= 0.51 * last_digit + 1e-9 * abs(value):
                return False
    return True
