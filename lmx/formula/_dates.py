"""Labels that spell dates or periods, and so have an order that the alphabet may not know."""

import datetime
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import warn

_DAYS = ("%Y %m %d", "%d %m %Y", "%m %d %Y", "%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y", "%Y %b %d")
_MONTHS = ("%Y %m", "%m %Y", "%b %Y", "%B %Y", "%Y %b", "%Y %B")
_CLOCKS = ("", " %H %M", " %H %M %S")
_FORMATS = (*(day + clock for day in _DAYS for clock in _CLOCKS), *_MONTHS)
_FIELD = re.compile(r"\d+|[^\W\d_]{2,}")
_YEAR = re.compile(r"(?<!\d)(19|20)\d\d(?!\d)")


def as_dates(labels: Iterable[Any]) -> pd.DatetimeIndex | None:
    """The labels as times, if they are such, or if every way to read them as dates gives one order.

    Where two ways do, as with 01/02/2021 and 01/03/2021, this is the more evenly spaced.
    """
    labels = [label.start_time if isinstance(label, pd.Period) else label for label in labels]
    if all(isinstance(label, datetime.date) for label in labels):
        return pd.DatetimeIndex([pd.Timestamp(label).tz_localize(None) for label in labels])
    if not all(isinstance(label, str) and _YEAR.search(label) for label in labels):
        return None
    fields = [" ".join(_FIELD.findall(label)) for label in labels]
    if any("Q" in label.upper() for label in labels):
        return _quarters(labels)
    readings = [pd.to_datetime(fields, format=each, errors="coerce") for each in _FORMATS]
    readings = [each for each in readings if not each.hasnans and each.is_unique]
    if len({tuple(each.argsort()) for each in readings}) != 1:
        return None
    return max(readings, key=is_evenly_spaced)


def _quarters(labels: list[str]) -> pd.DatetimeIndex | None:
    found = [re.fullmatch(r"\W*Q([1-4])\W*", _YEAR.sub("", label.upper(), count=1)) for label in labels]
    years = [_YEAR.search(label) for label in labels]
    dates = [
        f"{year[0]}-{3 * int(quarter[1])}-1" for year, quarter in zip(years, found, strict=True) if year and quarter
    ]
    return pd.DatetimeIndex(dates) if len(set(dates)) == len(labels) else None


def is_evenly_spaced(dates: pd.DatetimeIndex) -> bool:
    """By the clock, or by the calendar's months."""
    dates = dates.sort_values()
    is_monthly = dates.day.nunique() == 1 or dates.is_month_end.all()
    months = np.diff(12 * dates.year + dates.month)
    return len(set(np.diff(dates))) <= 1 or bool(is_monthly and len(set(months)) == 1 and months[0])


def warn_of_dates_as_text(labels: np.ndarray) -> None:
    """For sorted text that a formula compares by `<`."""
    if len(labels) < 2 or not all(_YEAR.search(label) and len(_FIELD.findall(label)) > 1 for label in labels):
        return
    if (dates := as_dates(labels.tolist())) is None or not dates.is_monotonic_increasing:
        warn(f"Dates such as {str(labels[0])!r} are compared as text, by the alphabet. Convert the column to dates.")
