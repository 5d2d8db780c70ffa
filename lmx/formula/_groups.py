"""Grouping factors: their levels, and the columns of the effects that vary by them."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing
from ._encoder import Encoder, Values
from ._relation import Relation
from ._syntax import Node, label
from ._table import as_factor, level_codes
from ._terms import BarTerm, Term, Terms, term_label
from ._time_order import check_term_levels


@dataclass(frozen=True, eq=False)
class Grouping:
    """All random terms of one grouping factor."""

    variables: Term
    variable_levels: tuple[pd.Index, ...]
    cells: np.ndarray  # [groups, variables]: each group's level of each variable
    encoders: tuple[Encoder, ...]
    blocks: tuple[range, ...]  # the columns within a block are correlated
    codes: np.ndarray
    z: np.ndarray
    kinds: tuple[str | type | None, ...]  # of each block's covariance; None is unstructured
    relation: Relation | None = None  # if the groups are not independent

    @property
    def name(self) -> str:
        """`a:b`."""
        return term_label(self.variables)

    @property
    def names(self) -> list[str]:
        """The effects' names. One that a later term repeats is numbered, as in Intercept.1."""
        names, seen = [], Counter[str]()
        for name in (name for encoder in self.encoders for name in encoder.names):
            names.append(f"{name}.{seen[name]}" if seen[name] else name)
            seen[name] += 1
        return names

    @property
    def repeats_an_effect(self) -> bool:
        """Whether two of its terms have one in common."""
        return len({name for encoder in self.encoders for name in encoder.names}) < len(self.names)

    @property
    def scaled_z(self) -> np.ndarray:
        """z, with each row scaled as a relation scales its own group's effects."""
        return self.z if self.relation is None else self.z * np.sqrt(np.diag(self.relation.matrix))[self.codes, None]

    @property
    def effect_variables(self) -> list[Node]:
        """The variables on the left of the bars."""
        return [node for encoder in self.encoders for term in encoder.terms.terms for node in term]

    @property
    def count(self) -> int:
        """The count of groups."""
        return len(self.cells)

    @property
    def levels(self) -> pd.Index:
        """The groups' labels."""
        parts = [levels[codes] for levels, codes in zip(self.variable_levels, self.cells.T, strict=True)]
        labels = parts[0] if len(parts) == 1 else [":".join(map(str, cell)) for cell in zip(*parts, strict=True)]
        return pd.Index(list(labels), name=self.name)

    def effects(self, values: Values, rows: int, seen: np.ndarray | None = None) -> np.ndarray:
        """The columns of the effects, for these values."""
        return np.hstack([encoder.matrix(values, rows, seen) for encoder in self.encoders])

    def locate(self, values: Values) -> np.ndarray:
        """The group of each new row, or -1 for an unseen one."""
        pairs = zip(self.variables, self.variable_levels, strict=True)
        codes = [level_codes(as_factor(values[node], label(node)), levels) for node, levels in pairs]
        return pd.MultiIndex.from_arrays(list(self.cells.T)).get_indexer(pd.MultiIndex.from_arrays(codes))


def cell_codes(codes: Sequence[np.ndarray]) -> np.ndarray:
    """Number the combinations that occur, with the first variable varying slowest."""
    combined = np.asarray(codes[0], np.int64)
    for more in codes[1:]:
        combined = pd.factorize(combined * (int(more.max()) + 1) + more, sort=True)[0]
    return combined


def nested_in(inner: np.ndarray, outer: np.ndarray) -> np.ndarray | None:
    """The outer group of each inner group, if each lies within one."""
    parents = np.zeros(inner.max() + 1, np.int32)
    parents[inner] = outer
    return parents if np.array_equal(parents[inner], outer) else None


def learn_groupings(
    terms: Sequence[BarTerm], encoder: Callable[[Terms], Encoder], values: Values, rows: int
) -> tuple[Grouping, ...]:
    """Gather random terms by grouping factor, in the order written."""
    gathered: dict[frozenset[Node], list[BarTerm]] = {}
    for term in terms:
        gathered.setdefault(frozenset(term.group), []).append(term)
    return tuple(_learn(members, encoder, values, rows) for members in gathered.values())


def _learn(terms: Sequence[BarTerm], encoder: Callable[[Terms], Encoder], values: Values, rows: int) -> Grouping:
    factors = [as_factor(values[node], label(node)) for node in terms[0].group]
    codes = cell_codes([factor.codes for factor in factors])
    cells = np.zeros((codes.max() + 1, len(factors)), np.int64)
    cells[codes] = np.column_stack([factor.codes for factor in factors])
    encoders = tuple(encoder(term.effects) for term in terms)
    blocks, kinds, start = [], list[Any](), 0
    for term, effects in zip(terms, encoders, strict=True):
        columns = range(start, start := start + effects.width)
        blocks += [columns] if term.correlated else [range(column, column + 1) for column in columns]
        kinds += [term.kind] * (len(blocks) - len(kinds))
        if term.kind and (term.effects.intercept or [*map(len, term.effects.terms)] != [1] or not effects.factors):
            raise LmxError(f"{term.text()} needs one factor and no intercept: {term.kind}(0 + factor(time) | group).")
        if term.kind:
            ((time,),) = term.effects.terms
            check_term_levels(label(time), values[time])
    levels = tuple(factor.categories for factor in factors)
    grouping = Grouping(terms[0].group, levels, cells, encoders, tuple(blocks), codes, np.zeros(0), tuple(kinds))
    return replace(grouping, z=grouping.effects(values, rows))


def related(grouping: Grouping, relation: Relation) -> Grouping:
    """With all the relation's labels as its groups, whether they have rows or not."""
    if len(grouping.variables) > 1 or grouping.z.shape[1] > 1:
        raise LmxError(
            f"relation needs one effect for each group of a single column, as in (1 | {grouping.name}). "
            "For a second term that is not related, copy the column."
        )
    (levels,) = grouping.variable_levels
    position = level_codes(pd.Categorical.from_codes(np.arange(len(levels)), levels), relation.labels)
    if (position < 0).any():
        raise LmxError(
            f"The relation of '{grouping.name}' lacks {listing(map(repr, levels[position < 0].tolist()), 5)}."
        )
    cells, codes = np.arange(len(relation.labels))[:, None], position[grouping.codes]
    return replace(grouping, variable_levels=(relation.labels,), cells=cells, codes=codes, relation=relation)
