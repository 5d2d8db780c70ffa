"""Fits side by side, as the table of a paper."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._errors import check_count
from ..printing._render import Paragraph, Printable, Section
from ._estimates import FIT, PARTS, estimates_of
from ._markup import RowGroup, as_latex, as_markdown

_PLAIN_SIZES = 1e-4, 1e9  # beyond, numbers have an exponent


@dataclass(frozen=True, repr=False, eq=False)
class Report(Printable):
    """What `report` returns. It prints as text, and in a notebook as HTML.

    `table` has the unrounded `estimate lower upper`, indexed by model, part and term. `notes` stand beneath the table.
    """

    table: pd.DataFrame
    notes: tuple[str, ...]
    level: float
    digits: int

    def to_html(self) -> str:
        """Give the report as HTML.

        Returns
        -------
        str
            A table and its notes, with every label escaped.
        """
        return self._repr_html_()

    def to_markdown(self) -> str:
        """Give the report as Markdown.

        Returns
        -------
        str
            A pipe table and its notes, with every label escaped.
        """
        return as_markdown(self._header(), self._blocks(), self.notes)

    def to_latex(self) -> str:
        """Give the report as LaTeX.

        Returns
        -------
        str
            A `tabular` that needs no package, and its notes, with every label escaped.
        """
        return as_latex(self._header(), self._blocks(), self.notes)

    def _header(self) -> list[str]:
        models = self.table.index.unique("model")
        return ["", *(cell for model in models for cell in (model, f"{100 * self.level:g}% CI"))]

    def _blocks(self) -> list[RowGroup]:
        models, cells = self.table.index.unique("model"), dict[str, dict[str, dict[str, list[str]]]]()
        for (model, part, term), numbers in zip(self.table.index, self.table.to_numpy(), strict=True):
            shown = [_fact(numbers[0], term), ""] if part == FIT else _with_interval(numbers, self.digits)
            cells.setdefault(part, {}).setdefault(term, {})[model] = shown
        if "Rows" in cells.get(FIT, {}):  # the groups of a later model follow it, and not the criteria
            cells[FIT] = dict(sorted(cells[FIT].items(), key=lambda row: not row[0].startswith(("Rows", "Groups of "))))

        def row(term: str, by_model: dict[str, list[str]]) -> list[str]:
            return [term, *(cell for model in models for cell in by_model.get(model, ["", ""]))]

        return [RowGroup(part, [row(*each) for each in cells[part].items()]) for part in PARTS if part in cells]

    def _parts(self) -> list[Paragraph]:
        header, rows = self._header(), []
        for heading, own in self._blocks():
            rows += [[heading, *[""] * (len(header) - 1)], *([f"  {label}", *numbers] for label, *numbers in own)]
        return [Section("", pd.DataFrame(rows, columns=header), labelled=False, is_finished=True), *self.notes]


def _fact(value: float, name: str) -> str:
    is_count = value.is_integer() and (name == "Rows" or name.startswith("Groups of "))
    return f"{value:,.0f}" if is_count else f"{value:z.3f}" if abs(value) <= 1 else f"{value:z.1f}"


def _with_interval(numbers: np.ndarray, digits: int) -> list[str]:
    """All three to the same place: `digits` of the largest, and at least two of the interval's width."""
    sizes, (_, lower, upper) = np.abs(numbers), numbers
    size = sizes[np.isfinite(sizes)].max(initial=0) or 1.0
    width = upper - lower if np.isfinite(sizes).all() and upper - lower > 1e-12 * size else size
    places = max(digits - 1 - _magnitude(size), min(digits, 2) - 1 - _magnitude(width))
    style = f"z.{max(places, 0)}f" if _PLAIN_SIZES[0] <= size < _PLAIN_SIZES[1] else f".{places + _magnitude(size)}e"
    estimate_text, *ends = ("NaN" if np.isnan(value) else format(value, style) for value in numbers)
    return [estimate_text, "" if np.isnan([lower, upper]).all() else f"[{', '.join(ends)}]"]


def _magnitude(value: float) -> int:
    return int(np.floor(np.log10(value)))


def report(
    fits: Any,
    level: float = 0.95,
    ddf: str = "satterthwaite",
    *,
    exponentiate: bool = False,
    labels: Mapping[str, str] | None = None,
    digits: int = 3,
) -> Report:
    """Set fits side by side, with their estimates, intervals, variance parts and criteria.

    Parameters
    ----------
    fits : Fit or Bootstrap, or a dict or list of them
        A dict's keys head the columns. A bootstrap gives its percentile intervals, for the variance parts too.
    level : float
        The confidence level.
    ddf : {"satterthwaite", "kenward-roger", "asymptotic"}
        As for a fit's `table`.
    exponentiate : bool
        Show the coefficients as odds ratios or ratios of means. It needs the logit or log link.
    labels : dict, optional
        Names to show in place of some terms' own.
    digits : int
        The least significant digits to show.

    Returns
    -------
    Report
        It prints as text or HTML, and has `to_markdown`, `to_latex` and `to_html`.

    Raises
    ------
    LmxError
        If one is a path, which has no intervals; or `labels` names no term.

    Examples
    --------
    >>> cars = lmx.datasets.load("mtcars")
    >>> table = lmx.report({"weight": lmx.lm("mpg ~ wt", cars), "and power": lmx.lm("mpg ~ wt + hp", cars)})
    >>> table.to_markdown().splitlines()[4]
    '| wt | -5.34 | [-6.49, -4.20] | -3.88 | [-5.17, -2.58] |'
    """
    digits = check_count("digits", digits)
    table, notes = estimates_of(fits, level, ddf, exponentiate, labels, "report")
    return Report(table, tuple(notes), level, digits)
