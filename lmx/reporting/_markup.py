"""A report's cells in Markdown and LaTeX. Labels come from users' files, so they are escaped."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from ..printing._render import printable

_MARKDOWN_ENTITIES = {"&": "&amp;", "<": "&lt;", ">": "&gt;"}
_LATEX = {letter: "\\" + letter for letter in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "^": r"\textasciicircum{}",
    "~": r"\textasciitilde{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a row's end, it would open an argument
    "]": "{]}",
    "*": "{*}",
    "²": r"\textsuperscript{2}",
    "±": r"$\pm$",
    "−": "$-$",
}


class RowGroup(NamedTuple):
    """Rows under a heading. Each is a label, and then numbers as text."""

    heading: str
    rows: list[list[str]]


def _in_markdown(label: str) -> str:
    escaped = re.sub(r"[\\`*_\[\]|$~#!]", r"\\\g<0>", printable(label))
    return escaped.translate(str.maketrans(_MARKDOWN_ENTITIES))


def as_markdown(header: Sequence[str], blocks: Sequence[RowGroup], notes: Sequence[str]) -> str:
    """A pipe table, as GitHub, Quarto and pandoc read it."""
    rows = [[*map(_in_markdown, header)], [":---", *["---:"] * (len(header) - 1)]]
    for heading, own in blocks:
        rows.append([f"**{heading}**", *[""] * (len(header) - 1)])
        rows += [[_in_markdown(label), *numbers] for label, *numbers in own]
    table = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return "\n\n".join([table, *map(_in_markdown, notes)]) + "\n"


def _in_latex(label: str) -> str:
    return printable(label).translate(str.maketrans(_LATEX))


def _numbers_in_latex(cell: str) -> str:
    cell = (
        re.sub(r"e\+?(-?)0*(\d+)", r" \\times 10^{\1\2}", cell)
        .replace("inf", r"\infty")
        .replace("NaN", r"\mathrm{NaN}")
    )
    cell = re.sub(r",(?=\d)", "{,}", cell)
    return cell and f"${cell}$"


def as_latex(header: Sequence[str], blocks: Sequence[RowGroup], notes: Sequence[str]) -> str:
    """A tabular that needs no package, with the notes beneath it."""
    width = len(header)
    lines = [rf"\begin{{tabular}}{{l{'r' * (width - 1)}}}", r"\hline", " & ".join(map(_in_latex, header)) + r" \\"]
    for heading, rows in blocks:
        lines += [r"\hline", rf"\multicolumn{{{width}}}{{l}}{{\textit{{{heading}}}}} \\"]
        lines += [" & ".join([_in_latex(label), *map(_numbers_in_latex, numbers)]) + r" \\" for label, *numbers in rows]
    lines += [r"\hline", r"\end{tabular}", "", rf"{{\footnotesize {' '.join(map(_in_latex, notes))}\par}}"]
    return "\n".join(lines) + "\n"
