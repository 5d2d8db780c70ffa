"""The two plain kinds of result: a test, and a table with notes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from ._render import Paragraph, Printable, Section, as_html, as_text, number, p_value


@dataclass(frozen=True, repr=False, eq=False)
class TestResult(Printable):
    """The outcome of a test. `df` and `den_df` are None where the test has none."""

    __test__ = False  # so that pytest does not collect it from users' test modules

    name: str
    symbol: str
    statistic: float
    df: float | None
    den_df: float | None
    p_value: float
    note: str = ""

    def _parts(self) -> list[Paragraph]:
        degrees = ", ".join(number(df) for df in (self.df, self.den_df) if df is not None)
        symbol = f"{self.symbol}({degrees})" if degrees else self.symbol
        p = p_value(self.p_value)
        line = f"{self.name}: {symbol} = {number(self.statistic)}, p {'< ' + p[1:] if p[0] == '<' else '= ' + p}"
        return [f"{line} ({self.note})" if self.note else line]


class NotedTable(pd.DataFrame):
    """A data frame that prints with a heading and with `notes` beneath. Operations on it give plain frames."""

    _metadata = ["heading", "notes"]
    heading: str = ""
    notes: tuple[str, ...] = ()

    def _parts(self) -> list[Paragraph]:
        return [Section(self.heading, pd.DataFrame(self)), *self.notes]

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())


def noted(table: Any, heading: str, notes: Sequence[str] = ()) -> NotedTable:
    """Attach a heading and notes to a table."""
    result = NotedTable(table)
    result.heading, result.notes = heading, tuple(notes)
    return result
