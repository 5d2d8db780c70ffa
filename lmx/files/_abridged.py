"""Columns with very many distinct cells. The ordinary ones are read as an array, and only the rest one by one."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from ._cells import NUMERIC_MISSING
from ._columns import CODES, RawColumn, point_out_labels, text_column

FEW_CELLS = 2000
_SAMPLED = 200
# A line that is surely a label as it stands: ASCII, with no blank at its edges, and with what no number has.
_LABEL = re.compile(
    r"^(?=[!-~])(?=[ -~]*?(?:[a-df-hj-mo-su-xzA-DF-HJ-MO-SU-XZ:/_]|\d-))(?![-+]?\d[\d.,]* ?\D+$)[ -~]*[!-~]$",
    re.MULTILINE,
)


def has_fractions(values: np.ndarray) -> bool:
    """Whether any finite number is not whole. The first few usually tell."""
    return values.dtype.kind == "f" and any(
        np.any(np.trunc(part) < part) or np.any(np.trunc(part) > part) for part in (values[:_SAMPLED], values)
    )


class _Abridged(RawColumn):
    """It holds the cells of some `rows`. The `whole` column has the right values in all others."""

    rows: np.ndarray
    whole: Any


class ManyNumbers(_Abridged):
    """Most cells are plain numbers, which pandas has read."""

    @classmethod
    def around(cls, sample: RawColumn, rows: np.ndarray, whole: np.ndarray, is_quoted: bool) -> "ManyNumbers":
        """`sample` holds the first rows, and one of each cell that is no plain number."""
        column = cls.__new__(cls)
        vars(column).update(vars(sample), rows=rows, whole=whole, numeric=True, quoted=sample.quoted | is_quoted)
        least, most = np.fmin.reduce(whole), np.fmax.reduce(whole)
        # The second least only matters beside a code for missing values.
        extremes = [least, most, whole[whole > least].min(initial=most) if least in CODES else most]
        is_whole = np.isfinite(extremes).all() and not has_fractions(whole)
        column.further = [int(value) if is_whole else float(value) for value in extremes]
        return column

    def values(self, mark: str | None, quotes_mean_text: bool = False) -> Any:
        own = np.asarray(super().values(mark, quotes_mean_text))
        if own.dtype != object:
            return self.whole
        values = self.whole.astype(object)
        values[np.isnan(self.whole)] = None
        values[self.rows] = own
        return values


class ManyLabels(_Abridged):
    """Most cells are labels that need no tidying, such as identifiers."""

    twins: list[str]  # those that differ only in case or spacing

    @classmethod
    def among(
        cls,
        name: str,
        distinct: np.ndarray,
        codes: np.ndarray,
        quoted: np.ndarray,
        lines: Any,
        na: Collection[str],
        as_text: bool,
    ) -> RawColumn | None:
        """None if too many of the distinct cells are not ordinary."""
        cells = distinct.tolist()
        text = "\n".join(cells)
        if text.count("\n") >= len(cells):
            return None
        is_special = np.array(list(map(bool, _LABEL.sub("", text).split("\n")))) | (distinct == "")
        short = np.flatnonzero(np.fromiter(map(len, cells), int, len(cells)) <= max(map(len, [*NUMERIC_MISSING, *na])))
        short_cells = pd.Index(distinct[short])
        is_special[short] |= short_cells.str.lower().isin(NUMERIC_MISSING) | short_cells.isin(na)
        if is_special.sum() > min(FEW_CELLS, len(cells) / 4):
            return None
        is_fixed = is_special[codes]
        first_unquoted = np.argmin(quoted | is_fixed)
        head = is_fixed[: np.count_nonzero(is_fixed) + _SAMPLED]
        is_fixed[np.flatnonzero(~head)[:_SAMPLED]] = is_fixed[first_unquoted] = True
        rows = np.flatnonzero(is_fixed)
        own, used = pd.factorize(codes[rows])
        column = cls(name, distinct[used], own, quoted[rows], np.asarray(lines)[rows], na, as_text)
        column.numeric, column.rows, column.whole = False, rows, (distinct, codes)
        column.twins = distinct[_have_twins(text) & ~is_special].tolist()
        return column

    def values(self, mark: str | None, quotes_mean_text: bool = False) -> Any:
        (distinct, codes), own = self.whole, np.asarray(self.labels(quotes_mean_text), object)
        positions, labels = pd.factorize(own, use_na_sentinel=False)
        codes = codes.copy()
        codes[self.rows] = len(distinct) + positions
        if not set(self.twins) <= set(self.cells):
            point_out_labels(self.name, self.twins)
        return text_column([*distinct, *labels], codes)


def _have_twins(text: str) -> np.ndarray:
    """For a distinct label on each line, whether another differs from it only in case or spacing."""
    folded = text.replace(" ", "").lower()
    if folded == text or (text.isascii() and folded.upper() == text):
        return np.zeros(text.count("\n") + 1, bool)
    return pd.Index(folded.split("\n"), dtype=object).duplicated(keep=False)
