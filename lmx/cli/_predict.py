"""`lmx predict`: a saved model's predictions for the rows of a file."""

import inspect
from argparse import Namespace
from collections.abc import Callable, Sequence
from typing import Any

import pandas as pd

import lmx

from .._errors import LmxError
from ..inference._studentised import fit_behind
from ..models.core._part import optional_part
from ..models.core._resampling_parts import ManyTargets, Validation
from ..printing._render import Section, as_text

_FLAGS = {
    "interval": "--interval",
    "level": "--level",
    "weights": "--weights",
    "scale": "--scale",
    "random": "--no-random",
    "new_groups": "--new-groups",
}


def predictions(options: Namespace, read: Callable[[Sequence[str]], pd.DataFrame]) -> tuple[str, pd.DataFrame]:
    """The formula, and the table. `read` takes the further columns to keep as text."""
    saved = lmx.load(options.saved)
    result = saved.model if isinstance(saved, lmx.CrossValidation | lmx.TargetsValidation) else saved
    model = fit_behind(result)
    if not hasattr(model, "predict"):
        raise LmxError(f"'{options.saved}' holds a {type(saved).__name__}, which does not predict. Save a fit.")
    given = {name: value for name in _FLAGS if (value := getattr(options, name)) is not None}
    for name in given.keys() - inspect.signature(model.predict).parameters.keys():
        raise LmxError(f"{_FLAGS[name]} is not for the model in '{options.saved}', a {type(model).__name__}.")
    if "level" in given and "interval" not in given:
        raise LmxError("--level needs --interval.")
    data = read([])
    if as_text_again := [name for name in _labels_in(model) if name in data and data[name].dtype.kind in "iuf"]:
        data = read(as_text_again)
    predicted = (result if "interval" in given else model).predict(data, **given)
    table = pd.DataFrame(predicted).rename(columns=str).set_axis([f"row {row + 1}" for row in range(len(data))])
    if options.output is None:
        shown = Section("Predictions", table, is_whole=True)
        print(as_text([shown, *getattr(predicted, "notes", ())]))
    else:
        print(f"Predicted {len(table):,} rows, of which {table.isna().all(axis=1).sum():,} are missing.")
    return getattr(getattr(model, "path", model), "formula", ""), table


def _labels_in(model: Any) -> list[str]:
    """The columns that were text in the fit. A new file may hold only those of their labels that look like numbers."""
    part = optional_part(model, Validation) or optional_part(model, ManyTargets)
    columns = {name: part.data.table[name] for name in part.data.table.names} if part else {}
    return [
        name
        for name, column in columns.items()
        if isinstance(column, pd.Categorical) and column.categories.inferred_type == "string"
    ]
