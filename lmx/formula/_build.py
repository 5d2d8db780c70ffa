"""Apply a formula to a table: check the names, and make the one mask of usable rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, suggestion
from ._contrasts import contrast_name
from ._design import ByRow, Design, assemble, complete_rows
from ._encoder import Encoder
from ._evaluate import Evaluator, Functions, callable_names, columns_of
from ._relation import relations_from
from ._subset import chosen_rows
from ._syntax import Call, Name, label
from ._table import Table, as_numbers, as_table
from ._terms import expand, with_sides


def build_design(
    text: str,
    data: Any,
    weights: Any = None,
    contrasts: Any = None,
    functions: Functions | None = None,
    offset: Any = None,
    also: Sequence[str] = (),
    has_trials: bool = False,
    subset: Any = None,
    sides: Mapping[str, Any] | None = None,
    is_ordinal: bool = False,
    relation: Any = None,
) -> Design:
    """Apply a formula to data. Missing values in the `also` columns drop rows too."""
    table, functions = as_table(data), functions or {}
    formula, mentioned = expand(text, table.names, callable_names(functions))
    formula, in_sides = with_sides(formula, sides or {}, table.names, callable_names(functions))
    for node in mentioned + in_sides:
        columns_of(node, table)  # a misspelt name is refused even where '-' removes it
    added = None
    if offset is not None:
        name = offset if isinstance(offset, str) else table.attach("offset", table.aligned(offset, "offset"))
        added = Call("offset", ((None, Name(name)),))
        formula = replace(formula, offsets=(*formula.offsets, added))
    reads = {node: columns_of(node, table) for node in [formula.response, *formula.predictors()]}
    names = list(dict.fromkeys([*(name for columns in reads.values() for name in columns), *also]))
    chosen = chosen_rows(table, subset, functions)
    complete = complete_rows(table, names) & chosen
    all_weights = np.ones(len(table)) if weights is None else checked_weights(table, weights, complete)
    complete &= ~np.isnan(all_weights)
    rows = np.flatnonzero(complete & (all_weights > 0))
    if not len(rows):
        raise LmxError(f"No rows are left to fit: {_why_empty(table, names, all_weights)}.")

    evaluator = Evaluator(dict(functions))
    for call in [call for node in reads for call in evaluator.learners(node)] if len(rows) < len(table) else ():
        # As in R, knots and scales are learned before a subset, or missing values in other columns, drop any rows.
        columns = columns_of(call, table)
        own = np.flatnonzero(complete_rows(table, columns) & (all_weights != 0))
        own = own[evaluator.is_defined(call, {name: table[name][own] for name in columns}, len(own)) | complete[own]]
        evaluator.learn(call, {name: table[name][own] for name in columns})
    empty = np.zeros(0)
    design = assemble(
        Design(
            text=text,
            formula=formula,
            table=table,
            contrasts=contrasts,
            evaluator=evaluator,
            reads=reads,
            fixed=Encoder(formula.fixed, {}, {}),
            groupings=(),
            rows=rows,
            weightless=int(complete.sum()) - len(rows),
            values={},
            y=empty,
            x=empty,
            offset=empty,
            weights=all_weights[rows],
            weighted=weights is not None,
            has_trials=has_trials,
            is_ordinal=is_ordinal,
            relations=relations_from(relation),
            unchosen=int(np.sum(~chosen)),
            by_row=ByRow(
                weights if isinstance(weights, str | None) else all_weights,
                offset if isinstance(offset, str | None) else table[name],
                subset if isinstance(subset, str | None) else chosen,
                added,
            ),
        )
    )
    _check_contrast_names(design)
    for name in design.relations.keys() - (grouped := [grouping.name for grouping in design.groupings]):
        raise LmxError(
            f"relation names '{name}', which is no grouping factor of the model. {suggestion(name, grouped)}"
        )
    return design if design.trials is None else _weighted_by_trials(design, design.trials)


def _weighted_by_trials(design: Design, trials: np.ndarray) -> Design:
    """A row without trials weighs nothing, and is dropped."""
    if not trials.any():
        raise LmxError(f"No rows are left to fit: '{label(design.formula.response)}' has no trials.")
    design = replace(design, weights=design.weights * trials, weightless=design.weightless + int(np.sum(trials == 0)))
    return design if trials.all() else design.on_rows(trials > 0)


def checked_weights(table: Table, weights: Any, is_used: np.ndarray | bool = True) -> np.ndarray:
    """Weights for all rows of a table, NaN where missing. Only the rows in use are judged."""
    name = f"weights column '{weights}'" if isinstance(weights, str) else "weights"
    values = as_numbers(table.aligned(weights, "weights"), weights if isinstance(weights, str) else "weights")
    if (bad := ((values < 0) | np.isinf(values)) & is_used).any():
        raise LmxError(
            f"The {name} must be finite and not negative, but row {table.index[bad][0]} has the weight "
            f"{values[bad][0]:g}."
        )
    return values


def _why_empty(table: Table, names: Sequence[str], weights: np.ndarray) -> str:
    if not len(table):
        return "the data have no rows"
    causes = [f"'{name}' is missing in {missing}" for name in names if (missing := pd.isna(table[name]).sum())]
    causes += [f"the weight is zero or missing in {count}"] if (count := np.sum(~(weights > 0))) else []
    return f"of the {len(table)} rows, {listing(causes)}"


def _check_contrast_names(design: Design) -> None:
    if isinstance(design.contrasts, str):
        contrast_name(design.contrasts)
    if isinstance(design.contrasts, Mapping):
        factors = [node for node, value in design.values.items() if isinstance(value, pd.Categorical)]
        known = [name for node in factors for name in (label(node), *design.reads[node])]
        for key in design.contrasts:
            if key not in known:
                raise LmxError(f"contrasts names '{key}', which is not a factor of the model. {suggestion(key, known)}")
