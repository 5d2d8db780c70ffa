"""A design: the arrays that a model needs, and the means to make them again for other rows or terms."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._errors import LmxError, listing
from ._binomial import shares_of_trials, two_outcomes
from ._encoder import Encoder, Values, learn_factor, require_finite
from ._evaluate import Evaluator, callable_names, columns_of
from ._groups import Grouping, cell_codes, learn_groupings, nested_in, related
from ._ordinal import ordered_levels
from ._relation import Relation
from ._syntax import Call, Node, deparse, label, split_sides
from ._table import Column, Table, as_numbers, as_table, level_codes, refuse_strays
from ._terms import Formula, Terms, expand


class NewRows(NamedTuple):
    """New data, encoded as the fitted rows were. Arrays hold the complete rows only."""

    index: pd.Index
    complete: np.ndarray
    values: Values
    x: np.ndarray
    offset: np.ndarray

    def with_missing(self, array: np.ndarray) -> np.ndarray:
        """One entry for each row of the data, NaN where missing."""
        result = np.full((len(self.index), *array.shape[1:]), np.nan)
        result[self.complete] = array
        return result


class Side(NamedTuple):
    """A further formula, such as that of `zero=`, on the fitted rows."""

    encoder: Encoder
    x: np.ndarray


class ByRow(NamedTuple):
    """The arguments that speak of rows: each as text, or as an array for all rows of the table."""

    weights: Any = None
    offset: Any = None
    subset: Any = None
    offset_term: Node | None = None  # what `offset` added to the formula


@dataclass(frozen=True, eq=False)
class Design:
    """The fitted rows as arrays, and the means to encode others alike."""

    text: str
    formula: Formula
    table: Table
    contrasts: Any
    evaluator: Evaluator
    reads: Mapping[Node, list[str]]  # the columns behind each variable
    fixed: Encoder
    groupings: tuple[Grouping, ...]
    rows: np.ndarray  # positions in the table
    weightless: int  # rows dropped for a weight of zero
    values: Values
    y: np.ndarray
    x: np.ndarray
    offset: np.ndarray
    weights: np.ndarray
    weighted: bool
    # For weights that were estimated: the weight of each row of any data, NaN where there is none.
    weights_of: Callable[[Any], np.ndarray] | None = None
    has_trials: bool = False  # whether the response may be a factor or cbind(successes, failures); y is a share
    trials: np.ndarray | None = None  # the sums of such a cbind
    outcomes: pd.Index | None = None  # the failure and the success of such a factor; or an ordinal one's levels
    copies: np.ndarray | None = None  # in a resample of clusters, which draw each row is of
    unchosen: int = 0  # rows outside the subset
    by_row: ByRow = ByRow()
    is_ordinal: bool = False  # whether the response may be an ordered factor; y then counts its levels from 1
    sides: Mapping[str, Side] = field(default_factory=dict)
    relations: Mapping[str, Relation] = field(default_factory=dict)  # by the names of their grouping factors

    @property
    def n(self) -> int:
        """The count of fitted rows."""
        return len(self.rows)

    @property
    def index(self) -> pd.Index:
        """The labels of the fitted rows."""
        is_whole = self.n == len(self.table) and self.copies is None
        return self.table.index if is_whole else self.table.index[self.rows]

    def size_text(self) -> str:
        """The count of rows used, and of those dropped."""
        missing = len(self.table) - self.n - self.weightless - self.unchosen
        dropped = [f"{self.unchosen:,} outside the subset"] if self.unchosen else []
        if missing:
            dropped.append(f"{missing:,} dropped for missing values")
        if self.weightless:
            dropped.append(f"{self.weightless:,} dropped for zero weight")
        return f"Number of obs: {self.n:,}" + (f" ({', '.join(dropped)})" if dropped else "")

    def column(self, values: Any, argument: str) -> Column:
        """A further column, on the fitted rows."""
        return fitted_column(self.table, self.rows, values, argument)

    def encode(self, data: Any, also: Sequence[Node] = ()) -> NewRows:
        """New rows, with the stored levels, codings and knots: the fixed part's variables, and `also` these."""
        table = as_table(data)
        nodes = [*self.formula.predictors(random=False), *also]
        names = self._columns_of(nodes)
        if any(name in self.table.attached and name not in table for name in names):
            raise LmxError("The offset was an array, so new rows have none. Fit with offset(column) in the formula.")
        complete = complete_rows(table, names)
        rows = np.flatnonzero(complete)
        if not len(rows):
            return NewRows(table.index, complete, {}, np.zeros((0, self.fixed.width)), np.zeros(0))
        values = _evaluate(self.evaluator, nodes, table, names, rows)
        offset = _offset(self.formula, values, len(rows))
        return NewRows(table.index, complete, values, self.fixed.matrix(values, len(rows)), offset)

    def side_columns(self, new: NewRows) -> dict[str, np.ndarray]:
        """Those of each further formula, for new rows."""
        if not len(new.x):
            return {name: side.x[:0] for name, side in self.sides.items()}
        return {name: side.encoder.matrix(new.values, len(new.x)) for name, side in self.sides.items()}

    def _columns_of(self, nodes: Iterable[Node]) -> list[str]:
        return list(dict.fromkeys(name for node in nodes for name in self.reads[node]))

    def parse_side(self, text: str, argument: str) -> Formula:
        """A right-hand side, with or without this response. Its `.` is every column but the response's."""
        if not isinstance(text, str):
            raise LmxError(f"{argument} must be terms such as 'a + b', not {type(text).__name__}.")
        response, (left, right) = deparse(self.formula.response), split_sides(text)
        source = f"{response if left in ('', '.') else left} ~ {right}"
        formula, mentioned = expand(source, self.table.names, callable_names(self.evaluator.functions))
        if formula.response != self.formula.response:
            raise LmxError(f"{argument} has the response '{left}', but the fit's is '{response}'.")
        for node in mentioned:
            columns_of(node, self.table)
        return formula

    def further_design(self, text: str, argument: str) -> "Design":
        """The fixed terms of another right-hand side, on the fitted rows."""
        formula = self.parse_side(text, argument)
        if formula.offsets or formula.random or not formula.fixed.intercept:
            raise LmxError(f"{argument} takes fixed terms only, with no offset, random term, 0 or -1.")
        return self.with_formula(formula)

    def with_formula(self, formula: Formula) -> "Design":
        """Another formula on the same rows, weights, codings and knots."""
        reads = {node: columns_of(node, self.table) for node in [formula.response, *formula.predictors()]}
        return assemble(replace(self, text=formula.text(), formula=formula, reads=reads))

    def with_fixed_terms(self, terms: Terms) -> "Design":
        """`with_formula`, for other fixed terms."""
        return self.with_formula(replace(self.formula, fixed=terms))

    def on_rows(self, keep: np.ndarray) -> "Design":
        """The same model on some of the fitted rows."""
        return assemble(replace(self, rows=self.rows[keep], weights=self.weights[keep]))

    def resampled(self, positions: np.ndarray, copies: np.ndarray, units: np.ndarray | None = None) -> "Design":
        """Some fitted rows, perhaps repeated, with the same columns. Each copy of a group is a group of its own.

        If the `units` that were copied are given, that holds only for the groups within them.
        """
        groupings = []
        for grouping in self.groupings:
            if grouping.relation is not None:
                if copies.any():
                    raise LmxError(f"The groups of '{grouping.name}' are related, so they cannot be copied.")
                groupings.append(replace(grouping, codes=grouping.codes[positions], z=grouping.z[positions]))
                continue
            is_copied = units is None or nested_in(grouping.codes, units) is not None
            codes = cell_codes([copies * is_copied, grouping.codes[positions]])
            cells = np.zeros((codes.max() + 1, grouping.cells.shape[1]), np.int64)
            cells[codes] = grouping.cells[grouping.codes[positions]]
            groupings.append(replace(grouping, cells=cells, codes=codes, z=grouping.z[positions]))
        arrays = {name: getattr(self, name)[positions] for name in ("rows", "y", "x", "offset", "weights")}
        values = {node: column[positions] for node, column in self.values.items()}
        trials = None if self.trials is None else self.trials[positions]
        copies = copies if self.copies is None else cell_codes([self.copies[positions], copies])
        arrays["sides"] = {name: side._replace(x=side.x[positions]) for name, side in self.sides.items()}
        return replace(self, groupings=tuple(groupings), values=values, trials=trials, copies=copies, **arrays)

    @cached_property
    def learns(self) -> list[Node]:
        """The variables whose numbers depend on the other rows, through knots or scales."""
        return [node for node in self.formula.predictors() if self.evaluator.learns(node)]

    def trained_on(self, train: np.ndarray) -> "Design":
        """All fitted rows, encoded with only what the `train` rows teach. Itself, where that changes nothing."""
        if not self.learns and not self.unseen_levels(train).any():
            return self
        states = {call: state for call, state in self.evaluator.states.items() if not self.evaluator.learns(call)}
        # Held-out rows may lie beyond the training rows' knots, which is no cause for a warning.
        evaluator = Evaluator(self.evaluator.functions, states, quiet=True)
        names = self._columns_of(self.learns)
        _evaluate(evaluator, self.learns, self.table, names, self.rows[train])
        values = {**self.values, **_evaluate(evaluator, self.learns, self.table, names, self.rows)}
        return replace(
            self,
            x=self.fixed.matrix(values, self.n, train),
            offset=_offset(self.formula, values, self.n),
            groupings=tuple(replace(g, z=g.effects(values, self.n, train)) for g in self.groupings),
            sides={name: Side(own, own.matrix(values, self.n, train)) for name, (own, _) in self.sides.items()},
        )

    @cached_property
    def _factor_codes(self) -> list[np.ndarray]:
        encoders = [self.fixed, *(encoder for grouping in self.groupings for encoder in grouping.encoders)]
        encoders += [side.encoder for side in self.sides.values()]
        return [factor.codes(self.values[node]) for encoder in encoders for node, factor in encoder.factors.items()]

    def unseen_levels(self, train: np.ndarray) -> np.ndarray:
        """Which rows have a factor level that no `train` row has."""
        flags = [np.bincount(codes, train)[codes] == 0 for codes in self._factor_codes]
        return np.any([np.zeros(self.n, bool), *flags], axis=0)

    def sole_levels(self) -> np.ndarray:
        """Which rows have a factor level that no other row has."""
        return np.any(
            [np.zeros(self.n, bool), *(np.bincount(codes)[codes] == 1 for codes in self._factor_codes)], axis=0
        )


def fitted_column(table: Table, rows: np.ndarray, values: Any, argument: str) -> Column:
    """A column on the fitted `rows`: by name, or with a value for each row of the data or of the fit."""
    index = table.index[rows]
    if not isinstance(values, str) and np.ndim(values) and len(values) == len(rows) < len(table):
        column = Table(pd.DataFrame(index=index), table.labelled).aligned(values, argument)
    else:
        column = table.aligned(values, argument)[rows]
    if pd.isna(column).any():
        raise LmxError(f"{argument} has missing values in the fitted rows {listing(index[pd.isna(column)], 5)}.")
    return column


def complete_rows(table: Table, names: Sequence[str]) -> np.ndarray:
    """Which rows have no missing value in these columns."""
    complete = np.ones(len(table), bool)
    for name in names:
        complete &= ~pd.isna(table[name])
    return complete


def _evaluate(
    evaluator: Evaluator, nodes: Sequence[Node], table: Table, names: Sequence[str], rows: np.ndarray
) -> dict[Node, Column]:
    whole = len(rows) == len(table)
    columns = {name: table[name] if whole else table[name][rows] for name in names}
    index = table.index if whole else table.index[rows]
    values = {node: evaluator.variable(node, columns, len(rows)) for node in nodes}
    for node, value in values.items():
        if isinstance(value, pd.Categorical):
            require_finite(np.where(value.codes < 0, np.nan, 0.0), label(node), index)
        elif value.dtype.kind == "f":
            require_finite(value, label(node), index)
    return values


def _single_column(node: Node, values: Values, role: str) -> np.ndarray:
    try:
        column = as_numbers(values[node], label(node))
    except LmxError as error:
        raise LmxError(f"The {role} {error}") from None
    if column.ndim != 1:
        raise LmxError(f"The {role} '{label(node)}' must be a single column.")
    return column


def _offset(formula: Formula, values: Values, rows: int) -> np.ndarray:
    return sum((_single_column(node, values, "offset") for node in formula.offsets), np.zeros(rows))


def assemble(design: Design) -> Design:
    """Fill in the arrays and encoders for the design's formula and rows."""
    formula, n = design.formula, design.n
    if design.is_ordinal:
        formula = replace(formula, fixed=Terms(formula.fixed.terms, intercept=False, has_thresholds=True))
    values = _evaluate(
        design.evaluator, list(design.reads), design.table, design._columns_of(design.reads), design.rows
    )

    def encoder(terms: Terms) -> Encoder:
        factors, widths = {}, {}
        for node in dict.fromkeys(node for term in terms.terms for node in term):
            refuse_strays(values[node], label(node))
            if isinstance(values[node], pd.Categorical):
                factors[node] = learn_factor(node, values[node], _contrast_for(design, node))
            else:
                widths[node] = values[node].size // n
        return Encoder(terms, factors, widths)

    groupings = learn_groupings(formula.random, encoder, values, n)
    fixed, sides = encoder(formula.fixed), {name: encoder(terms) for name, terms in formula.sides}
    return replace(
        _with_response(design, values),
        formula=formula,
        fixed=fixed,
        sides={name: Side(own, own.matrix(values, n)) for name, own in sides.items()},
        groupings=tuple(related(g, design.relations[g.name]) if g.name in design.relations else g for g in groupings),
        values=values,
        x=fixed.matrix(values, n),
        offset=_offset(formula, values, n),
    )


def _with_response(design: Design, values: Values) -> Design:
    node = design.formula.response
    response = values[node]
    refuse_strays(response, label(node))
    if design.has_trials and np.ndim(response) == 2:
        y, trials = shares_of_trials(response, label(node), design.index)
        return replace(design, y=y, trials=trials)
    if design.has_trials and isinstance(response, pd.Categorical):
        outcomes = two_outcomes(response, label(node)) if design.outcomes is None else design.outcomes
        return replace(design, y=1.0 * level_codes(response, outcomes), outcomes=outcomes)
    if design.is_ordinal and isinstance(response, pd.Categorical):
        levels = ordered_levels(response, label(node)) if design.outcomes is None else design.outcomes
        return replace(design, y=1.0 + level_codes(response, levels), outcomes=levels)
    if np.ndim(response) == 2 and np.shape(response)[1] == 2:
        raise LmxError(
            f"The response '{label(node)}' must be a single column. For successes and failures, use family='binomial'."
        )
    return replace(design, y=_single_column(node, values, "response"))


def _contrast_for(design: Design, node: Node) -> Any:
    state = design.evaluator.states.get(node, {}) if isinstance(node, Call) else {}
    if state.get("contrast") is not None:
        return state["contrast"]
    usual = state.get("usual contrast", "treatment")
    if isinstance(design.contrasts, Mapping):
        keys = [label(node), *design.reads[node]]
        return next((design.contrasts[key] for key in keys if key in design.contrasts), usual)
    return usual if design.contrasts is None else design.contrasts
