"""Turn terms into R's columns, in R's order, and remember how for new data."""

import itertools
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, warn
from ..runtime._memory import require_memory
from ._contrasts import Coding, contrast_coding, contrast_width, indicators
from ._syntax import Node, label
from ._table import Column, Text, as_factor, as_numbers, level_codes
from ._terms import Term, Terms, term_label, term_text

MAX_COLUMNS = 200_000
Values = Mapping[Node, Column]


@dataclass(frozen=True, eq=False)
class Factor:
    """A categorical variable as it was in the fitted rows."""

    name: str
    levels: pd.Index
    counts: np.ndarray
    contrast: Any

    @cached_property
    def _contrasts(self) -> Coding:
        return contrast_coding(self.contrast, self.name, self.levels, self.counts)

    def coding(self, reduced: bool) -> Coding:
        """Contrasts where the margin is in the model, else indicators."""
        return self._contrasts if reduced else indicators(self.levels)

    def codes(self, column: Column) -> np.ndarray:
        """The position of each value among the levels. Refuses a new level."""
        values = as_factor(column, self.name)
        codes = level_codes(values, self.levels)
        if (codes < 0).any():
            raise LmxError(
                f"'{self.name}' has the level {listing(map(repr, values[codes < 0].unique().tolist()))}, which the fit "
                f"has not seen. Its levels are {listing(self.levels)}."
            )
        return codes


def learn_factor(node: Node, column: Column, contrast: Any) -> Factor:
    """The levels that occur, in their order."""
    name, values = label(node), as_factor(column, label(node))
    if len(values.categories) < 2:
        raise LmxError(
            f"The factor '{name}' has only one level ('{values.categories[0]}') in the rows used. Remove it from "
            "the formula."
        )
    if isinstance(column, Text) and len(values.categories) > 10 and values.categories.inferred_type == "string":
        words = values.categories[pd.isna(pd.to_numeric(values.categories, errors="coerce"))]
        if len(words) <= 0.2 * len(values.categories):
            but = f" but for {listing(map(repr, words), 3)}" if len(words) else ""
            warn(
                f"'{name}' is text, so it is a factor, yet it holds numbers{but}. Convert it, or write factor({name})."
            )
    return Factor(name, values.categories, np.bincount(values.codes), contrast)


@dataclass(frozen=True, eq=False)
class Encoder:
    """Terms, with the levels of their factors and the widths of their numeric variables."""

    terms: Terms
    factors: Mapping[Node, Factor]
    widths: Mapping[Node, int]

    @cached_property
    def _reduced(self) -> list[list[bool]]:
        """R's rule: a factor gets contrasts where the term without it lies within an earlier term."""
        earlier: set[frozenset[Node]] = {frozenset()}
        flags, needs_constant = [], not self.terms.spans_constant
        for term in self.terms.terms:
            row = []
            for node in term:
                margin = frozenset(term) - {node}
                reduced = node in self.factors and (margin in earlier or any(margin <= other for other in earlier))
                if reduced and needs_constant:
                    reduced = needs_constant = False
                row.append(reduced)
            flags.append(row)
            earlier.add(frozenset(term))
        return flags

    def _width(self, node: Node, reduced: bool) -> int:
        if (factor := self.factors.get(node)) is None:
            return self.widths[node]
        return contrast_width(factor.contrast, len(factor.levels)) if reduced else len(factor.levels)

    @cached_property
    def labels(self) -> dict[Term, str]:
        """Each term's label. Backticks tell a column named a:b from the interaction."""
        counts = Counter(map(term_label, self.terms.terms))
        return {
            term: term_text(term) if counts[term_label(term)] > 1 else term_label(term) for term in self.terms.terms
        }

    @cached_property
    def slices(self) -> dict[str, slice]:
        """The columns of each term, by its label. The intercept, where there is one, is column 0."""
        result, start = {}, int(self.terms.intercept)
        for term, flags in zip(self.terms.terms, self._reduced, strict=True):
            stop = start + math.prod(map(self._width, term, flags))
            result[self.labels[term]], start = slice(start, stop), stop
        return result

    @property
    def width(self) -> int:
        """The count of columns."""
        return max((columns.stop for columns in self.slices.values()), default=int(self.terms.intercept))

    @cached_property
    def names(self) -> list[str]:
        """The columns' names."""
        names = ["Intercept"] if self.terms.intercept else []
        for term, flags in zip(self.terms.terms, self._reduced, strict=True):
            pieces = [
                [label(node) + end for end in self._suffixes(node, flag)]
                for node, flag in zip(term, flags, strict=True)
            ]
            names += [":".join(reversed(parts)) for parts in itertools.product(*reversed(pieces))]
        return names

    def _suffixes(self, node: Node, reduced: bool) -> list[str]:
        if node in self.factors:
            return self.factors[node].coding(reduced).suffixes
        return [f"[{i + 1}]" for i in range(self.widths[node])] if self.widths[node] > 1 else [""]

    def matrix(self, values: Values, rows: int, seen: np.ndarray | None = None) -> np.ndarray:
        """The columns for these values. Levels absent from the `seen` rows get those rows' mean coding."""
        if self.width > MAX_COLUMNS:
            raise LmxError(f"The formula expands to {self.width:,} columns; the limit is {MAX_COLUMNS:,}.")
        require_memory(
            3.0 * rows * self.width + sum(2.0 * len(factor.levels) ** 2 for factor in self.factors.values()),
            f"A design matrix of {rows:,} rows by {self.width:,} columns",
            "Use fewer terms, or make a factor with many levels a random term.",
        )
        codes = {node: factor.codes(values[node]) for node, factor in self.factors.items()}
        result = np.empty((rows, self.width), order="F")
        result[:, : int(self.terms.intercept)] = 1
        for term, flags, columns in zip(self.terms.terms, self._reduced, self.slices.values(), strict=True):
            block = None
            for node, reduced in zip(term, flags, strict=True):
                if node in codes:
                    piece = _coded_rows(self.factors[node].coding(reduced).matrix, codes[node], seen)
                else:
                    piece = as_numbers(values[node], label(node)).reshape(rows, -1)
                    if piece.shape[1] != self.widths[node]:
                        raise LmxError(
                            f"'{label(node)}' gives {piece.shape[1]} columns here, but gave {self.widths[node]} "
                            "in the fit."
                        )
                with np.errstate(over="ignore"):
                    block = piece if block is None else (piece[:, :, None] * block[:, None]).reshape(rows, -1)
            result[:, columns] = block
            if len(term) > 1:
                require_finite(result[:, columns], term_label(term))
        return result


def _coded_rows(coding: np.ndarray, codes: np.ndarray, seen: np.ndarray | None) -> np.ndarray:
    if seen is not None:
        counts = np.bincount(codes[seen], minlength=len(coding))
        coding = np.where(counts[:, None] > 0, coding, counts @ coding / counts.sum())
    return coding[codes]


def require_finite(values: np.ndarray, name: str, index: pd.Index | None = None) -> None:
    """Refuse infinities, NaN made by a transformation, and numbers whose squares overflow."""
    if values.size and not (values.min() > -1e150 and values.max() < 1e150):
        bad = ~(np.abs(values) < 1e150).reshape(len(values), -1).all(1)
        where = "" if index is None else f" (row {listing(index[bad], 5)})"
        raise LmxError(
            f"'{name}' is infinite, undefined or beyond 1e150 in {bad.sum()} of the rows{where}. "
            "Correct or remove them, or change the transformation."
        )
