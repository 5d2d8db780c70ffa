"""A response that is a logarithm, and the way back from it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError
from ..formula._design import Design
from ..formula._syntax import Call, Chain, Literal, Node, Unary, deparse, label

LOGARITHMS = {"log": np.e, "log1p": np.e, "log2": 2.0, "log10": 10.0}
_ENDS = ["estimate", "lower", "upper"]


class LogScale(NamedTuple):
    """The response is log(slope × `variable` + shift) / `unit`; `argument` is the text of what is logged."""

    unit: float
    slope: float
    shift: float
    variable: str
    argument: str

    @property
    def title(self) -> str:
        """What the means become."""
        return "Back-transformed means" if self.shift else "Geometric means"

    def ratios(self, table: pd.DataFrame) -> pd.DataFrame:
        """Differences of logarithms as ratios of the `argument`."""
        result = table.copy()
        result[_ENDS] = np.exp(self.unit * table[_ENDS])
        result["se"] *= abs(self.unit) * result["estimate"]
        return _with_ordered_limits(result)

    def means(self, table: pd.DataFrame) -> pd.DataFrame:
        """Mean logarithms as values of the `variable`."""
        result = self.ratios(table)
        result[_ENDS] = (result[_ENDS] - self.shift) / self.slope
        result["se"] /= abs(self.slope)
        return _with_ordered_limits(result)

    def note(self, of_ratios: bool) -> str:
        """What the table holds."""
        subject = f"Ratios are of {self.argument}" if of_ratios else f"Means are of {self.variable}"
        kind = f"They rest on geometric means of {self.argument}, which lie below the arithmetic ones"
        return f"Back-transformed from the log scale, on which the tests are made. {subject}. {kind}."


def _with_ordered_limits(table: pd.DataFrame) -> pd.DataFrame:
    table[["lower", "upper"]] = np.sort(table[["lower", "upper"]].to_numpy(), axis=1)
    return table


def log_scale(design: Design, refusal: LmxError) -> LogScale:
    """Read the design's response as a logarithm, or refuse."""
    response = design.formula.response
    if not isinstance(response, Call) or response.function in design.evaluator.functions:
        raise refusal
    function = response.function.removeprefix("np.")
    if function not in LOGARITHMS:
        raise refusal
    argument, *others = (node for _, node in sorted(response.arguments, key=lambda pair: pair[0] == "base"))
    base = LOGARITHMS[function]
    if others:
        given = affine(others[0])
        if given.variable is not None:
            raise refusal
        base = given.shift
    inner, text = affine(argument), deparse(argument)
    if function == "log1p":
        inner, text = inner._replace(shift=inner.shift + 1), f"{text} + 1"
    return LogScale(float(np.log(base)), inner.slope, inner.shift, label(inner.variable or argument), text)


class _Affine(NamedTuple):
    """slope × variable + shift. A constant has no variable."""

    variable: Node | None
    slope: float
    shift: float


def affine(node: Node) -> _Affine:
    """The constants around an expression. What holds none, or cannot be solved for, is itself the variable."""
    match node:
        case Literal(float(value), _):
            return _Affine(None, 0.0, value)
        case Unary("(" | "+", operand) | Call("I", ((None, operand),)):
            return affine(operand)
        case Unary("-", operand):
            return _scaled(affine(operand), -1.0)
        case Chain(operands, operators) if set(operators) <= set("+-*/"):
            total: _Affine | None = affine(operands[0])
            for operator, operand in zip(operators, operands[1:], strict=True):
                total = total and _combined(total, operator, affine(operand))
            if total is not None:
                return total
    return _Affine(node, 1.0, 0.0)


def _scaled(value: _Affine, factor: float) -> _Affine:
    return _Affine(value.variable, value.slope * factor, value.shift * factor)


def _combined(left: _Affine, operator: str, right: _Affine) -> _Affine | None:
    if left.variable is not None and right.variable is not None:
        return None
    if operator in "+-":
        right = _scaled(right, -1.0) if operator == "-" else right
        return _Affine(left.variable or right.variable, left.slope + right.slope, left.shift + right.shift)
    if right.variable is None:
        return _scaled(left, right.shift if operator == "*" else 1 / right.shift)
    return _scaled(right, left.shift) if operator == "*" else None
