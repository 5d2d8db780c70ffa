"""The formula functions that recode columns. `state` keeps what they learn."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, check_flag, listing
from ._bases import Learnt
from ._groups import cell_codes
from ._table import Column, Text, as_column, as_factor, as_numbers, level_codes

_MOST_INTERVALS = 10_000


def cut(
    state: Learnt,
    x: Column,
    breaks: Any,
    labels: Any = None,
    include_lowest: Any = False,
    right: Any = True,
    dig_lab: Any = 3,
    ordered_result: Any = False,
) -> Column:
    """R's `cut`, with its labels. A value outside the breaks is refused, where R would drop its row."""
    values = as_numbers(x, "its argument")
    is_closed, is_right = check_flag("include.lowest", include_lowest), check_flag("right", right)
    if "breaks" not in state:
        state["breaks"] = _breaks(values, np.asarray(breaks, float))
    ends = state["breaks"]
    count, codes = len(ends) - 1, np.searchsorted(ends, values, "left" if is_right else "right") - 1
    if is_closed:
        codes[values == ends[0]], codes[values == ends[-1]] = 0, count - 1
    if (is_outside := (codes < 0) | (codes >= count)).any():
        raise LmxError(
            f"{values[is_outside][0]:g} is in no interval from {ends[0]:g} to {ends[-1]:g}. "
            "Widen the breaks, perhaps to Inf, or pass include.lowest = TRUE."
        )
    if labels is False:
        return codes + 1.0
    if labels is None:
        labels = _interval_names(ends, check_count("dig.lab", dig_lab), is_right, is_closed)
    if np.size(labels) != count:
        raise LmxError(f"labels needs one label for each of the {count} intervals.")
    return pd.Categorical.from_codes(codes, np.atleast_1d(labels), check_flag("ordered_result", ordered_result))


def _breaks(values: np.ndarray, given: np.ndarray) -> np.ndarray:
    if given.size > 1:
        if len(np.unique(given)) < given.size:
            raise LmxError("the breaks must differ from each other.")
        return np.sort(given)
    count, (low, high) = check_count("breaks", given.item(), 2), (values.min(), values.max())
    if count > _MOST_INTERVALS or not low < high:
        raise LmxError(f"it needs a column that varies, and at most {_MOST_INTERVALS:,} intervals.")
    ends = np.linspace(low, high, count + 1)
    ends[[0, -1]] += np.array([-1, 1]) * (high - low) / 1000
    return ends


def _interval_names(ends: np.ndarray, least_digits: int, is_right: bool, is_closed: bool) -> list[str]:
    for digits in range(min(least_digits, 17), 18):
        texts = [f"{end + 0.0:.{digits}g}".replace("inf", "Inf") for end in ends]
        if len(set(texts)) == len(texts):
            break
    opening, closing = ["(" if is_right else "["] * len(ends), ["]" if is_right else ")"] * (len(ends) - 1)
    if is_closed:
        opening[0], closing[-1] = "[", "]"
    return [f"{opening[i]}{texts[i]},{texts[i + 1]}{closing[i]}" for i in range(len(closing))]


def ifelse(state: Learnt, test: Column, yes: Any, no: Any) -> Column:
    """Numbers, or a factor if a branch is text. A factor gives its labels, where R would give its codes."""
    truths = as_numbers(test, "its test")
    if np.ndim(truths) != 1 or np.isnan(truths).any():
        raise LmxError("its test must be true or false in each row.")
    kinds = {pd.api.types.infer_dtype(np.ravel(np.asarray(branch))) for branch in (yes, no)}
    if "string" in kinds:
        yes, no = (_texts(branch) for branch in (yes, no))
    elif kinds != {"boolean"}:
        yes, no = (np.asarray(branch, float) for branch in (yes, no))
    return as_column(pd.Series(np.where(truths != 0, np.asarray(yes), np.asarray(no))), "ifelse")


def _level_texts(levels: pd.Index) -> np.ndarray:
    return np.array([f"{level:.15g}" if isinstance(level, float) else str(level) for level in levels], object)


def _texts(values: Any) -> np.ndarray:
    factor = as_factor(values if np.ndim(values) else np.array([values]), "its argument")
    return np.append(_level_texts(factor.categories), [None])[factor.codes]


def interaction(state: Learnt, x: Column, *others: Column, sep: str = ".", drop: Any = True) -> Column:
    """The combinations that occur, with the first factor varying fastest."""
    check_flag("drop", drop)
    factors = [as_factor(column, "its argument") for column in (x, *others)]
    codes = cell_codes([factor.codes.astype(np.int64) for factor in reversed(factors)])
    first = np.unique(codes, return_index=True)[1]
    names = pd.Index([sep.join(cell) for cell in zip(*(_texts(factor[first]) for factor in factors), strict=True)])
    if not names.is_unique:
        raise LmxError(f"two combinations are both named {names[names.duplicated()][0]!r}. Pass another sep.")
    return pd.Categorical.from_codes(codes, names)


def as_character(state: Learnt, x: Column) -> Column:
    """The labels, as text."""
    return as_column(pd.Series(_texts(x)), "as.character")


def as_numeric(state: Learnt, x: Column) -> np.ndarray:
    """As in R: text that spells numbers gives those, and a factor gives the positions of its levels."""
    if "levels" not in state:
        state["levels"] = x.categories if _counts_levels(x) else None
    if state["levels"] is None:
        return np.asarray(x, object).astype(float) if isinstance(x, Text) else as_numbers(x, "its argument")
    values = as_factor(x, "its argument")
    if ((codes := level_codes(values, state["levels"])) < 0).any():
        raise LmxError(f"{listing(pd.unique(values[codes < 0]))} is not among the levels {listing(state['levels'])}.")
    return codes + 1.0


def _counts_levels(x: Column) -> bool:
    if not isinstance(x, Text):
        return isinstance(x, pd.Categorical) and x.categories.inferred_type != "boolean"
    is_word = pd.isna(pd.to_numeric(x.categories, errors="coerce"))
    if is_word.any() and not is_word.all():
        raise LmxError(f"its argument mixes numbers with words, such as {x.categories[is_word][0]!r}.")
    return bool(is_word.all())


def as_integer(state: Learnt, x: Column) -> np.ndarray:
    """`as_numeric`, without fractions."""
    return np.trunc(as_numeric(state, x))
