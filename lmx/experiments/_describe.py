"""What kind of design a table holds."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from .._errors import LmxError, listing
from ..formula._groups import cell_codes, nested_in
from ..formula._table import as_factor, as_table
from ..printing._render import Paragraph, Printable, Section, number

_MOST_LISTED = 10_000


@dataclass(frozen=True, repr=False, eq=False)
class Description(Printable):
    """What `describe` returns.

    `incomplete_blocks` is None unless two factors form a balanced incomplete block design; it then holds
    their names and `v`, `b`, `r`, `k`, `lambda` and `efficiency`.
    """

    counts: pd.Series  # of the rows in each cell that has any
    balanced: bool
    missing: int  # cells with no rows, other than those that nesting rules out
    empty_cells: pd.DataFrame  # the first 10,000 of them
    relations: pd.DataFrame
    connected: bool
    incomplete_blocks: dict[str, Any] | None

    def _parts(self) -> list[Paragraph]:
        low, high, levels = self.counts.min(), self.counts.max(), self.counts.index.to_frame().nunique()
        parts: list[Paragraph] = [
            f"{'Balanced' if self.balanced else 'Incomplete' if self.missing else 'Unbalanced'}: "
            f"{self.counts.sum():,} rows in {len(self.counts):,} "
            "cells, " + (f"{low} in each" if low == high else f"from {low} to {high} in each"),
            "Levels: " + ", ".join(f"{name} {count}" for name, count in levels.items()),
        ]
        if self.missing:
            cells = listing((":".join(map(str, cell)) for cell in self.empty_cells.itertuples(index=False)), 5)
            parts.append(f"Empty cells: {self.missing:,}" + (f" ({cells})" if cells else ""))
        if len(self.relations):
            parts.append(Section("Pairs of factors", self.relations, labelled=False))
        if not self.connected:
            parts.append("Not connected: some levels cannot be compared once the other factor is fitted.")
        if found := self.incomplete_blocks:
            figures = ", ".join(
                f"{name} = {number(found[name])}" for name in ("v", "b", "r", "k", "lambda", "efficiency")
            )
            parts.append(f"Balanced incomplete blocks of {found['treatment']} in {found['block']}: {figures}")
        return parts


def describe(data: Any, factors: Sequence[str] | None = None) -> Description:
    """Report a design's balance, empty cells, nesting, crossing and connectedness.

    Parameters
    ----------
    data : table
        Any, with or without a response.
    factors : str or list of str, optional
        By default the columns of labels.

    Returns
    -------
    Description
        Prints as a summary.

    Raises
    ------
    LmxError
        If there is no factor, or there are over a million combinations.

    Examples
    --------
    >>> lmx.designs.describe(lmx.datasets.load("detergent")).incomplete_blocks["lambda"]
    1
    """
    table = as_table(data)
    names = [factors] if isinstance(factors, str) else factors
    if names is None:
        labels = [name for name in table.names if isinstance(table[name], pd.Categorical)]
        # Columns that merely number the rows, or the plots of a block, are no part of the structure.
        names = [
            name
            for name in labels
            if len(table[name].categories) < len(table) and (name != "plot" or "block" not in labels)
        ]
    complete = ~np.any([np.zeros(len(table), bool), *(pd.isna(table[name]) for name in names)], axis=0)
    if not len(names) or not complete.any():
        raise LmxError("describe needs complete rows of at least one factor. Name the columns as factors=[...].")
    columns = {name: as_factor(table[name][complete], name) for name in names}
    codes = pd.DataFrame({name: column.codes.astype(int) for name, column in columns.items()})
    parents = {
        a: [b for b in codes if b != a and nested_in(codes[a].to_numpy(), codes[b].to_numpy()) is not None]
        for a in codes
    }
    relations, blocks = [], None
    for a, b in itertools.combinations(codes, 2):
        # Two factors within the same enclosing ones need only be connected within each of its levels.
        shared = cell_codes([np.zeros(len(codes), int), *(codes[p].to_numpy() for p in parents[a] if p in parents[b])])
        meetings = sparse.csr_array((np.ones(len(codes)), (codes[a], codes[b])))
        pieces = sparse.csgraph.connected_components(meetings @ meetings.T, directed=False)[0]
        if b in parents[a] or a in parents[b]:
            kind = (
                "the same groups"
                if b in parents[a] and a in parents[b]
                else f"{a} nested in {b}"
                if b in parents[a]
                else f"{b} nested in {a}"
            )
            relations.append((a, b, kind, not kind.startswith("the same")))
        else:
            kind = "crossed" if meetings.nnz == math.prod(meetings.shape) else "partly crossed"
            relations.append((a, b, kind, bool(pieces == shared.max() + 1)))
            blocks = blocks or _incomplete_blocks(meetings, a, b) or _incomplete_blocks(meetings.T.tocsr(), b, a)
    counts = pd.DataFrame(columns).groupby(list(columns), observed=True).size().rename("rows")
    missing, empty = _empty_cells(codes, parents)
    even = counts.min() == counts.max() and all(np.ptp(np.bincount(column)) == 0 for _, column in codes.items())
    return Description(
        counts=counts,
        balanced=bool(even and not missing),
        missing=missing,
        empty_cells=pd.DataFrame(
            {name: column.categories[empty[name].astype(int)] for name, column in columns.items()}
        ),
        relations=pd.DataFrame(relations, columns=["first", "second", "relation", "connected"]),
        connected=all(relation[3] for relation in relations),
        incomplete_blocks=blocks,
    )


def _empty_cells(codes: pd.DataFrame, parents: dict[str, list[str]]) -> tuple[int, pd.DataFrame]:
    """Join each factor's observed combinations with its enclosing ones: what results is every possible cell."""
    possible, observed = pd.DataFrame(index=[0]), codes.drop_duplicates()
    for name in sorted(codes, key=lambda name: -len(parents[name])):
        own = codes[[*parents[name], name]].drop_duplicates()
        if shared := [column for column in own if column in possible]:
            possible = possible.merge(own, on=shared)
        elif len(possible) * len(own) <= 100 * _MOST_LISTED:
            possible = possible.merge(own, how="cross")
        else:
            raise LmxError(
                f"The factors {listing(codes)} have over a million combinations. Name fewer as factors=[...]."
            )
    empty = possible[~pd.MultiIndex.from_frame(possible[list(codes)]).isin(pd.MultiIndex.from_frame(observed))]
    return len(empty), empty.head(_MOST_LISTED)


def _incomplete_blocks(meetings: sparse.csr_array, treatment: str, block: str) -> dict[str, Any] | None:
    (v, b), sizes = meetings.shape, meetings.sum(axis=0)
    if meetings.max() > 1 or np.ptp(sizes) or not 2 <= sizes[0] < v <= b:
        return None
    pairs = (meetings @ meetings.T).toarray()
    if np.ptp(pairs[~np.eye(v, dtype=bool)]):
        return None
    r, k, together = int(pairs[0, 0]), int(sizes[0]), int(pairs[0, 1])
    return {
        "treatment": treatment,
        "block": block,
        "v": v,
        "b": b,
        "r": r,
        "k": k,
        "lambda": together,
        "efficiency": together * v / (r * k),
    }
