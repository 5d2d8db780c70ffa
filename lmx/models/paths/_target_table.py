"""The responses of a path with several targets."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import LmxError, listing, warn
from ...formula._evaluate import callable_names
from ...formula._syntax import Call, Name, parse, split_sides
from ...formula._table import Table, as_numbers
from ._predictors import Predictors, numeric_matrix

_MOST_COPIED = 2**23  # doubles; a larger Y is read where it lies
_CHUNK_DOUBLES = 2**20
_LEAST_ROWS = 3


@dataclass(frozen=True, eq=False)
class TargetTable:
    """Their values in the fitted rows, with NaN where one is missing."""

    values: np.ndarray
    names: pd.Index
    complete_sets: list[tuple[np.ndarray, np.ndarray]]  # each set of rows that some targets have, and those targets
    checksums: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, names: pd.Index) -> "TargetTable":
        """A target with too few rows is in none of `complete_sets`."""
        if not names.is_unique:
            raise LmxError(f"The targets have more than one column named {listing(names[names.duplicated()])}.")
        checksums = _checksums(values)
        patterns: dict[bytes, list[int]] = {}
        for target in np.flatnonzero(~np.isfinite(checksums)).tolist():
            if np.isinf(values[:, target]).any():
                raise LmxError(f"The target '{names[target]}' has an infinite value.")
            patterns.setdefault((~np.isnan(values[:, target])).tobytes(), []).append(target)
        complete_sets = [(np.ones(len(values), bool), np.flatnonzero(np.isfinite(checksums)))]
        complete_sets += [(np.frombuffer(rows, bool), np.array(targets)) for rows, targets in patterns.items()]
        if lost := [name for rows, targets in complete_sets if rows.sum() < _LEAST_ROWS for name in names[targets]]:
            warn(f"The target {listing(lost)} has fewer than {_LEAST_ROWS} rows, so its results are NaN.")
        usable = [(rows, targets) for rows, targets in complete_sets if rows.sum() >= _LEAST_ROWS and len(targets)]
        return cls(values, names, usable, checksums)

    def checked(self) -> np.ndarray:
        """The values, unless they were too large to copy and have been changed since."""
        if self.values.size > _MOST_COPIED and not np.array_equal(_checksums(self.values), self.checksums, True):
            raise LmxError("Y was changed after ridge was called, and is too large to have been copied. Call it again.")
        return self.values

    def chunks(self, targets: np.ndarray) -> list[np.ndarray]:
        """Some targets, a few at a time."""
        return np.array_split(targets, len(targets) * len(self.values) // _CHUNK_DOUBLES + 1)


@np.errstate(all="ignore")
def _checksums(values: np.ndarray) -> np.ndarray:
    return np.einsum("i,ij->j", np.linspace(1, 2, len(values)), values)


def has_several_targets(first: Any, second: Any) -> bool:
    """Whether Y has several columns, or a formula's response is a cbind."""
    if isinstance(first, str):
        return split_sides(first)[0].lstrip().startswith("cbind(")
    shape = (0, len(second)) if isinstance(second, dict) else getattr(second, "shape", None) or np.shape(second)
    return len(shape) == 2 and shape[1] > 1


def split_off_targets(first: Any, second: Any) -> tuple[Any, Any, np.ndarray, pd.Index]:
    """The same arguments with a stand-in response; and the targets, with their names.

    After a matrix, the stand-in is the positions of Y's rows, so that it is matched to X as a response would be.
    """
    if isinstance(first, str):
        (left, right), table = split_sides(first), Table(second)
        node = parse(left, callable_names({}))
        names = [each.name for _, each in node.arguments if isinstance(each, Name)] if isinstance(node, Call) else []
        if not isinstance(node, Call) or len(names) < len(node.arguments):
            raise LmxError("Several targets must be plain columns, as in cbind(a, b). Transform them in the table.")
        values = np.column_stack([as_numbers(table[name], name) for name in names])
        table.names = [name for name in table.names if name not in names]
        return (
            f"`{table.attach('targets', np.arange(len(table), dtype=float))}` ~ {right}",
            table,
            values,
            pd.Index(names),
        )
    is_frame = isinstance(second, pd.DataFrame)
    is_plain = all(dtype == np.float64 for dtype in second.dtypes) if is_frame else type(second) is np.ndarray
    if is_plain and np.size(second) > _MOST_COPIED and np.asarray(second).dtype.kind == "f":
        values, labels = np.asarray(second), pd.RangeIndex(second.shape[1])
    else:
        values, columns, own = numeric_matrix(second)
        labels = pd.Index(columns) if own.names else pd.RangeIndex(len(columns))
    positions = np.arange(len(values), dtype=float)
    if is_frame:
        return first, pd.Series(positions, second.index, name="Y"), values, second.columns
    return first, positions, values, labels


def targets_of(predictors: Predictors, values: np.ndarray, names: pd.Index) -> TargetTable:
    """In the rows of predictors whose response is that stand-in."""
    if predictors.offset.any():
        raise LmxError("Several targets take no offset. Subtract it from them.")
    rows = predictors.y.astype(int)
    return TargetTable.of(values if np.array_equal(rows, np.arange(len(values))) else values[rows], names)
