"""`lmx fit --responses`: one model for each column of a file."""

from argparse import Namespace
from typing import Any

import numpy as np
import pandas as pd

import lmx

from .._errors import LmxError, warn
from ..formula._design import complete_rows
from ..formula._evaluate import Evaluator, callable_names
from ..formula._syntax import Name, Node, label, parse, split_sides, walk
from ..formula._table import Table, as_numbers
from ..formula._trials import cbind_totals
from ..models.core._linear_part import linear
from ..printing._results import noted
from ..resampling._response_table import by_shared_columns

_SHOWN = 10
_TEMPLATE, _TRIALS = "(response)", "(trials)"


def read_responses(options: Namespace) -> pd.DataFrame:
    """The file's columns."""
    if options.means or any(getattr(options, name) is not None for name in ("anova", "bootstrap", "intervals", "plot")):
        raise LmxError(
            "--responses gives a test for each, and takes no --anova, --means, --bootstrap, --intervals or --plot."
        )
    if options.ddf != "satterthwaite":
        raise LmxError("--responses uses Satterthwaite's df. Leave --ddf out.")
    return lmx.read_table(options.responses)


def with_template(options: Namespace, data: pd.DataFrame, given: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The data with a complete response, which the formula then names; and the responses, in order."""
    (left, right), table = split_sides(options.formula), Table(data)
    side = parse(left, callable_names({})) if left else Name(_TEMPLATE)
    names = list(dict.fromkeys(node.name for node in walk(side) if isinstance(node, Name)))
    responses = _in_order(by_shared_columns(given, table, names[:1]), table)
    trials = cbind_totals(options.formula, table)
    if "." in (node.name for node in walk(parse(right, callable_names({}))) if isinstance(node, Name)):
        data = data.drop(columns=names, errors="ignore")  # `.` leaves out the left side's variables
    if trials is None and not isinstance(side, Name):
        responses = _transformed(responses, side, names, table)
    finite = responses.where(np.isfinite(responses))
    fullest = finite.iloc[:, int(np.argmax(finite.count() * (finite.nunique() > 1)))]
    template = fullest.fillna(fullest.quantile(interpolation="lower") if trials is None else 0)
    if trials is None:
        options.formula = f"`{_TEMPLATE}` ~ {right}"
        return data.assign(**{_TEMPLATE: template}), responses
    options.formula = f"cbind(`{_TEMPLATE}`, `{_TRIALS}` - `{_TEMPLATE}`) ~ {right}"
    return data.assign(**{_TEMPLATE: template, _TRIALS: trials}), responses


def _in_order(given: pd.DataFrame, data: Table) -> pd.DataFrame:
    table = Table(given)
    _point_out_identifiers(table, data)
    rows = data.locate_rows(given.index, np.arange(len(data)), "--responses")
    return pd.DataFrame({name: as_numbers(table[name], name)[rows] for name in table.names}, data.index)


def _point_out_identifiers(responses: Table, data: Table) -> None:
    """A first column that holds the same distinct values as one of the data's is that column under another name."""
    name, first = responses.names[0], pd.Index(responses[responses.names[0]])
    for other in data.names if first.is_unique and first.dtype.kind == "i" and name not in data else ():
        if set(first) == set(data[other]):
            warn(
                f"'{name}' is fitted as a response, and rows are paired by position. To match by it, name it '{other}'."
            )


def _transformed(responses: pd.DataFrame, side: Node, names: list[str], data: Table) -> pd.DataFrame:
    """Each response takes the place of one variable of the left side. Where that is undefined, the response fails."""
    absent = [name for name in names if name not in data]
    if len(absent or names) != 1:
        raise LmxError(
            f"With --responses, '{label(side)}' must show which variable stands for them. Give that one a name that "
            "the data do not have."
        )
    (own,) = absent or names
    others, results = [name for name in names if name != own], {}
    for name, response in responses.items():
        rows = np.flatnonzero(response.notna() & complete_rows(data, others))
        columns = {own: response.to_numpy()[rows], **{other: data[other][rows] for other in others}}
        values = as_numbers(Evaluator({}).variable(side, columns, len(rows)), label(side))
        results[name] = np.full(len(data), np.nan)
        results[name][rows] = np.where(np.isnan(values), np.inf, values)
    return pd.DataFrame(results, data.index)


def test_responses(fit: Any, batch: Any, terms: list[str]) -> dict[str, pd.DataFrame]:
    """A table of tests for each term, of which the strongest are printed."""
    tables = {}
    print(
        f"{len(batch.status):,} responses: "
        + ", ".join(f"{n:,} {kind}" for kind, n in batch.status.value_counts().items() if n)
    )
    for term in terms or linear(fit).design.fixed.slices:
        table = batch.tests(term)
        print(f"\n{noted(table.nsmallest(_SHOWN, 'p_value'), f'{table.heading}, the strongest first', table.notes)}")
        tables[f"tests of {term}"] = table
    return {**tables, "status": pd.get_dummies(batch.status, dtype=float)}
