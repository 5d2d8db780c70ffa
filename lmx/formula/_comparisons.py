"""Comparisons in formulas, each made in the terms of its column's type."""

import operator
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing
from ._bases import Learnt
from ._dates import warn_of_dates_as_text
from ._table import Text, as_factor, in_utc, level_codes, refuse_strays

COMPARISONS = {
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_TRUTHS = {"TRUE": True, "FALSE": False, "True": True, "False": False}


def comparable(symbol: str, left: Any, right: Any, state: Learnt) -> tuple[np.ndarray, np.ndarray]:
    """Both sides as arrays that NumPy compares as R would. `state` keeps an ordered factor's levels for new rows."""
    if any(np.any(pd.isna(side)) for side in (left, right)):
        raise LmxError("it compares a value that is undefined.")
    asks_order = symbol not in ("==", "!=")
    if asks_order:
        for side in (left, right):
            refuse_strays(side, "it")
        _learn_order(left, right, state)
    if "levels" in state:
        return _ranks(left, state["levels"]), _ranks(right, state["levels"])
    if zone := getattr(left, "tz", None) or getattr(right, "tz", None):
        state.setdefault("zone", zone)
        if any(isinstance(side, np.ndarray) and side.dtype.kind == "M" for side in (left, right)):
            raise LmxError("it compares times in a zone with times in none. Give both a zone.")
    left, right = np.asarray(in_utc(left)), np.asarray(in_utc(right))
    if _is_text(left) and _is_text(right):
        if asks_order:
            warn_of_dates_as_text(np.union1d(left.astype(str), right.astype(str)))
        return left.astype(str), right.astype(str)
    if _is_text(left):
        return _beside_text(right, left, asks_order, zone and state["zone"])[::-1]
    return _beside_text(left, right, asks_order, zone and state["zone"]) if _is_text(right) else (left, right)


def _is_text(values: np.ndarray) -> bool:
    return values.dtype.kind in "OU" and pd.api.types.infer_dtype(values.ravel()) != "boolean"


def _learn_order(left: Any, right: Any, state: Learnt) -> None:
    if state:
        return
    state["learned"] = True
    factors = [
        side
        for side in (left, right)
        if isinstance(side, pd.Categorical)
        and not isinstance(side, Text)
        and side.categories.inferred_type != "boolean"
    ]
    for factor in factors:
        if factor.ordered and not factor.categories.equals(state.setdefault("levels", factor.categories)):
            raise LmxError("the two ordered factors have different levels, so they cannot be compared.")
    if "levels" not in state and any(factor.categories.dtype.kind not in "fiuMm" for factor in factors):
        state.clear()
        raise LmxError("the factor's levels have no order. Make it an ordered categorical, or use %in%.")


def _ranks(side: Any, levels: pd.Index) -> np.ndarray:
    values = as_factor(side if np.ndim(side) else np.array([side]), "it")
    codes = level_codes(values, levels)
    if (codes < 0).any():
        raise LmxError(f"{listing(pd.unique(values[codes < 0]))} is not among the ordered levels {listing(levels)}.")
    return codes if np.ndim(side) else codes[0]


def _beside_text(values: np.ndarray, text: np.ndarray, asks_order: bool, zone: Any) -> tuple[np.ndarray, np.ndarray]:
    """Dates, durations, truth values or numbers, and the text that they are compared with."""
    if values.dtype.kind == "m":
        return values, pd.to_timedelta(text.ravel()).to_numpy().reshape(text.shape)
    if values.dtype.kind == "M":
        times = pd.to_datetime(text.ravel(), format="ISO8601")
        return values, np.asarray(in_utc(times if times.tz else times.tz_localize(zone))).reshape(text.shape)
    if asks_order:
        raise LmxError("it asks whether text is less or greater than a number. Convert the one or the other.")
    if values.dtype.kind in "bO":
        truths = [_TRUTHS.get(word, np.nan) for word in text.astype(str).ravel()]
        return values.astype(float), np.array(truths, float).reshape(text.shape)
    return np.asarray(as_factor(values.ravel(), "it")).astype(str).reshape(values.shape), text.astype(str)
