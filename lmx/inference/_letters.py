"""Compact letters: two means share a letter just where no test tells them apart."""

import string
from collections.abc import Iterable

import numpy as np

from .._errors import LmxError

_LETTERS = string.ascii_lowercase + string.ascii_uppercase


def compact_letters(estimates: np.ndarray, distinct: Iterable[tuple[int, int]]) -> list[str]:
    """By Piepho's insert and absorb, from the pairs that differ. The lowest mean has "a", and NaN has none."""
    groups = {frozenset(np.flatnonzero(~np.isnan(estimates)).tolist())}
    for pair in distinct:
        split = {group for group in groups if group.issuperset(pair)}
        groups -= split
        halves = {group - {member} for group in split for member in pair}
        groups |= {half for half in halves if not any(half < other for other in groups | halves)}
        if len(groups) > 100 * len(_LETTERS):
            break
    if len(groups) > len(_LETTERS):
        raise LmxError(f"These means would need more than {len(_LETTERS)} letters. Use pairs, or versus.")
    ranks = np.argsort(np.argsort(estimates, kind="stable"))
    ordered = sorted(groups, key=lambda group: sorted(ranks[list(group)]))
    return [
        "".join(letter for letter, group in zip(_LETTERS, ordered, strict=False) if position in group)
        for position in range(len(estimates))
    ]
