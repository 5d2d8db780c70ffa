"""Fit a model again, with some of its arguments changed."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from ..._errors import LmxError, suggestion
from ...formula._design import Design
from ...formula._evaluate import callable_names
from ...formula._labels import is_default
from ...formula._revise import revised
from ...formula._syntax import label, parse, walk
from ...formula._table import Table, as_table
from ..core._analysis_parts import Refitting
from ..core._columns import names_in
from ..core._fit import Fit
from ..core._part import part_of
from ..correlations._bound import Structure
from ..generalised._glm import glm
from ..generalised._glmer import glmer
from ..gls._gls import gls
from ..gls._mmrm import mmrm
from ..linear._lm import lm
from ..mixed._lmer import lmer
from ..robust._robust import robust
from ..robust._sandwich import Sandwich

F = TypeVar("F", bound=Fit)
_MAKERS: dict[str, Callable[..., Any]] = {maker.__name__: maker for maker in (lm, lmer, gls, mmrm, glm, glmer)}


def update(fit: F, formula: str | None = None, **options: Any) -> F:
    """Fit the same kind of model again, with its data and options kept but for those given.

    Parameters
    ----------
    fit : Fit
        From `lm`, `lmer`, `gls`, `mmrm`, `glm` or `glmer`. One from `robust` is made robust again.
    formula : str, optional
        The change. `.` is the old response on the left, and the old terms on the right, as in "log(.) ~ . - x".
    **options
        Any arguments of the function that made the fit, such as `data`, `subset` or `reml`. A new `family`
        gets its usual link. A robust fit also takes `cluster`.

    Returns
    -------
    Fit
        Of all rows that the new model can use. `drop1` instead keeps the rows the same.

    Raises
    ------
    LmxError
        If there are new data, and the fit's weights, offset or subset were arrays that are not given again.

    Examples
    --------
    >>> fit = lmx.lm("mpg ~ wt + hp", lmx.datasets.load("mtcars"))
    >>> lmx.update(fit, "log(.) ~ . - hp + qsec").formula
    'log(mpg) ~ wt + qsec'
    """
    part_of(fit, Refitting, "update")
    design, maker = fit._design, _MAKERS[fit.maker]
    sandwich = fit._uncertainty if isinstance(fit._uncertainty, Sandwich) else None
    known = [*inspect.signature(maker).parameters, *(["cluster"] if sandwich is not None else [])]
    for name in options:
        if name not in known:
            raise LmxError(f"{fit.maker} has no argument '{name}'. {suggestion(name, known)}")
    kept = {"data": design.table, "functions": design.evaluator.functions, **_by_row(design, options), **fit._options()}
    if "family" in options:
        del kept["link"]
    kept |= {"cluster": sandwich.cluster} if sandwich else {}
    arrays = {
        name: array for name in kept.keys() - options.keys() if (array := _array_in(name, kept[name])) is not None
    }
    if "data" in options:
        _require_labels(arrays, as_table(options["data"]))
    arguments = kept | options
    cluster = arguments.pop("cluster", None)
    functions = arguments["functions"] or {}
    text = _formula(design, formula, functions)
    result = maker(text, **({"contrasts": _contrasts(design, text, functions)} | arguments))
    if not np.array_equal(result._design.rows, design.rows):
        _require_labels(
            {name: each for name, each in arrays.items() if np.shape(each)[0] < len(design.table)}, design.table
        )
    return robust(result, cluster, sandwich.kind) if sandwich else result


def _array_in(name: str, value: Any) -> Any:
    """What an argument holds for each row, where it does not name a column."""
    if isinstance(value, Structure):
        return next((array for own in vars(value).values() if (array := _array_in("cluster", own)) is not None), None)
    speaks_of_rows = name in ("weights", "offset", "subset", "cluster", "v")
    return value if speaks_of_rows and np.ndim(value) and not names_in(value) else None


def _require_labels(arrays: dict[str, Any], table: Table) -> None:
    """Values for the old rows can be matched to other rows only by labels that are more than a count."""
    for name, array in arrays.items():
        is_labelled = isinstance(array, pd.Series | pd.DataFrame) and table.labelled and not is_default(table.index)
        if not (is_labelled and array.index.is_unique and table.index.isin(array.index).all()):
            raise LmxError(f"The fit's {name} was an array for the old rows. With new data, pass {name}= too.")


def _by_row(design: Design, options: dict[str, Any]) -> dict[str, Any]:
    if design.weights_of is not None and "weights" not in options:
        raise LmxError(
            "The weights were estimated for this model. Update the fit that they came from, and reweight it."
        )
    return {name: getattr(design.by_row, name) for name in ("weights", "offset", "subset")}


def _formula(design: Design, change: str | None, functions: Any) -> str:
    offsets = list(design.formula.offsets)
    if design.by_row.offset_term is not None:
        offsets.remove(design.by_row.offset_term)
    elif change is None:
        return design.text
    old = replace(design.formula, offsets=tuple(offsets))
    return old.text() if change is None else revised(old, change, callable_names(functions))


def _contrasts(design: Design, text: str, functions: Any) -> Any:
    """Without those of factors that have left the model."""
    if not isinstance(design.contrasts, Mapping):
        return design.contrasts
    tree = parse(text, callable_names(functions))
    names = {label(node) for node in walk(tree)}
    return {name: coding for name, coding in design.contrasts.items() if name in names or "." in names}
