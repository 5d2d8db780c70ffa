"""The reference grid: every combination of levels, with covariates at chosen values."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, suggestion
from ..formula._design import Design, NewRows
from ..formula._groups import cell_codes
from ..formula._structure import nesting
from ..formula._syntax import Call, Name, Node, label
from ..formula._table import as_factor, level_codes
from ..runtime._memory import require_memory


@dataclass(frozen=True, eq=False)
class Grid:
    """`codes` has a row for each combination, and holds positions among each column's `values`."""

    design: Design
    values: dict[str, pd.Index]
    codes: pd.DataFrame
    observed: pd.DataFrame  # the same for the factors in the fitted rows; -1 at a level left out
    parents: dict[str, list[str]]

    def encode(self, shift: Mapping[str, float] | None = None) -> NewRows:
        """The combinations as new rows, with some covariates shifted."""
        columns = {name: self.values[name][codes] for name, codes in self.codes.items()}
        for name, step in (shift or {}).items():
            columns[name] = columns[name] + step
        # A step past a spline's last knot is no cause for a warning.
        design = replace(self.design, evaluator=replace(self.design.evaluator, quiet=bool(shift)))
        return design.encode(pd.DataFrame(columns, self.codes.index))

    def rows(self, shift: Mapping[str, float] | None = None) -> np.ndarray:
        """X for each combination, with the offset as a last column."""
        new = self.encode(shift)
        return np.column_stack([new.x, new.offset])

    def weights(self, kind: str, shown: Sequence[str]) -> np.ndarray:
        """How much each combination counts in the average over the columns that are not `shown`."""
        hidden = [name for name in self.observed if name not in shown]
        if kind == "proportional":
            # A factor nested in a shown one takes its shares within each parent, whatever labels they share.
            inner = [name for name in hidden if set(self.parents.get(name, ())) & set(shown)]
            outer = list(dict.fromkeys(p for name in inner for p in self.parents[name] if p not in inner))
            crossed = [name for name in hidden if name not in inner]
            return self._totals(crossed) * self._totals([*outer, *inner]) / self._totals(outer)
        weights = np.ones(len(self.codes))
        for name, parents in self.parents.items():
            weights /= self.codes.groupby(parents)[name].transform("nunique").to_numpy()
        return weights

    def _totals(self, names: list[str]) -> np.ndarray:
        """For each combination, the weight of the fitted rows that have its levels of these factors."""
        both = np.vstack([self.observed[names].to_numpy(int), self.codes[names].to_numpy(int)]) + 1
        cells = cell_codes([np.zeros(len(both), int), *both.T])
        fitted = self.design.n
        return np.bincount(cells[:fitted], self.design.weights, cells.max() + 1)[cells[fitted:]]

    def with_parents(self, factors: list[str], by: list[str]) -> list[str]:
        """The factors, and the parents of any whose labels stand for other things in each parent."""
        parents: list[Any] = []
        for name in [*factors, *by]:
            for parent in self.parents.get(name, ()):
                is_reused = self.codes.groupby(name)[parent].nunique().max() > 1
                if is_reused and parent not in [*factors, *by, *parents]:
                    parents.append(parent)
        return [*factors, *parents]


def transformation_named(design: Design, name: Any) -> Node | None:
    """The numeric variable of the formula that has this name, where that is not a plain column."""
    for node in design.formula.predictors(random=False):
        if not isinstance(node, Name) and label(node) == name and name not in design.table:
            return None if _only_renames_levels(design, node) else node
    return None


def _only_renames_levels(design: Design, node: Node) -> bool:
    if node not in design.fixed.factors or len(design.reads[node]) != 1:
        return False
    column = design.column(design.reads[node][0], "it")
    return len(as_factor(column, label(node)).categories) == len(design.fixed.factors[node].levels)


def column_behind(design: Design, name: Any) -> str:
    """The data's column for a predictor, named as a column or as in the formula."""
    nodes = design.formula.predictors(random=False)
    known = {label(node): design.reads[node][0] for node in nodes if len(design.reads[node]) == 1}
    known |= {column: column for node in nodes for column in design.reads[node]}
    if not isinstance(name, str) or name not in known:
        raise LmxError(f"{name!r} is not a fixed predictor of the model. {suggestion(name, known)}")
    return known[name]


def reference_grid(design: Design, at: Mapping[str, Any], along: str | None = None) -> Grid:
    """Factors take all their levels, and covariates their mean, unless `at` gives other values.

    As in R, a covariate with just two values counts as a factor, unless it is the one to take slopes `along`.
    """
    at = _by_column(design, at)
    # A comparison such as I(x > 2) is a factor of the model, but x itself stays a covariate.
    whole = [
        node
        for node in design.fixed.factors
        if isinstance(node, Name) or (isinstance(node, Call) and node.function != "I")
    ]
    column_of = {node: design.reads[node][0] for node in whole if len(design.reads[node]) == 1}
    offsets = {column for node in design.formula.offsets for column in design.reads[node]}
    values, observed = {}, {}
    for name in dict.fromkeys(
        column for node in design.formula.predictors(random=False) for column in design.reads[node]
    ):
        column = design.table[name][design.rows]
        if name in column_of.values() or isinstance(column, pd.Categorical):
            factor = as_factor(column, name)
            node = next((node for node, behind in column_of.items() if behind == name), None)
            if node is not None:  # the model's order of the levels, which relevel may have changed
                place = np.bincount(factor.codes, design.fixed.factors[node].codes(design.values[node])) / np.bincount(
                    factor.codes
                )
                factor = factor.reorder_categories(factor.categories[np.argsort(place, kind="stable")])
            values[name] = _chosen_levels(name, factor.categories, at[name]) if name in at else factor.categories
            observed[name] = level_codes(factor, values[name])
        elif name not in at and name != along and name not in offsets and len(np.unique(column)) == 2:
            factor = as_factor(column, name)
            values[name], observed[name] = factor.categories, factor.codes
        else:
            values[name] = _chosen_numbers(name, at.get(name, np.mean(column)))
    sizes = [len(levels) for levels in values.values()]
    require_memory(
        4.0 * math.prod(sizes) * (design.fixed.width + len(sizes)),
        f"A grid of {math.prod(sizes):,} combinations",
        "Fix some factors with at=.",
    )
    codes = pd.DataFrame(np.indices(sizes).reshape(len(sizes), math.prod(sizes)).T, columns=list(values))
    seen = pd.DataFrame(observed, range(design.n))
    nested = {
        column_of[node]: [column_of[p] for p in outer if p in column_of]
        for node, outer in nesting(design).items()
        if node in column_of
    }
    parents = {name: outer for name, outer in nested.items() if outer and name not in outer}
    for name, outer in parents.items():
        codes = codes.merge(seen[[*outer, name]].drop_duplicates())
    if not len(codes):
        raise LmxError("The levels given in at= never occur together, as one factor is nested in another.")
    return Grid(design, values, codes, seen, parents)


def _by_column(design: Design, at: Mapping[str, Any]) -> dict[str, Any]:
    columns = {}
    for name, value in at.items():
        column = column_behind(design, name)
        if transformation_named(design, name) is not None:
            raise LmxError(f"at takes values of the data's columns. Give those of '{column}', not of '{name}'.")
        if column in columns:
            raise LmxError(f"at gives '{column}' twice.")
        columns[column] = value
    return columns


def _chosen_levels(name: str, levels: pd.Index, wanted: Any) -> pd.Index:
    positions = level_codes(pd.Categorical(np.atleast_1d(wanted)), levels)
    if not len(positions) or (positions < 0).any():
        raise LmxError(f"at gives '{name}' the value {wanted!r}, but its levels are {listing(levels)}.")
    return levels[pd.unique(positions)]


def _chosen_numbers(name: str, wanted: Any) -> pd.Index:
    numbers = pd.to_numeric(pd.Series(np.ravel(wanted)), errors="coerce").to_numpy(float)
    if not len(numbers) or not np.isfinite(numbers).all():
        raise LmxError(f"at must give the covariate '{name}' finite numbers, not {wanted!r}.")
    return pd.Index(pd.unique(numbers))
