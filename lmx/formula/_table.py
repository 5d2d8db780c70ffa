"""Any kind of table as plain columns: arrays of numbers, or categoricals."""

import numbers
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError, listing, suggestion
from ._arrow import from_arrow
from ._labels import is_default, match_rows

Column = Any  # a NumPy array of numbers or times, a pandas array of times in a zone, or a Categorical
_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


class Text(pd.Categorical):
    """A factor made of a column of text, which nobody declared to be one."""


class Mixed(Text):
    """A column of both numbers and text. It can label groups, but as a predictor its text is more likely a slip."""


def refuse_strays(column: Column, name: str) -> None:
    """Refuse a column of both numbers and text."""
    if isinstance(column, Mixed):
        words = column.categories[pd.isna(pd.to_numeric(column.categories, errors="coerce"))]
        raise LmxError(
            f"Column '{name}' is neither all numbers nor all text: it holds "
            f"{listing(map(repr, words if len(words) else column.categories), 3)}. "
            f"Correct those cells, or for labels use factor({name})."
        )


def in_utc(column: Column) -> Column:
    """Times that have a zone as plain ones in UTC. Any other column as it is."""
    return column.tz_convert(None).to_numpy() if getattr(column, "tz", None) else column


class Table:
    """A snapshot of the user's data. Columns are converted on first use, and only those are pickled."""

    def __init__(self, data: Any, labelled: bool | None = None) -> None:
        self._columns: dict[str, Column] = {}
        self._frame = _as_frame(data)
        self.attached: set[str] = set()
        # Whether the index is the user's own, and not a mere count of rows.
        self.labelled = _has_row_labels(data) if labelled is None else labelled
        keys = list(self._frame.columns)
        self.names = [str(key) for key in keys]
        self._keys = dict(zip(self.names, keys, strict=True))
        self._repeated = set(pd.Index(self.names)[pd.Index(self.names).duplicated()])
        self.index = self._frame.index if isinstance(self._frame, pd.DataFrame) else pd.RangeIndex(len(self._frame))

    @classmethod
    def of_columns(
        cls, columns: dict[str, Column], index: pd.Index, labelled: bool, attached: Iterable[str]
    ) -> "Table":
        """From columns that are converted already."""
        table = cls(pd.DataFrame(index=index), labelled)
        table._columns, table.attached = dict(columns), set(attached)
        table._keys = {name: name for name in columns}
        table.names = [name for name in columns if name not in table.attached]
        return table

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: str) -> bool:
        return name in self._keys

    def require(self, name: str) -> None:
        """Refuse a name that is not exactly one column's."""
        if name not in self._keys:
            raise LmxError(f"The data have no column '{name}'. {self._hint(name)}")
        if name in self._repeated:
            raise LmxError(f"The data have more than one column named '{name}'. Rename them apart.")

    def _hint(self, name: str) -> str:
        """The nearest name to `school/class` is one of its parts, which would give another model."""
        parts = [part.strip() for part in re.split("[:/]", str(name))]
        if len(parts) > 1 and all(part in self for part in parts):
            return f"Make such a column first. Or, for group= and cluster=, give a list: {parts}."
        return suggestion(name, self.names)

    def __getitem__(self, name: str) -> Column:
        if name not in self._columns:
            self.require(name)
            series = self._frame[self._keys[name]]
            self._columns[name] = as_column(series if isinstance(series, pd.Series) else _from_narwhals(series), name)
        return self._columns[name]

    def aligned(self, values: Any, argument: str) -> Column:
        """A column given by its name, or as one value for each row."""
        if isinstance(values, str):
            return self[values]
        if isinstance(values, pd.DataFrame) and values.shape[1] == 1:
            values = values.iloc[:, 0].rename(None if is_default(values.columns) else values.columns[0])
        if isinstance(values, pd.Series) and self.labelled:
            positions = match_rows(values.index, self.index, argument, from_table=values.name is not None)
            values = values if positions is None else values.iloc[positions]
        if np.ndim(values) != 1 or len(values) != len(self):
            raise LmxError(f"{argument} must name a column or hold one value for each of the {len(self)} rows.")
        return as_column(_as_series(values), argument)

    def attach(self, role: str, column: Column) -> str:
        """Hold an array given as an argument under a name of its own, which `.` does not include."""
        name = f"({role})"
        while name in self._keys:
            name = f"({name})"
        self.attached.add(name)
        self._keys[name], self._columns[name] = name, column
        return name

    def __getstate__(self) -> dict[str, Any]:
        return vars(Table.of_columns(self._columns, self.index, self.labelled, self.attached))

    def locate_rows(self, given: pd.Index, rows: np.ndarray, argument: str) -> np.ndarray:
        """Where the fitted `rows` are in a table that has a row for each of them, or for each row of the data."""
        wanted = self.index if len(given) == len(self) else self.index[rows]
        is_count = is_default(given) and len(given) == len(rows) < len(self)
        positions = match_rows(given, wanted, argument) if self.labelled and not is_count else None
        if positions is None and len(given) != len(wanted):
            raise LmxError(f"{argument} has {len(given)} rows, but the fit has {len(rows)} rows.")
        positions = np.arange(len(given)) if positions is None else positions
        return positions[rows] if len(given) == len(self) else positions


def as_table(data: Any) -> Table:
    """The data as a `Table`."""
    return data if isinstance(data, Table) else Table(data)


def _as_series(values: Any) -> pd.Series:
    if isinstance(values, np.ma.MaskedArray | pd.Series | pd.Categorical | pd.api.extensions.ExtensionArray | list):
        return pd.Series(values, copy=True).reset_index(drop=True)
    if type(values).__module__.startswith(("polars", "pyarrow")):
        import narwhals as nw

        native = nw.from_native(values, series_only=True, pass_through=True)
        return _from_narwhals(native) if isinstance(native, nw.Series) else from_arrow(values)
    return pd.Series(np.array(values))


def _has_row_labels(data: Any) -> bool:
    if isinstance(data, Mapping):
        return any(isinstance(values, pd.Series) for values in data.values())
    return isinstance(data, pd.DataFrame)


def _from_dict(data: Mapping[Any, Any]) -> pd.DataFrame:
    """The first Series among the columns labels the rows, and the others are matched to it."""
    index = next((values.index for values in data.values() if isinstance(values, pd.Series)), None)
    columns = {}
    for name, values in data.items():
        if isinstance(values, pd.Series):
            positions = match_rows(values.index, index, f"the column '{name}'", from_table=values.name is not None)
            values = values if positions is None else values.iloc[positions]
        columns[name] = _as_series(values)
    return pd.DataFrame(columns) if index is None else pd.DataFrame(columns).set_axis(index)


def _as_frame(data: Any) -> Any:
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if isinstance(data, Mapping):
        lengths = {name: len(values) if np.ndim(values) == 1 else None for name, values in data.items()}
        if None in lengths.values() or len(set(lengths.values())) > 1:
            found = listing(f"{name}: {'not a list' if size is None else size}" for name, size in lengths.items())
            raise LmxError(f"The columns of the data must be one-dimensional and of equal length ({found}).")
        return _from_dict(data)
    import narwhals as nw

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        frame = frame.collect()
    if not isinstance(frame, nw.DataFrame):
        raise LmxError(
            f"data must be a pandas, polars or pyarrow table, or a dict of arrays, not {type(data).__name__}."
        )
    return frame.clone()


def _from_narwhals(series: Any) -> pd.Series:
    import narwhals as nw

    if series.dtype in (nw.Int128, nw.UInt128):  # NumPy has no such type
        return _from_long_integers(series.to_list())
    if series.dtype.is_float() or (series.dtype.is_integer() and not series.null_count()):
        return pd.Series(np.array(series.to_numpy()))
    # polars' Categorical has no order of its own; its Enum and Arrow's dictionary do.
    if series.dtype == nw.Enum:
        return pd.Series(pd.Categorical(series.to_list(), categories=series.dtype.categories, ordered=True))
    if series.dtype == nw.Categorical and series.implementation.is_pyarrow():
        return from_arrow(series.to_native())
    return pd.Series(series.to_list(), dtype=object)


def _from_long_integers(values: list[int | None]) -> pd.Series:
    present = {value for value in values if value is not None}
    if None not in values and all(abs(value) < 2**63 for value in present):
        return pd.Series(values, dtype=np.int64)
    stay_distinct = len(set(map(float, present))) == len(present)
    return pd.Series(values, dtype=float if stay_distinct else object)


def as_column(series: pd.Series, name: str) -> Column:
    """Numbers as int64 or float64 with NaN where missing; text and truth values as a categorical."""
    if isinstance(series.dtype, pd.CategoricalDtype):
        return series.array
    if isinstance(series.dtype, pd.ArrowDtype) and str(series.dtype).startswith(("dictionary", "string_view")):
        return as_column(from_arrow(series.array.__arrow_array__()), name)
    kind = pd.api.types.infer_dtype(series, skipna=True)
    if kind == "integer" and not series.hasnans and series.dtype.kind in "iu":
        return series.to_numpy()
    if kind == "integer" and series.notna().any() and series.dropna().abs().max() > 2**53:
        return pd.Categorical(series.astype(object))  # identifiers that doubles would merge
    if kind in ("integer", "floating", "mixed-integer-float", "decimal", "empty"):
        return series.to_numpy(float, na_value=np.nan) if series.dtype != float else series.to_numpy()
    if kind == "boolean":
        return truth_values(series.to_numpy(bool, na_value=False), series.isna().to_numpy())
    if kind in ("datetime64", "datetime", "date"):
        zone = getattr(series[series.notna()].iloc[0], "tzinfo", None) if series.notna().any() else None
        times = pd.DatetimeIndex(pd.to_datetime(series, utc=True)).tz_convert(zone)
        return times.to_numpy() if zone is None else times.array
    if kind in ("timedelta64", "timedelta"):
        return pd.to_timedelta(series).to_numpy()
    if kind in ("string", "bytes", "period", "interval", "time"):
        codes, levels = pd.factorize(series, sort=True)
        if kind in ("period", "interval", "time"):
            return pd.Categorical.from_codes(codes, pd.Index(levels.to_numpy(object), dtype=object), ordered=True)
        return Text.from_codes(codes, pd.Index(levels.to_numpy(object), dtype=object))
    if series.hasnans:
        present = series.notna().to_numpy()
        return pd.api.extensions.take(
            as_column(series[present], name), np.where(present, present.cumsum() - 1, -1), allow_fill=True
        )
    if all(isinstance(value, str | numbers.Real) for value in series):
        codes, levels = pd.factorize(series.map(_as_label), sort=True)
        return Mixed.from_codes(codes, pd.Index(levels.to_numpy(object), dtype=object))
    others = [repr(value) for value in series if not isinstance(value, numbers.Real)]
    raise LmxError(
        f"Column '{name}' is neither all numbers nor all text: it holds {listing(dict.fromkeys(others), 3)}. "
        "Correct those cells, or convert the column."
    )


def _as_label(value: Any) -> str:
    return str(int(value) if isinstance(value, float) and value.is_integer() else value)


def truth_values(values: np.ndarray, missing: Any = False) -> pd.Categorical:
    """Truth values as R treats them: a factor in a formula, and 0 or 1 in arithmetic."""
    return pd.Categorical.from_codes(np.where(missing, -1, values), [False, True])


def as_numbers(column: Column, name: str) -> np.ndarray:
    """The column as doubles."""
    refuse_strays(column, name)
    if isinstance(column, pd.Categorical):
        if column.categories.inferred_type == "boolean":
            return np.append(column.categories.to_numpy(float), np.nan)[column.codes]
        levels = pd.Series(column.categories.astype(object))
        words = levels[pd.to_numeric(levels, errors="coerce").isna()]
        raise LmxError(
            f"'{name}' must be numeric, but it is text or categorical "
            f"(it holds {listing(map(repr, words if len(words) else levels), 3)}). Correct or convert it."
        )
    if isinstance(column, str) or np.asarray(column).dtype.kind not in "biuf":
        raise LmxError(f"'{name}' must be numeric. Convert text, dates and durations to numbers, or use factor().")
    return np.asarray(column, float)


def as_factor(column: Column, name: str) -> pd.Categorical:
    """The column as a categorical, without unused levels. Whole numbers are labelled as such."""
    if np.ndim(column) != 1:
        raise LmxError(f"'{name}' must be a single column to serve as a factor.")
    if isinstance(column, pd.Categorical):
        used = np.bincount(column.codes[column.codes >= 0], minlength=len(column.categories)) > 0
        codes = np.append(used.cumsum() - 1, -1)[column.codes]
        return pd.Categorical.from_codes(codes, column.categories[used], column.ordered)
    codes, levels = pd.factorize(column if getattr(column, "tz", None) else np.asarray(column), sort=True)
    whole = levels.dtype.kind == "f" and bool(np.all((np.round(levels) == levels) & (np.abs(levels) < 2**53)))
    return pd.Categorical.from_codes(codes, levels.astype(np.int64) if whole else levels)


def level_codes(values: pd.Categorical, levels: pd.Index) -> np.ndarray:
    """The position of each value among `levels`, or -1. The number 308 also finds the label "308"."""
    found = levels.astype(object).get_indexer(values.categories.astype(object))
    if (found < 0).any() and (as_text := levels.astype(str)).is_unique:
        found = np.where(found < 0, as_text.get_indexer(values.categories.astype(str)), found)
    return np.append(found, -1)[values.codes]
