"""Linear functions of the coefficients, from a matrix, a labelled table or text."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, suggestion
from ..formula._labels import position_of, positions_of, says_nothing
from ..formula._syntax import Chain, Literal, Name, Node, Unary, parse


class Restrictions(NamedTuple):
    """`matrix` β = `constants`."""

    matrix: np.ndarray
    constants: np.ndarray
    labels: list[Any]


def as_rows(given: Any, names: Sequence[Any], argument: str = "C", constants: bool = True) -> Restrictions:
    """One row for each function, with a column for each name. Text may hold `constants`, or not."""
    texts = [given] if isinstance(given, str) else given
    if isinstance(texts, list | tuple) and texts and all(isinstance(text, str) for text in texts):
        return _from_text(texts, [str(name) for name in names], argument, constants)
    if isinstance(given, Mapping) and any(map(_is_a_row, given.values())):
        return _named_rows(given, names, argument, constants)
    if isinstance(given, Mapping):
        given = _by_name(list(given), [list(given.values())], names, argument)
        return _from_numbers(given, names, argument, None)
    labels = None
    if isinstance(given, pd.Series):
        labels = None if given.name is None else [given.name]
        given = given.to_frame().T
    elif isinstance(given, pd.DataFrame):
        labels = list(given.index)
    if isinstance(given, pd.DataFrame) and not says_nothing(given.columns, names):
        given = _by_name(list(given.columns), given.to_numpy(object), names, argument)
    return _from_numbers(given, names, argument, labels)


def _is_a_row(value: Any) -> bool:
    return isinstance(value, Mapping | str) or np.ndim(value) > 0


def _named_rows(given: Mapping[Any, Any], names: Sequence[Any], argument: str, constants: bool) -> Restrictions:
    parts = [as_rows(value, names, argument, constants) for value in given.values()]
    labels = [
        name if len(part.labels) == 1 else f"{name}: {label}"
        for name, part in zip(given, parts, strict=True)
        for label in part.labels
    ]
    return Restrictions(
        np.vstack([part.matrix for part in parts]), np.hstack([part.constants for part in parts]), labels
    )


def _by_name(labels: list[Any], values: Any, names: Sequence[Any], argument: str) -> np.ndarray:
    """Labelled columns in the order of the names, with zeros for those not named."""
    matrix = np.zeros((len(values), len(names)), object)
    matrix[:, positions_of(labels, names, argument)] = values
    return matrix


def _from_numbers(given: Any, names: Sequence[Any], argument: str, labels: list[Any] | None) -> Restrictions:
    try:
        matrix = np.atleast_2d(np.array(given, float))
    except (TypeError, ValueError):
        raise LmxError(f"{argument} must be a matrix of numbers with rows of equal length, or text.") from None
    if matrix.ndim != 2 or matrix.shape[1] != len(names) or not len(matrix) or not np.isfinite(matrix).all():
        raise LmxError(
            f"{argument} needs rows of {len(names)} finite numbers, one for each of: {', '.join(map(str, names[:30]))}."
        )
    return Restrictions(matrix, np.zeros(len(matrix)), labels or [describe_row(row, names) for row in matrix])


def describe_row(row: np.ndarray, names: Sequence[Any]) -> str:
    """Weights as text, such as "a - 0.5 b"."""
    parts = []
    for weight, name in zip(row, names, strict=True):
        if weight:
            size = "" if abs(weight) == 1 else f"{abs(weight):.3g} "
            parts.append(f"{'-' if weight < 0 else '+'} {size}{name}")
    return " ".join(parts).removeprefix("+ ") or "0"


class _StrayNumber(LmxError):
    """A number is added where only names may be."""


def _from_text(texts: Sequence[str], names: list[str], argument: str, constants: bool) -> Restrictions:
    """Names may hold any character, so they are swapped for numbered ones before parsing."""
    choices = "|".join(re.escape(name) for name in sorted(names, key=len, reverse=True))
    pattern = re.compile(rf"`({choices})`|(?<![\w.])({choices})(?![\w.])")
    rows = []
    for text in texts:
        numbered = pattern.sub(lambda match: f"`#{position_of(match[1] or match[2], names, argument)}`", text)
        for equation in filter(str.strip, re.split(r"[,;\n]", numbered)):
            try:
                rows += _equations(equation, len(names), constants)
            except _StrayNumber as number:
                raise LmxError(f"In '{text}', there is no level {number}. {suggestion(number, names)}") from None
            except LmxError as error:
                raise LmxError(f"In '{text}', {_why_unreadable(equation, names)}") from error
    if not rows:
        raise LmxError("The text holds no equation. Write one such as 'a = b'.")
    matrix = np.array(rows)[:, :-1]
    return Restrictions(matrix, -np.array(rows)[:, -1], [describe_row(row, names) for row in matrix])


def _why_unreadable(equation: str, names: list[str]) -> str:
    without_known = re.sub(r"`#\d+`|\b\d[\d.]*(?:[eE][-+]?\d+)?", " ", equation)
    if unknown := re.search(r"[^\W\d][\w.\[\]():]*", without_known):
        return f"'{unknown[0]}' is not known. {suggestion(unknown[0], names)}"
    return "it must be linear, as in '2 * a - b = 1'."


def _equations(equation: str, count: int, constants: bool) -> list[np.ndarray]:
    """Each side less the next; a lone side less zero."""
    sides = [side.strip() for side in re.split("==?", equation)]
    values = [_linear(parse(side, ()), count, constants) for side in sides]
    for position, (side, value) in enumerate(zip(sides, values, strict=True)):
        is_null_value = position > 0 and not value.any()
        if not constants and not value[:-1].any() and not is_null_value:
            raise _StrayNumber(side)
    return list(-np.diff(values, axis=0)) or values


def _linear(node: Node, count: int, constants: bool) -> np.ndarray:
    """The coefficients of the `count` names, then the constant."""
    match node:
        case Name(name) if re.fullmatch(r"#\d+", name) and int(name[1:]) < count:
            return np.eye(1, count + 1, int(name[1:]))[0]
        case Literal(float(value), _):
            return np.append(np.zeros(count), value)
        case Unary("(" | "+" | "-" as sign, operand):
            return _linear(operand, count, constants) * (-1 if sign == "-" else 1)
        case Chain(operands, operators) if set(operators) <= set("+-*/"):
            values = [_linear(operand, count, constants) for operand in operands]
            numbers = [value[-1] for value in values if not value[:-1].any()]
            if not constants and operators[0] in "+-" and numbers:
                raise _StrayNumber(f"{numbers[0]:g}")
            total = values[0]
            for operator, operand_row in zip(operators, values[1:], strict=True):
                total = _combine(total, operator, operand_row)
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
