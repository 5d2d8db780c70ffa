"""The version, and the rule that a pickle serves one version only."""

import importlib
from typing import Any, Self

from ._errors import LmxError

VERSION = "0.4.0"


def _refusal(name: str, version: str) -> LmxError:
    return LmxError(
        f"This {name} was pickled by lmx version {version}, and cannot be loaded by version {VERSION}. "
        "Load it with the version that wrote it, or compute it again."
    )


def unpickle(version: str, module: str, name: str) -> Any:
    """An empty result, for a pickle to fill. Pickles of every version name this function, so it must stay."""
    if version != VERSION:
        raise _refusal(name, version)
    return object.__new__(getattr(importlib.import_module(module), name))


class Versioned:
    """A result whose pickle begins with the version, so that no other version reads any of the rest."""

    def __new__(cls, *fields: Any, **named_fields: Any) -> Self:
        if not fields and not named_fields:  # how a pickle without a version begins
            raise _refusal(cls.__name__, "0.1.0")
        return super().__new__(cls)

    def __reduce__(self) -> tuple[Any, ...]:
        return unpickle, (VERSION, type(self).__module__, type(self).__qualname__), self.__getstate__()
