"""The rows that `subset=` chooses."""

from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError
from ._design import complete_rows
from ._evaluate import Evaluator, Functions, callable_names, columns_of
from ._syntax import Call, Chain, Name, Node, Unary, deparse, parse
from ._table import Column, Table, as_numbers

_UNKNOWN = 0.5  # between false and true, so that R's three-valued `&` is a minimum, and its `|` a maximum


def chosen_rows(table: Table, subset: Any, functions: Functions) -> np.ndarray:
    """Where a condition or a mask is true. As in R, a row where it is unknown is left out."""
    if subset is None:
        return np.ones(len(table), bool)
    if isinstance(subset, str):
        tree = parse_subset(subset, functions)
        chosen = _truth(tree, table, Evaluator(dict(functions)), np.ones(len(table), bool)) == 1
    else:
        chosen = _as_truths(table.aligned(subset, "subset"), "subset") == 1
    if not chosen.any():
        raise LmxError(f"No rows are left to fit: subset is true in none of the {len(table)}.")
    return chosen


def parse_subset(subset: str, functions: Functions) -> Node:
    """A condition may also call is.na."""
    return parse(subset, [*callable_names(functions), "is.na"])


def _as_truths(column: Column, name: str) -> np.ndarray:
    if not isinstance(column, pd.Categorical) or column.categories.inferred_type != "boolean":
        raise LmxError(f"{name} must be true or false in each row, as in \"x > 0 & f != 'a'\", not numbers or labels.")
    return as_numbers(column, name)


def _truth(node: Node, table: Table, evaluator: Evaluator, is_open: np.ndarray) -> np.ndarray:
    """A condition need not be defined in a row that is no longer open, as in "x > 0 & log(x) < 1"."""
    match node:
        case Unary("(", operand):
            return _truth(operand, table, evaluator, is_open)
        case Unary("!", operand):
            return 1 - _truth(operand, table, evaluator, is_open)
        case Chain(operands, operators) if set(operators) in ({"&"}, {"|"}):
            combine, decisive = (np.minimum, 0) if operators[0] == "&" else (np.maximum, 1)
            truths = np.full(len(table), 1.0 - decisive)
            for operand in operands:
                truths = combine(truths, _truth(operand, table, evaluator, is_open & (truths != decisive)))
            return truths
        case Call("is.na", ((None, Name(name)),)):
            return 1.0 * pd.isna(table[name])
    if "is.na(" in deparse(node):
        raise LmxError(f"In subset, is.na takes one column, and joins others by '&', '|' and '!': '{deparse(node)}'.")
    names = columns_of(node, table)
    rows = np.flatnonzero(complete_rows(table, names))
    is_membership = isinstance(node, Chain) and node.operators == ("%in%",)
    truths = np.full(len(table), 0.0 if is_membership else _UNKNOWN)
    try:
        value = evaluator.variable(node, {name: table[name][rows] for name in names}, len(rows))
    except LmxError:
        if is_open[rows].all() or not len(rows := rows[is_open[rows]]):
            raise
        value = evaluator.variable(node, {name: table[name][rows] for name in names}, len(rows))
    truths[rows] = _as_truths(value, f"subset's '{deparse(node)}'")
    return truths
