"""A factor's levels as times that are one step apart, and when that is in doubt."""

import re
from typing import Any

import numpy as np
import pandas as pd

from .._errors import listing, warn
from ._dates import as_dates, is_evenly_spaced
from ._table import Column, Text, as_factor


def _natural_key(label: str) -> list[Any]:
    return [float(part) if position % 2 else part for position, part in enumerate(re.split(r"(\d+\.?\d*)", label))]


def in_time_order(column: pd.Categorical) -> list[Any]:
    """Its levels. Text that spells dates is put in their order. Other text has its digits as numbers: "w2", "w10"."""
    if not isinstance(column, Text):
        return list(column.categories)
    dates = as_dates(column.categories)
    return sorted(column.categories, key=_natural_key) if dates is None else list(column.categories[dates.argsort()])


def doubt_of_steps(levels: list[Any], is_text: bool, for_uneven: str) -> str | None:
    """Why levels in this order may not be consecutive times, and the mend."""
    if len(levels) < 3:
        return None
    if (dates := as_dates(levels)) is not None:
        if not (dates.is_monotonic_increasing or dates.is_monotonic_decreasing):
            return f"That is not the order of these dates. Reorder the levels, or {for_uneven}."
        return None if is_evenly_spaced(dates) else f"These dates are not evenly spaced: {for_uneven}."
    if not is_text:
        return None
    parts = [re.split(r"(\d+)", label) for label in levels]
    if {len(each) for each in parts} != {3} or len({(each[0], each[2]) for each in parts}) > 1:
        return f"For another, make it a Categorical, or {for_uneven}."
    if len(set(np.diff([int(each[1]) for each in parts]))) > 1:
        return f"Its numbers are not evenly spaced. To keep the steps, make it a Categorical; or {for_uneven}."
    return None


def warn_of_steps(name: str, levels: list[Any], doubt: str | None) -> None:
    """If there is a doubt."""
    if doubt:
        warn(f"'{name}' is taken in the order {listing(levels)}, one step apart. {doubt}")


def check_term_levels(name: str, column: Column) -> None:
    """For a random term over time. As in R, it takes the levels that occur as they stand: text by the alphabet."""
    used, for_uneven = as_factor(column, name).categories, "model the errors instead, with lmx.AR1 and numeric times"
    levels, is_text = list(used), isinstance(column, Text)
    doubt = doubt_of_steps(levels, is_text, for_uneven)
    if is_text and [level for level in in_time_order(column) if level in used] not in (levels, levels[::-1]):
        doubt = "That is the alphabet's order. Make it a Categorical, with its levels in the order of time."
    elif used.dtype.kind in "fiu" and not _are_even(used.to_numpy(float)):
        doubt = f"These times are not evenly spaced. To keep the steps, number them 1, 2, 3; or {for_uneven}."
    elif type(column) is pd.Categorical and not _are_even(column.categories.get_indexer(used)):
        doubt = f"A level between them has no rows, and so is no step. Remove it, or {for_uneven}."
    warn_of_steps(name, levels, doubt)


def _are_even(times: np.ndarray) -> bool:
    """Up to the rounding of times such as 0.33, 0.67 and 1."""
    steps = np.diff(times)
    return bool(np.allclose(steps, steps[0], rtol=0.05, atol=0))
