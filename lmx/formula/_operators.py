"""R's operators, on columns."""

from typing import Any

import numpy as np

from .._errors import LmxError
from ._bases import Learnt
from ._comparisons import COMPARISONS, comparable
from ._table import as_numbers, truth_values

_ARITHMETIC = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power, "%%": np.mod}
_ARITHMETIC["%/%"] = np.floor_divide
_LOGIC = {"&": np.logical_and, "|": np.logical_or}


def apply(symbol: str, left: Any, right: Any, left_name: str, right_name: str, state: Learnt) -> Any:
    """`left symbol right`. The names are for messages, and `state` keeps what a comparison learns."""
    if symbol == "%in%":
        values, members = comparable("==", left, np.atleast_1d(right), state)
        return truth(np.isin(values, members))
    if symbol in COMPARISONS:
        return truth(COMPARISONS[symbol](*_by_rows(*comparable(symbol, left, right, state))))
    return _operate(symbol, as_numbers(left, left_name), as_numbers(right, right_name))


def truth(values: Any) -> Any:
    """One column of truth values as a factor; any other shape as it is."""
    return truth_values(np.ravel(values)) if np.shape(values)[1:] in ((), (1,)) and np.ndim(values) else values


def _by_rows(left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A column meets a matrix row by row, as in R, where NumPy would broadcast across."""
    if left.ndim and right.ndim and left.ndim != right.ndim:
        return left.reshape(len(left), -1), right.reshape(len(right), -1)
    return left, right


def _operate(symbol: str, left: Any, right: Any) -> Any:
    if symbol == ":" and left.ndim == right.ndim == 0 and abs(right - left) < 1e5:
        return np.arange(left, right + 0.5) if left <= right else np.arange(left, right - 0.5, -1)
    if symbol not in _ARITHMETIC and symbol not in _LOGIC:
        raise LmxError(f"'{symbol}' has no meaning here.")
    left, right = _by_rows(left, right)
    return truth(_LOGIC[symbol](left, right)) if symbol in _LOGIC else _ARITHMETIC[symbol](left, right)
