"""The two forms of a binomial response that are not plain numbers."""

import numpy as np
import pandas as pd

from .._errors import LmxError, listing
from ._table import as_factor


def shares_of_trials(counts: np.ndarray, name: str, index: pd.Index) -> tuple[np.ndarray, np.ndarray]:
    """Each row's share of successes and its trials, from cbind(successes, failures)."""
    if counts.shape[1] != 2:
        raise LmxError(f"The response '{name}' must have two columns, successes and failures, not {counts.shape[1]}.")
    if (is_negative := (counts < 0).any(1)).any():
        raise LmxError(
            f"The response '{name}' has a negative count in row {listing(index[is_negative], 5)}. "
            "Its columns are the successes and the failures."
        )
    trials = counts.sum(1)
    return counts[:, 0] / np.where(trials > 0, trials, 1), trials


def two_outcomes(response: pd.Categorical, name: str) -> pd.Index:
    """The levels that stand for failure and for success."""
    levels = response.categories if len(response.categories) == 2 else as_factor(response, name).categories
    if len(levels) != 2:
        raise LmxError(
            f"The binomial response '{name}' must have two levels, but it has {len(levels)}: {listing(levels)}. "
            f"Say which is a success, as in I({name} == {levels[-1]!r})."
        )
    return levels
