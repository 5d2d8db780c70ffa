"""The formula functions that take numbers to numbers, each row by itself."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import special

from .._errors import LmxError


def _log(x: np.ndarray, base: float = np.e) -> np.ndarray:
    return np.log(x) / np.log(base)


def _bind_columns(*columns: np.ndarray) -> np.ndarray:
    rows = max((len(column) for column in columns if np.ndim(column)), default=1)
    return np.column_stack([column if np.ndim(column) else np.full(rows, column) for column in columns])


def _round(x: np.ndarray, digits: Any = 0) -> np.ndarray:
    """As in R 4: the nearer of the two candidates as doubles, and the even one at a tie."""
    unit = 10.0 ** np.round(digits)
    below, above = np.floor(x * unit), np.ceil(x * unit)
    down, up = x - below / unit, above / unit - x
    return np.where((down < up) | ((down == up) & (below % 2 == 0)), below, above) / unit


def _rowwise(choose: np.ufunc, first: np.ndarray, *others: np.ndarray) -> np.ndarray:
    return functools.reduce(choose, others, first)


def _box_cox(x: np.ndarray, *power: Any, **named: Any) -> np.ndarray:
    """car's `bcPower`. Its keyword, lambda, cannot name a parameter in Python."""
    if len(power) + len(named) != 1 or set(named) - {"lambda"}:
        raise LmxError("it takes a column and one power, as in bcPower(y, 0.5).")
    return special.boxcox(np.where(x > 0, x, np.nan), *power, *named.values())


_AS_IN_NUMPY = "log2 log10 log1p sqrt exp expm1 abs sign floor trunc sin cos tan sinh cosh tanh"
_INVERSES = "sin cos tan sinh cosh tanh tan2"

NUMERIC: dict[str, Callable[..., Any]] = {
    "log": _log,
    **{name: getattr(np, name) for name in _AS_IN_NUMPY.split()},
    **{f"a{name}": getattr(np, f"arc{name}") for name in _INVERSES.split()},
    "ceiling": np.ceil,
    "round": _round,
    "pmin": functools.partial(_rowwise, np.minimum),
    "pmax": functools.partial(_rowwise, np.maximum),
    "logit": special.logit,
    "qlogis": special.logit,
    "plogis": special.expit,
    "bcPower": _box_cox,
    "cbind": _bind_columns,
    "offset": np.positive,
    **{f"np.{name}": value for name, value in vars(np).items() if isinstance(value, np.ufunc) and not value.signature},
}
