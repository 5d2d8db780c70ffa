"""Evaluate a formula's variables on columns. Only the functions listed here, and the user's, can be called."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError
from . import _bases
from ._comparisons import COMPARISONS
from ._factors import coded, factor, relevel
from ._operators import apply, truth
from ._syntax import Call, Chain, Literal, Name, Node, Unary, deparse, label, walk
from ._table import Column, Table, as_column, as_factor, as_numbers

Functions = Mapping[str, Callable[..., Any]]

_CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "T": True, "F": False}


def _log(x: np.ndarray, base: float = np.e) -> np.ndarray:
    return np.log(x) / np.log(base)


def _as_is(x: Any) -> Any:
    return x


def _combine(*values: Any) -> np.ndarray:
    parts = [np.atleast_1d(value) for value in values]
    if any(part.dtype.kind in "OU" for part in parts):  # as text, 1.0 is "1"
        parts = [np.asarray(as_factor(part, "c()")).astype(str) for part in parts]
    return np.concatenate(parts)


def _bind_columns(*columns: np.ndarray) -> np.ndarray:
    rows = max((len(column) for column in columns if np.ndim(column)), default=1)
    return np.column_stack([column if np.ndim(column) else np.full(rows, column) for column in columns])


_NUMERIC: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log2", "log10", "log1p", "sqrt", "exp", "abs", "sin", "cos", "tan")},
    **{f"np.{name}": value for name, value in vars(np).items() if isinstance(value, np.ufunc) and not value.signature},
    "log": _log,
    "cbind": _bind_columns,
    "offset": np.positive,
}
_BASES: dict[str, Callable[..., Any]] = {name: getattr(_bases, name) for name in ("poly", "bs", "ns", "tp", "scale")}
_FACTORS: dict[str, Callable[..., Any]] = {"factor": factor, "as.factor": factor, "relevel": relevel, "C": coded}
_PLAIN: dict[str, Callable[..., Any]] = {"I": _as_is, "c": _combine}


def callable_names(functions: Functions) -> list[str]:
    """Everything a formula may call."""
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise LmxError("functions must be a dict from names to functions.")
    return [*functions, *_PLAIN, *_FACTORS, *_BASES, *sorted(_NUMERIC, key=lambda name: "." in name)]


def _contrast_argument(call: Call) -> Node | None:
    """The `contr.sum` of `C(f, contr.sum)`, which names a coding and not a column."""
    for position, (keyword, value) in enumerate(call.arguments if call.function == "C" else ()):
        if (keyword == "contr" or (keyword is None and position == 1)) and isinstance(value, Name):
            return value
    return None


def columns_of(node: Node, table: Table) -> list[str]:
    """The columns that a variable reads. Refuses a name that the table lacks."""
    nodes = list(walk(node))
    codings = {id(_contrast_argument(item)) for item in nodes if isinstance(item, Call)}
    names = [item.name for item in nodes if isinstance(item, Name) and id(item) not in codings]
    names = [name for name in dict.fromkeys(names) if name in table or name not in _CONSTANTS or len(nodes) == 1]
    for name in names:
        table.require(name)
    return names


@dataclass(frozen=True)
class Evaluator:
    """The user's functions, and what each call (knots, scales, levels) learned when first evaluated."""

    functions: Functions
    states: dict[Node, _bases.State] = field(default_factory=dict)
    quiet: bool = False

    def learns(self, node: Node) -> bool:
        """Whether the variable's numbers depend on the other rows."""
        return any(isinstance(item, Call) and item.function in _BASES and self.states.get(item) for item in walk(node))

    def learn(self, node: Node, columns: Mapping[str, Column], rows: int) -> None:
        """Fix the knots and scales of a variable from these rows."""
        if any(isinstance(item, Call) and item.function in _BASES for item in walk(node)):
            self.variable(node, columns, rows)

    def variable(self, node: Node, columns: Mapping[str, Column], rows: int) -> Column:
        """A categorical, or an array with one or more columns."""
        with np.errstate(all="ignore"):
            value = self._value(node, columns)
        if np.ndim(value) not in (1, 2) or len(value) != rows:
            raise LmxError(f"'{label(node)}' does not give one value for each row of the data.")
        return value[:, 0] if value.ndim == 2 and value.shape[1] == 1 else value

    def _value(self, node: Node, columns: Mapping[str, Column]) -> Any:
        match node:
            case Name(name):
                return columns[name] if name in columns else _CONSTANTS[name]
            case Literal(value, _):
                return value
            case Unary("(", operand):
                return self._value(operand, columns)
            case Unary(sign, operand):
                numbers = self._numbers(operand, columns)
                return truth(numbers == 0) if sign == "!" else -numbers if sign == "-" else numbers
        try:
            return self._call(node, columns) if isinstance(node, Call) else self._chain(node, columns)
        except _Located:
            raise
        except (ArithmeticError, AttributeError, LookupError, TypeError, ValueError) as error:
            raise _Located(f"In '{deparse(node)}': {error}") from error

    def _numbers(self, node: Node, columns: Mapping[str, Column]) -> np.ndarray:
        return as_numbers(self._value(node, columns), label(node))

    def _chain(self, node: Chain, columns: Mapping[str, Column]) -> Any:
        left = self._value(node.operands[0], columns)
        for symbol, operand in zip(node.operators, node.operands[1:], strict=True):
            right = self._value(operand, columns)
            state = self.states.setdefault(node, {}) if symbol in COMPARISONS else {}
            left = apply(symbol, left, right, label(node.operands[0]), label(operand), state)
        return left

    def _call(self, node: Call, columns: Mapping[str, Column]) -> Any:
        name, coding = node.function, _contrast_argument(node)
        own = name in self.functions
        positional: list[Any] = []
        keywords: dict[str, Any] = {}
        for keyword, argument in node.arguments:
            value = label(argument) if argument is coding else self._value(argument, columns)
            is_data = keyword == "x" or (keyword is None and (not positional or name == "poly"))
            if name in _BASES | _FACTORS and not own and not is_data and argument is not coding:
                _require_constant(argument, columns)
            if own:
                value = (
                    np.array(value)
                    if np.ndim(value)
                    else int(value)
                    if isinstance(value, float) and value.is_integer()
                    else value
                )
            elif name in _NUMERIC or (name in _BASES and np.ndim(value)):
                value = as_numbers(value, label(argument))
            if keyword is None:
                positional.append(value)
            elif keyword.replace(".", "_") in keywords:
                raise LmxError(f"{keyword} is given twice.")
            else:
                keywords[keyword.replace(".", "_")] = value
        if name in _PLAIN and not own:
            return _PLAIN[name](*positional, **keywords)
        if name not in _NUMERIC and not own:
            state = self.states.setdefault(node, {})
            result = (_BASES | _FACTORS)[name](state, *positional, **keywords)
            if name == "bs" and not self.quiet:
                _bases.warn_beyond_knots(state, positional[0] if positional else keywords["x"])
            return result
        function = self.functions[name] if own else _NUMERIC[name]
        # A ufunc's further arguments are outputs, which would overwrite the data.
        if isinstance(function, np.ufunc) and (keywords or len(positional) != function.nin or function.nout != 1):
            raise LmxError(f"it must take {function.nin} unnamed argument(s) and give one result.")
        result = function(*positional, **keywords)
        if np.ndim(result) == 1:
            return as_column(
                pd.Series(result if isinstance(result, pd.Series | pd.Categorical) else np.asarray(result)), name
            )
        return as_numbers(result, deparse(node))


def _require_constant(argument: Node, columns: Mapping[str, Column]) -> None:
    """Knots, levels and the like must mean the same for new rows."""
    if any(isinstance(item, Name) and item.name in columns for item in walk(argument)):
        raise LmxError(f"'{deparse(argument)}' must be a constant there, such as 3 or c(1, 2), not a column.")


class _Located(LmxError):
    """An error that already says where in the formula it arose."""
