"""Match labelled input to rows, or to named things, by its labels."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, suggestion, warn


def is_default(index: pd.Index) -> bool:
    """Whether the labels are 0, 1, 2, ..., as pandas makes them up where none are given."""
    return index.equals(pd.RangeIndex(len(index)))


def match_rows(given: pd.Index, wanted: pd.Index, argument: str, from_table: bool = False) -> np.ndarray | None:
    """The position of each `wanted` label among the `given` ones; None where rows pair by position.

    Default labels may be a table's own, or made up for an array that is already in the wanted order.
    Unless they are known to be `from_table`, a match that reorders the rows is pointed out.
    """
    if given.equals(wanted):
        return None
    positions = given.get_indexer(wanted) if given.is_unique and given.nlevels == wanted.nlevels else None
    if positions is not None and (positions >= 0).all():
        if is_default(given) and not from_table and len(given) == len(wanted):
            warn(
                f"{argument} has the labels 0, 1, 2, ..., and the data have them in another order. Rows were "
                "matched by label. To pair them by position, pass an array."
            )
        return positions
    if not is_default(given) and len(given) == len(wanted):
        warn(
            f"The row labels of {argument} repeat, or differ from the data's, so rows were paired by position. "
            "If that is meant, pass an array."
        )
    return None


def position_of(name: Any, names: Sequence[Any], argument: str) -> int:
    """Where a name stands among `names`. The number 4 and the text "4" find each other."""
    found = [i for i, known in enumerate(names) if known == name]
    if not found:
        text = ":".join(map(str, name)) if isinstance(name, tuple) else str(name)
        found = [i for i, known in enumerate(names) if str(known) == text]
    if not found:
        raise LmxError(f"{argument} names '{name}', which is not known. {suggestion(name, names)}")
    if len(found) > 1:
        raise LmxError(f"{argument} names '{name}', which stands for {len(found)} things. Go by position instead.")
    return found[0]


def positions_of(labels: Sequence[Any], names: Sequence[Any], argument: str) -> list[int]:
    """`position_of` each label. None may be named twice."""
    if list(labels) == list(names):
        return list(range(len(names)))
    positions = [position_of(label, names, argument) for label in labels]
    if len(set(positions)) < len(positions):
        twice = next(position for position in positions if positions.count(position) > 1)
        raise LmxError(f"{argument} names '{names[twice]}' more than once.")
    return positions


def says_nothing(labels: pd.Index, names: Sequence[Any]) -> bool:
    """Whether the labels are pandas' default ones, and cannot be read as these names."""
    return is_default(labels) and not set(map(str, labels)) <= set(map(str, names))


def in_order_of(values: Any, names: Sequence[Any], argument: str) -> Any:
    """A dict or labelled Series with one value for each name, as a list in their order. Anything else as it is."""
    is_labelled = isinstance(values, pd.Series) and not says_nothing(values.index, names)
    if not is_labelled and not isinstance(values, Mapping):
        return values
    labels, entries = zip(*values.items(), strict=True) if len(values) else ((), ())
    by_position = dict(zip(positions_of(labels, names, argument), entries, strict=True))
    if missing := [name for position, name in enumerate(names) if position not in by_position]:
        raise LmxError(f"{argument} has no value for {listing(missing)}.")
    return [by_position[position] for position in range(len(names))]
