"""The formula functions that sum up a column. `state` keeps the result, so that new rows get the same one."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import LmxError, check_flag
from ._bases import Learnt


def _summary(function: Callable[[np.ndarray], Any], state: Learnt, x: np.ndarray, *, na_rm: Any = True) -> Any:
    """Missing values are always left out, whatever `na.rm` says."""
    check_flag("na.rm", na_rm)
    if np.ndim(x) != 1:
        raise LmxError("it takes a single numeric column.")
    if "value" not in state:
        state["value"] = function(x)
    return state["value"]


def _quantile(state: Learnt, x: np.ndarray, probs: Any = (0, 0.25, 0.5, 0.75, 1), *, na_rm: Any = True) -> Any:
    return _summary(functools.partial(np.quantile, q=probs), state, x, na_rm=na_rm)


_PLAIN: dict[str, Callable[[np.ndarray], Any]] = {
    "mean": np.mean,
    "median": np.median,
    "sd": functools.partial(np.std, ddof=1),
    "var": functools.partial(np.var, ddof=1),
    "min": np.min,
    "max": np.max,
}
SUMMARIES: dict[str, Callable[..., Any]] = {name: functools.partial(_summary, each) for name, each in _PLAIN.items()}
SUMMARIES["quantile"] = _quantile
