"""One description of a result, rendered as text for a terminal or as HTML for a notebook."""

import html
import math
import numbers
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._version import Versioned

_MOST_ROWS = 60
_SPELLED = {
    "χ": "chi",
    "λ": "lambda",
    "ε": "epsilon",
    "σ": "sigma",
    "√": "sqrt",
    "−": "-",
    "²": "^2",
    "±": "+-",
    "×": "x",
}


class Section(NamedTuple):
    """A table under a heading."""

    heading: str
    table: pd.DataFrame
    labelled: bool = True
    is_whole: bool = False  # whether all rows are shown, however many
    is_finished: bool = False  # whether it is all text already: a column of labels, and then numbers


Paragraph = str | Section


def number(value: Any, digits: int = 4) -> str:
    """A number to so many significant digits, without an exponent where that reads well."""
    if isinstance(value, numbers.Integral):
        return str(value)
    return _column([value], digits)[0]


def p_value(value: float) -> str:
    """A p-value to three significant digits."""
    return "NaN" if np.isnan(value) else "<2e-16" if value < 2e-16 else f"{value:.3g}"


def _column(values: Sequence[float], digits: int = 4) -> list[str]:
    """Numbers with one count of decimals, enough for `digits` of the smallest that is not rounding noise."""
    array = np.asarray(values, float)
    sizes = np.abs(array[np.isfinite(array)])
    sizes = sizes[sizes > 1e-12 * sizes.max(initial=0)]
    if sizes.size and (sizes.max() >= 1e10 or sizes.min() < 1e-5):
        style = f".{digits - 1}e"
    elif np.all(np.abs(sizes - np.round(sizes)) < 1e-9 * sizes):
        style = "z.0f"
    else:
        style = f"z.{max(digits - 1 - int(np.floor(np.log10(sizes.min()))), 1)}f"
    return ["NaN" if math.isnan(value) else format(value, style) for value in array.tolist()]


def printable(value: object) -> str:
    """Labels come from users' files: keep their control characters out of the terminal."""
    text = ", ".join(map(str, value)) if isinstance(value, tuple) else str(value)
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)


def _cells(section: Section) -> tuple[list[list[str]], list[bool], int]:
    """Columns of text, each under its heading; which of them align left; and the rows left out."""
    if section.is_finished:
        texts = [[*map(printable, [name, *cells])] for name, cells in section.table.items()]
        return texts, [position == 0 for position in range(len(texts))], 0
    table = section.table if section.is_whole else section.table.head(_MOST_ROWS)
    columns, left = [], []
    for level in range(table.index.nlevels if section.labelled else 0):
        labels = table.index.get_level_values(level)
        shown = _column(labels) if labels.dtype.kind == "f" else map(printable, labels)
        columns.append([printable(labels.name or ""), *shown])
        left.append(True)
    for name, series in table.items():
        is_plain_float = isinstance(series.dtype, np.dtype) and series.dtype.kind == "f"
        values = series.to_numpy() if is_plain_float else series  # pandas is slow on a few numbers
        if name == "p_value" and values.dtype.kind == "f" and not ((values < 0) | (values > 1)).any():
            cells = [p_value(value) for value in values]
        else:
            cells = _column(values) if values.dtype.kind == "f" else [printable(value) for value in values]
        # The residual row of an analysis of variance has no test, which is not the same as an untestable one.
        if cells[-1:] == ["NaN"] and "sum_sq" in table and table.index[-1] == "Residual":
            cells[-1] = ""
        columns.append([printable(name), *cells])
        left.append(values.dtype.kind not in "fiu")
    return columns, left, len(section.table) - len(table)


def as_text(parts: Sequence[Paragraph]) -> str:
    """Lines and aligned tables."""
    lines: list[str] = []
    for previous, part in zip([None, *parts], parts, strict=False):
        if isinstance(part, str):
            lines += ["", printable(part)] if isinstance(previous, Section) else [printable(part)]
            continue
        if lines:
            lines.append("")
        if part.heading:
            lines.append(printable(part.heading) + ":")
        columns, left, hidden = _cells(part)
        widths = [max(map(len, column)) for column in columns]
        for row in zip(*columns, strict=True):
            cells = (c.ljust(w) if flush else c.rjust(w) for c, w, flush in zip(row, widths, left, strict=True))
            lines.append((" " + "  ".join(cells)).rstrip())
        if hidden:
            lines.append(f" ... and {hidden:,} more rows")
    return _for_the_console("\n".join(lines))


def _for_the_console(text: str) -> str:
    """What its encoding lacks is spelled out. On Windows, output to a file or a pipe is in a code page."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    if text.isascii() or encoding.lower().startswith("utf"):
        return text
    lacking = {letter for letter in set(text) if not letter.encode(encoding, "ignore")}
    spelled = {ord(letter): _SPELLED.get(letter) or ascii(letter)[1:-1] for letter in lacking}
    return text.translate(spelled)


def as_html(parts: Sequence[Paragraph]) -> str:
    """The same as HTML. The classes keep MathJax from reading dollar signs in labels as mathematics."""
    blocks = []
    for part in parts:
        if isinstance(part, str):
            blocks.append(f"<div>{html.escape(part)}</div>")
            continue
        columns, left, hidden = _cells(part)
        rows = []
        for position, row in enumerate(zip(*columns, strict=True)):
            tag = "td" if position else "th"
            cells = (
                f'<{tag} style="text-align:{"left;white-space:pre" if flush else "right"}">{html.escape(cell)}</{tag}>'
                for cell, flush in zip(row, left, strict=True)
            )
            rows.append(f"<tr>{''.join(cells)}</tr>")
        blocks.append(f'<div style="margin-top:0.8em"><b>{html.escape(part.heading)}</b></div>')
        blocks.append(f"<table><thead>{''.join(rows[:1])}</thead><tbody>{''.join(rows[1:])}</tbody></table>")
        if hidden:
            blocks.append(f"<div>... and {hidden:,} more rows</div>")
    return '<div class="tex2jax_ignore mathjax_ignore">' + "\n".join(blocks) + "</div>"


class Printable(Versioned):
    """A result that describes itself once, in `_parts`."""

    def _parts(self) -> list[Paragraph]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._parts())

    def _repr_html_(self) -> str:
        return as_html(self._parts())
