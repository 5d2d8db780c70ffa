"""The formula functions that make factors. `state` keeps what they learn."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, check_count, check_flag, listing
from ._bases import Learnt
from ._contrasts import Leading, contrast_name
from ._table import Column, as_factor, level_codes


def _pick_level(levels: Any, wanted: Any) -> int:
    """As in R, text names a level and a number counts to one."""
    if not isinstance(wanted, str | bool) and wanted in range(1, len(levels) + 1):
        return int(wanted) - 1
    position = level_codes(as_factor(np.array([wanted]), "the level"), levels)[0]
    if position < 0:
        raise LmxError(f"{wanted!r} is not among the levels {listing(levels)}.")
    return int(position)


def factor(state: Learnt, x: Column, levels: Any = None, labels: Any = None, *, ordered: Any = None) -> Column:
    """R's `factor`. `ordered` lets `<` compare levels; the coding is chosen by `contrasts` alone."""
    values = as_factor(x, "its argument")
    is_ordered = values.ordered if ordered is None else check_flag("ordered", ordered)
    if levels is None and labels is None:
        return values.as_ordered() if is_ordered else values.as_unordered()
    known: Any = state.setdefault("levels", values.categories)
    if levels is not None:
        chosen = as_factor(np.atleast_1d(levels), "levels")
        known = chosen.categories[chosen.codes]
    codes = level_codes(values, known)
    if (codes < 0).any():
        raise LmxError(f"{listing(pd.unique(values[codes < 0]))} is not among the levels {listing(known)}.")
    if labels is not None and np.size(labels) != len(known):
        raise LmxError(f"labels needs one label for each of the {len(known)} levels.")
    return pd.Categorical.from_codes(codes, known if labels is None else np.atleast_1d(labels), is_ordered)


def ordered(state: Learnt, x: Column, levels: Any = None, labels: Any = None) -> Column:
    """R's `ordered`, which is coded by polynomials unless `contrasts` says otherwise."""
    state["usual contrast"] = "poly"
    return factor(state, x, levels, labels, ordered=True)


def relevel(state: Learnt, x: Column, ref: Any) -> Column:
    """The factor with another first level."""
    values = as_factor(x, "its argument")
    if "first" not in state:
        state["first"] = values.categories[_pick_level(values.categories, ref)]
    return values.reorder_categories(values.categories[np.argsort(values.categories != state["first"], kind="stable")])


def coded(state: Learnt, x: Column, contr: Any = None, how_many: Any = None, base: Any = None) -> Column:
    """R's `C`. The coding waits in `state` for the encoder."""
    values = as_factor(x, "its argument")
    if "contrast" in state:
        return values
    choice = contr
    if base is not None:
        if contr is not None and not (isinstance(contr, str) and contrast_name(contr) == "treatment"):
            raise LmxError("base is for treatment contrasts only.")
        choice = _pick_level(values.categories, base)
    # As in R, contrasts given as numbers are filled up to a full set unless how.many says otherwise.
    if how_many is not None or np.ndim(choice):
        count = None if how_many is None else check_count("how.many", how_many)
        choice = Leading("treatment" if choice is None else choice, count)
    state["contrast"] = choice
    return values
