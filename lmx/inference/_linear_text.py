"""Linear functions of the coefficients, from a matrix, a labelled table or text."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, suggestion
from ..formula._syntax import Chain, Literal, Name, Node, Unary, parse


class Rows(NamedTuple):
    """`matrix` β = `constants`."""

    matrix: np.ndarray
    constants: np.ndarray
    labels: list[Any]


def as_rows(given: Any, names: Sequence[Any], argument: str = "C") -> Rows:
    """One row for each function, with a column for each name."""
    if isinstance(given, str) or (isinstance(given, list | tuple) and given and all(isinstance(g, str) for g in given)):
        return _from_text([given] if isinstance(given, str) else given, [str(name) for name in names])
    labels = None
    if isinstance(given, Mapping) and not any(np.ndim(value) or isinstance(value, Mapping) for value in given.values()):
        given = pd.Series(given)
    if isinstance(given, Mapping):
        rows = [as_rows(value, names, argument).matrix for value in given.values()]
        given, labels = np.vstack(rows), list(given)
    if isinstance(given, pd.Series):
        given = given.to_frame(given.name or 1).T
    if isinstance(given, pd.DataFrame):
        labels = list(given.index)
        if not isinstance(given.columns, pd.RangeIndex) or given.columns.empty:
            for column in given.columns:
                if column not in list(names):
                    raise LmxError(f"{argument} names '{column}', which is not known. {suggestion(column, names)}")
            given = np.column_stack([given[name] if name in given else np.zeros(len(given)) for name in names])
    try:
        matrix = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        raise LmxError(f"{argument} must be a matrix of numbers with rows of equal length, or text.") from None
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix) or not np.isfinite(matrix).all():
        raise LmxError(
            f"{argument} needs rows of {len(names)} finite numbers, one for each of: {', '.join(map(str, names[:30]))}."
        )
    return Rows(matrix, np.zeros(len(matrix)), labels or [_describe(row, names) for row in matrix])


def _describe(row: np.ndarray, names: Sequence[Any]) -> str:
    parts = [
        f"{'-' if w < 0 else '+'} {f'{abs(w):.3g} ' * bool(abs(w) != 1)}{name}"
        for w, name in zip(row, names, strict=True)
        if w
    ]
    return " ".join(parts).removeprefix("+ ") or "0"


def _from_text(texts: Sequence[str], names: list[str]) -> Rows:
    """Names may hold any character, so they are swapped for numbered ones before parsing."""
    choices = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    pattern = re.compile(rf"`({choices})`|(?<![\w.])({choices})(?![\w.])")
    rows, labels = [], []
    for text in texts:
        numbered = pattern.sub(lambda match: f"`#{names.index(match[1] or match[2])}`", text)
        for equation in filter(str.strip, re.split(r"[,;\n]", numbered)):
            sides = [side.strip() for side in re.split("==?", equation)]
            try:
                values = [_linear(parse(side, ()), names) for side in sides]
            except LmxError as error:
                unknown = re.search(
                    r"[^\W\d][\w.\[\]():]*", re.sub(r"`#\d+`|\b\d[\d.]*(?:[eE][-+]?\d+)?", " ", equation)
                )
                cause = (
                    f"'{unknown[0]}' is not known. {suggestion(unknown[0], names)}"
                    if unknown
                    else "it must be linear, as in '2 * a - b = 1'."
                )
                raise LmxError(f"In '{text}', {cause}") from error
            for position in range(max(len(sides) - 1, 1)):
                rows.append(values[position] - (values[position + 1] if len(sides) > 1 else 0))
                labels.append(_describe(rows[-1][:-1], names))
    if not rows:
        raise LmxError("The text holds no equation. Write one such as 'a = b'.")
    return Rows(np.array(rows)[:, :-1], -np.array(rows)[:, -1], labels)


def _linear(node: Node, names: list[str]) -> np.ndarray:
    """The coefficients of the names, then the constant."""
    match node:
        case Name(name) if re.fullmatch(r"#\d+", name) and int(name[1:]) < len(names):
            return np.eye(1, len(names) + 1, int(name[1:]))[0]
        case Literal(float(value), _):
            return np.append(np.zeros(len(names)), value)
        case Unary("(" | "+" | "-" as sign, operand):
            return _linear(operand, names) * (-1 if sign == "-" else 1)
        case Chain(operands, operators) if set(operators) <= set("+-*/"):
            total = _linear(operands[0], names)
            for operator, operand in zip(operators, operands[1:], strict=True):
                total = _combine(total, operator, _linear(operand, names))
            return total
    raise LmxError("not linear")


def _combine(left: np.ndarray, operator: str, right: np.ndarray) -> np.ndarray:
    if operator in "+-":
        return left + right if operator == "+" else left - right
    if operator == "*" and not left[:-1].any():
        return left[-1] * right
    if right[:-1].any() or (operator == "/" and not right[-1]):
        raise LmxError("not linear")
    return left * right[-1] if operator == "*" else left / right[-1]
