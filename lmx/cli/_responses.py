"""`lmx fit --responses`: one model for each column of a file."""

from argparse import Namespace
from typing import Any

import pandas as pd

import lmx

from .._errors import LmxError
from ..formula._syntax import split_sides
from ..formula._table import Table, as_numbers
from ..models._linear_part import linear
from ..report._results import noted

_SHOWN = 10
_TEMPLATE = "(response)"


def read_responses(options: Namespace) -> pd.DataFrame:
    """The file's columns."""
    if options.anova is not None or options.means or options.bootstrap is not None or options.plot is not None:
        raise LmxError(
            "--responses gives a test for each response, and takes no --anova, --means, --bootstrap or --plot."
        )
    if options.ddf != "satterthwaite":
        raise LmxError("--responses uses Satterthwaite's df. Leave --ddf out.")
    return lmx.read_table(options.responses)


def with_template(options: Namespace, data: pd.DataFrame, responses: pd.DataFrame) -> pd.DataFrame:
    """The data, with a response for a formula that names none: the fullest one that varies, its gaps filled."""
    left, right = split_sides(options.formula)
    if left:
        return data
    table = Table(responses)
    numbers = pd.DataFrame({name: as_numbers(table[name], name) for name in table.names}, responses.index)
    template = numbers[(numbers.count() * (numbers.nunique() > 1)).idxmax()]
    options.formula = f"`{_TEMPLATE}` ~ {right}"
    return data.assign(
        **{_TEMPLATE: Table(data).aligned(template.fillna(template.quantile(interpolation="lower")), "--responses")}
    )


def test_responses(fit: Any, responses: pd.DataFrame, terms: list[str]) -> dict[str, pd.DataFrame]:
    """A table of tests for each term, of which the strongest are printed."""
    batch, tables = lmx.refit(fit, responses), {}
    print(
        f"{len(batch.status):,} responses: "
        + ", ".join(f"{n:,} {kind}" for kind, n in batch.status.value_counts().items() if n)
    )
    for term in terms or linear(fit).design.fixed.slices:
        table = batch.tests(term)
        print(f"\n{noted(table.nsmallest(_SHOWN, 'p_value'), f'{table.heading}, the strongest first', table.notes)}")
        tables[f"tests of {term}"] = table
    return {**tables, "status": pd.get_dummies(batch.status, dtype=float)}
