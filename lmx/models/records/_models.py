"""The record of any fit or path, and what tells its model and data from all others."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...storage._values import Record, digest
from ..core._fit import Fit
from ..paths._path import PathPoint
from ._fits import fit_from, fit_record
from ._paths import path_from, path_record
from ._supplied import Supplied

KeptColumns = Sequence[str] | bool  # further ones of the data; True is all


def model_record(result: Any, columns: KeptColumns = ()) -> Record | None:
    """None for anything that is no fit or path."""
    if isinstance(result, Fit):
        return fit_record(result, _checked(columns, result._design.table))
    data = getattr(result.path if isinstance(result, PathPoint) else result, "_predictors", None)
    return data and path_record(result, _checked(columns, data.table))


def _checked(columns: KeptColumns, table: Any) -> Sequence[str]:
    if isinstance(columns, bool):
        return table.names if columns else ()
    for name in columns:
        table.require(name)
    return columns


def model_from(record: Record, supplied: Supplied) -> Any:
    """The inverse."""
    return (fit_from if "design" in record else path_from)(record, supplied)


def _as_given(record: Any) -> Any:
    """Without what was computed, whose last digits depend on the processor."""
    if isinstance(record, list):
        return [_as_given(item) for item in record]
    if not isinstance(record, dict):
        return record
    is_estimated = bool(record.get("computed", {}).get("estimated_weights"))
    record = record | {"design": record["design"] | {"weights": None}} if is_estimated else record
    return {name: item if name == "table" else _as_given(item) for name, item in record.items() if name != "computed"}


def _summary(result: Any) -> np.ndarray:
    """Numbers that show a change in a user's function or family, or in a path's values."""
    if isinstance(result, Fit):
        return np.append(result._estimates(), result.loglik)
    path = result.path if isinstance(result, PathPoint) else result
    values = np.log(np.ravel(path._values.tolist()) + np.finfo(float).tiny)
    return np.append(values, np.abs(getattr(path, "_coef", path._predictors.column_sds())).sum())


def identity_of(results: Sequence[Any]) -> Callable[[], Record]:
    """For the checkpoint of a batch of these fits or paths. The digest is slow, so any thread can take it later."""
    given = [_as_given(model_record(result)) for result in results]
    estimates = np.concatenate([_summary(result) for result in results])
    return lambda: {"model or data": digest(given), "estimates": estimates}
