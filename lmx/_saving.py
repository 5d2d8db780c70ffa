"""Save any result to a file that holds data only, and load it again."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import pandas as pd

from ._errors import LmxError
from ._version import VERSION
from .formula._evaluate import Functions
from .models.records._models import KeptColumns, model_from, model_record
from .models.records._supplied import Supplied, checked_functions, families_by_name
from .printing._results import NotedTable, TestResult
from .resampling._calibrated import CalibratedIntervals
from .resampling._lrt import ResampledTest
from .resampling._records import resampled_from, resampled_record
from .selection._stepwise import Stepwise
from .storage._archive import read_archive, reporting_damage, write_archive
from .storage._checkpoint import SIGNATURE
from .storage._values import Record
from .storage._whole import as_path, whole_file

_TABLES = {"calibrated intervals": CalibratedIntervals, "noted table": NotedTable}
_TESTS: dict[str, Any] = {"resampled test": ResampledTest, "test": TestResult}


def save(result: Any, path: Any, *, columns: Sequence[str] | bool = False) -> None:
    """Keep a result in a file that every later version of lmx can open.

    The file holds the columns of the data that the model uses, so share it only where you could share those.

    Parameters
    ----------
    result : Fit, Path, Bootstrap, CrossValidation, table or test
        Or what `refit` returns; or a dict or list of any of these.
    path : str or path
        Such as "fit.lmx". An earlier file is replaced only once the new one is whole.
    columns : list of str or bool
        Further columns to keep, for a later `update` or `cluster=`. True keeps all.

    Raises
    ------
    LmxError
        If the result is of another kind, or the file cannot be written.

    Examples
    --------
    >>> import tempfile
    >>> path = tempfile.mkdtemp() + "/fit.lmx"
    >>> lmx.save(lmx.lm("dist ~ speed", lmx.datasets.load("cars")), path)
    >>> lmx.load(path).predict({"speed": [20]}).round(1).tolist()
    [61.1]
    """
    target = as_path(path, "path")
    columns = [columns] if isinstance(columns, str) else columns
    if not isinstance(columns, bool | list | tuple):
        raise LmxError(f"columns must be a list of names, or True for all, not {columns!r:.60}.")
    record = _record(result, columns)
    with whole_file(target) as file:
        write_archive(file, record)


def load(path: Any, *, functions: Functions | None = None, family: Any = None) -> Any:
    """Open a result that `save` wrote. Nothing in the file is run, and no fit is searched for again.

    Parameters
    ----------
    path : str or path
        The file.
    functions : dict, optional
        Those of your own that the formula calls, as they were given to the fit.
    family : Family or list of them, optional
        Your own, if the fit has one.

    Returns
    -------
    Any
        The result. It prints, predicts and resamples as the original did.

    Raises
    ------
    LmxError
        If the file is cut short, damaged or from a newer lmx; or if your functions or family are lacking, or do not
        give what they gave.
    """
    source = as_path(path, "path")
    given = checked_functions(functions), families_by_name(family)
    try:
        with source.open("rb") as file:
            if file.read(len(SIGNATURE)) == SIGNATURE:
                raise LmxError(f"'{source}' is a checkpoint. Repeat the call that made it, with checkpoint= as before.")
            file.seek(0)
            record, written_by = read_archive(file, source)
    except OSError as error:
        raise LmxError(f"Cannot read '{source}': {error.strerror or error}.") from None
    supplied = Supplied(*given, Stepwise.of_record, written_by == VERSION)
    with reporting_damage(source):
        result = _result(record, supplied)
    supplied.warn_of_unused()
    return result


def _record(result: Any, columns: KeptColumns) -> Record:
    of_part = functools.partial(_record, columns=columns)
    if isinstance(result, Mapping):
        return {"kind": "dict", "keys": list(result), "items": [*map(of_part, result.values())]}
    if isinstance(result, list | tuple):
        return {"kind": "list", "items": [*map(of_part, result)]}
    for kind, table in _TABLES.items():
        if isinstance(result, table):
            return {"kind": kind, "table": result} | {name: getattr(result, name) for name in table._metadata}
    for kind, test in _TESTS.items():
        if type(result) is test:
            return {"kind": kind} | {own.name: getattr(result, own.name) for own in fields(test)}
    if isinstance(result, pd.DataFrame | pd.Series):
        return {"kind": "table", "table": result}
    if record := resampled_record(result, of_part) or model_record(result, columns):
        return record
    raise LmxError(
        f"save takes a fit, path, bootstrap, cross-validation, table or test, not {type(result).__name__}. "
        "Save the fit or the table that it came from."
    )


def _result(record: Record, supplied: Supplied) -> Any:
    kind = record["kind"]
    if kind in ("dict", "list"):
        items = [_result(item, supplied) for item in record["items"]]
        return dict(zip(record["keys"], items, strict=True)) if kind == "dict" else items
    if kind in _TABLES:
        table = _TABLES[kind](record["table"])
        for name in table._metadata:
            setattr(table, name, record[name])
        return table
    if kind in _TESTS:
        return _TESTS[kind](**{name: value for name, value in record.items() if name != "kind"})
    if kind == "table":
        return record["table"]
    of_model = functools.partial(model_from, supplied=supplied)
    return resampled_from(record, of_model) or of_model(record)
