"""Single values that JSON lacks, such as dates, each as a tag and a JSON value."""

import datetime
import decimal
import uuid
from collections.abc import Callable
from typing import Any, NamedTuple

import pandas as pd

from .._errors import LmxError


class Tag(NamedTuple):
    """How the values of some classes are written, as simpler values, and read."""

    classes: Any
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


def _zone_name(zone: datetime.tzinfo) -> str | float:
    """Its name in the IANA database, or its fixed offset in seconds."""
    if (offset := zone.utcoffset(None)) is not None:
        return offset.total_seconds()
    file = getattr(zone, "_filename", "").rpartition("zoneinfo/")[2]  # dateutil has no public name
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None) or file:
        return name
    raise LmxError(f"The time zone {zone!r} has no name, so it cannot be saved. Convert the times to UTC.")


def _zone(name: str | float) -> datetime.tzinfo:
    if isinstance(name, str):
        return pd.Timestamp(0, tz=name).tzinfo
    return datetime.timezone(datetime.timedelta(seconds=name))


def _timestamp(parts: list[Any]) -> pd.Timestamp:
    text, zone = parts
    return pd.Timestamp(text) if zone is None else pd.Timestamp(text).tz_convert(zone)


# A subclass stands before its base.
LABELS = {
    "missing": Tag(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "missing time": Tag(type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "float": Tag(float, repr, float),
    "tuple": Tag(tuple, list, tuple),
    "bytes": Tag(bytes, bytes.hex, bytes.fromhex),
    "decimal": Tag(decimal.Decimal, str, decimal.Decimal),
    "uuid": Tag(uuid.UUID, str, uuid.UUID),
    "timestamp": Tag(datetime.datetime, lambda time: [time.isoformat(), time.tzinfo], _timestamp),
    "date": Tag(datetime.date, datetime.date.isoformat, datetime.date.fromisoformat),
    "time": Tag(datetime.time, datetime.time.isoformat, datetime.time.fromisoformat),
    "duration": Tag(datetime.timedelta, lambda span: pd.Timedelta(span).value, pd.Timedelta),
    "zone": Tag(datetime.tzinfo, _zone_name, _zone),
    "period": Tag(pd.Period, lambda each: [each.ordinal, each.freqstr], lambda p: pd.Period(ordinal=p[0], freq=p[1])),
    "interval": Tag(pd.Interval, lambda each: [each.left, each.right, each.closed], lambda parts: pd.Interval(*parts)),
}
