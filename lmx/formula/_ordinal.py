"""An ordered factor as a response."""

import pandas as pd

from .._errors import LmxError, listing, warn
from ._table import as_factor


def ordered_levels(response: pd.Categorical, name: str) -> pd.Index:
    """Those that occur, from the lowest up."""
    levels = as_factor(response, name).categories
    if not response.ordered and levels.inferred_type != "boolean":
        raise LmxError(
            f"The ordinal response '{name}' has no order: it holds {listing(map(repr, levels))}. Give one from the "
            f"lowest up, as in ordered({name}, levels = c('low', 'high')), or make it an ordered Categorical."
        )
    if len(unused := response.categories.difference(levels, sort=False)):
        warn(f"No row of '{name}' has the level {listing(map(repr, unused))}, so it was dropped.")
    return levels
