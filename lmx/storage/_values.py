"""A record is a tree of dicts, lists, labels, arrays and tables. Here it becomes JSON and a list of arrays."""

import hashlib
import json
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._errors import LmxError
from ._labels import LABELS
from ._tables import TABLES, objects

Record = dict[str, Any]
_TAGS = LABELS | TABLES
_TAG = "$"


class RecordWriter:
    """Gathers the `arrays` that its JSON refers to by position. One that is met twice is kept once."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._positions: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.datetime64 | np.timedelta64):
            value = pd.Index([value])[0]
        elif isinstance(value, np.generic):
            value = value.item()
        if value is None or isinstance(value, str | int) or (isinstance(value, float) and math.isfinite(value)):
            return value
        if isinstance(value, list | range):
            return [self(item) for item in value]
        if isinstance(value, Mapping):
            if all(isinstance(key, str) and key != _TAG for key in value):
                return {key: self(item) for key, item in value.items()}
            return self._tagged("dict", [list(pair) for pair in value.items()])
        if isinstance(value, np.ndarray):
            return self._array(np.asarray(value))
        for name, tag in _TAGS.items():
            if isinstance(value, tag.classes):
                return self._tagged(name, tag.write(value))
        if hasattr(value, "__array__"):
            return self._array(np.asarray(value))
        raise LmxError(f"A value of the type {type(value).__name__} ({value!r:.40}) cannot be stored. Make it text.")

    def _tagged(self, name: str, value: Any) -> Record:
        return {_TAG: name, "value": self(value)}

    def _array(self, array: np.ndarray) -> Record:
        if array.dtype.kind not in "biufMm":
            return self._tagged("objects", {"shape": list(array.shape), "items": array.ravel().tolist()})
        if id(array) not in self._positions:
            self._positions[id(array)] = len(self.arrays)
            self.arrays.append(array)
        return self._tagged("array", self._positions[id(array)])


def decoded(text: bytes, array_at: Callable[[int], np.ndarray]) -> Any:
    """The record again. Only the tags listed here are built, so no file can name code to run."""
    readers = {name: tag.read for name, tag in _TAGS.items()}
    readers |= {"dict": dict, "array": array_at, "objects": lambda own: objects(own["items"]).reshape(own["shape"])}
    return json.loads(text, object_hook=lambda item: readers[item[_TAG]](item["value"]) if _TAG in item else item)


def digest(record: Any) -> str:
    """The same for equal records, and in practice for no others."""
    encoder = RecordWriter()

    def of_array(item: Record) -> Any:
        if item.get(_TAG) != "array":
            return item
        array = np.ascontiguousarray(encoder.arrays[item["value"]])
        return [array.dtype.str, array.shape, hashlib.sha256(array.reshape(-1).view(np.uint8).data).hexdigest()]

    tree = json.loads(json.dumps(encoder(record)), object_hook=of_array)
    return hashlib.sha256(json.dumps(tree, sort_keys=True).encode()).hexdigest()
