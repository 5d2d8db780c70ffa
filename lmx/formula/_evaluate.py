"""Evaluate a formula's variables on columns. Only the functions listed here, and the user's, can be called."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError
from . import _bases, _recoding
from ._comparisons import COMPARISONS
from ._factors import coded, factor, ordered, relevel
from ._numeric import NUMERIC
from ._operators import apply, truth
from ._summaries import SUMMARIES
from ._syntax import Call, Chain, Literal, Name, Node, Unary, deparse, label, walk
from ._table import Column, Table, as_column, as_factor, as_numbers, in_utc, refuse_strays
from ._terms import KINDS_OF_TERM

Functions = Mapping[str, Callable[..., Any]]

_CONSTANTS = {"pi": np.pi, "np.pi": np.pi, "Inf": np.inf, "T": True, "F": False}


def _as_is(x: Any) -> Any:
    return x


def _combine(*values: Any) -> np.ndarray:
    parts = [np.atleast_1d(value) for value in values]
    if any(part.dtype.kind in "OU" for part in parts):  # as text, 1.0 is "1"
        parts = [np.asarray(as_factor(part, "c()")).astype(str) for part in parts]
    return np.concatenate(parts)


_BASES: dict[str, Callable[..., Any]] = {name: getattr(_bases, name) for name in ("poly", "bs", "ns", "tp", "scale")}
_FACTORS: dict[str, Callable[..., Any]] = {
    **dict.fromkeys(("factor", "as.factor"), factor),
    **dict.fromkeys(("ordered", "as.ordered"), ordered),
    "relevel": relevel,
    "C": coded,
    "cut": _recoding.cut,
}
_RECODERS: dict[str, Callable[..., Any]] = {
    "ifelse": _recoding.ifelse,
    "interaction": _recoding.interaction,
    "as.character": _recoding.as_character,
    "as.numeric": _recoding.as_numeric,
    "as.integer": _recoding.as_integer,
}
_WITH_SETTINGS = _BASES | SUMMARIES | _FACTORS  # all of their arguments but the data are constants
_WITH_STATE = _WITH_SETTINGS | _RECODERS
_TAKING_LABELS = {*_FACTORS, "interaction", "as.character"}
_MEASURING = {*_BASES, *SUMMARIES}
_LEARNING = {*_MEASURING, "cut", "as.numeric", "as.integer"}
_PLAIN: dict[str, Callable[..., Any]] = {"I": _as_is, "c": _combine}


def callable_names(functions: Functions) -> list[str]:
    """Everything a formula may call."""
    if not isinstance(functions, Mapping) or not all(map(callable, functions.values())):
        raise LmxError("functions must be a dict from names to functions.")
    return [*functions, *_PLAIN, *_WITH_STATE, *NUMERIC, *KINDS_OF_TERM]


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
    states: dict[Node, _bases.Learnt] = field(default_factory=dict)
    quiet: bool = False

    def learns(self, node: Node) -> bool:
        """Whether the variable's numbers depend on the other rows. The levels that `cut` made are settled."""
        settled = {
            inner for item in walk(node) if isinstance(item, Call) and item.function == "cut" for inner in walk(item)
        }
        calls = (item for item in walk(node) if isinstance(item, Call) and item not in settled)
        return any(call.function in _MEASURING and self.states.get(call) for call in calls)

    def learners(self, node: Node) -> list[Call]:
        """The calls in a variable that fix something from the rows, such as knots or a mean; inner ones first."""
        calls = [item for item in walk(node) if isinstance(item, Call) and item.function not in self.functions]
        return [call for call in reversed(calls) if call.function in _LEARNING]

    def is_defined(self, call: Call, columns: Mapping[str, Column], rows: int) -> np.ndarray:
        """In which rows the call's arguments are finite. The others can teach it nothing."""
        is_finite = np.ones(rows, bool)
        for _, argument in call.arguments:
            if any(isinstance(item, Name) and item.name in columns for item in walk(argument)):
                with np.errstate(all="ignore"):
                    value = self._value(argument, columns)
                if isinstance(value, np.ndarray) and value.dtype.kind == "f" and value.shape[:1] == (rows,):
                    is_finite &= np.isfinite(value).reshape(rows, -1).all(1)
        return is_finite

    def learn(self, call: Call, columns: Mapping[str, Column]) -> None:
        """Fix what the call learns, from these rows."""
        with np.errstate(all="ignore"):
            self._value(call, columns)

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
            state = self.states.setdefault(node, {}) if symbol in (*COMPARISONS, "%in%") else {}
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
            if name in _WITH_SETTINGS and not own and not is_data and argument is not coding:
                _require_constant(argument, columns)
            if own or name not in _TAKING_LABELS:
                refuse_strays(value, label(argument))
            if own:
                value = _for_user(value)
            elif name in NUMERIC or (name in _MEASURING and np.ndim(value)):
                value = as_numbers(value, label(argument))
            if keyword is None:
                positional.append(value)
            elif keyword.replace(".", "_") in keywords:
                raise LmxError(f"{keyword} is given twice.")
            else:
                keywords[keyword.replace(".", "_")] = value
        if name in _PLAIN and not own:
            return _PLAIN[name](*positional, **keywords)
        if name not in NUMERIC and not own:
            state = self.states.setdefault(node, {})
            result = _WITH_STATE[name](state, *positional, **keywords)
            if name == "bs" and not self.quiet:
                _bases.warn_beyond_knots(state, positional[0] if positional else keywords["x"])
            return result
        function = self.functions[name] if own else NUMERIC[name]
        # A ufunc's further arguments are outputs, which would overwrite the data.
        if isinstance(function, np.ufunc) and (keywords or len(positional) != function.nin or function.nout != 1):
            raise LmxError(f"it must take {function.nin} unnamed argument(s) and give one result.")
        result = function(*positional, **keywords)
        if np.ndim(result) == 1:
            return as_column(
                pd.Series(result if isinstance(result, pd.Series | pd.Categorical) else np.asarray(result)), name
            )
        return as_numbers(result, deparse(node))


def _for_user(value: Any) -> Any:
    """A column as a NumPy array of its own, with any times in UTC; and a whole number as an int."""
    if np.ndim(value):
        return np.array(in_utc(value))
    return int(value) if isinstance(value, float) and value.is_integer() else value


def _require_constant(argument: Node, columns: Mapping[str, Column]) -> None:
    """Knots, levels and the like must mean the same for new rows."""
    summaries = [item for item in walk(argument) if isinstance(item, Call) and item.function in SUMMARIES]
    summed = {id(inner) for summary in summaries for inner in walk(summary)}
    if any(isinstance(item, Name) and item.name in columns and id(item) not in summed for item in walk(argument)):
        raise LmxError(f"'{deparse(argument)}' must be a constant there, such as 3 or c(1, 2), not a column.")


class _Located(LmxError):
    """An error that already says where in the formula it arose."""
