"""The exceptions and warnings of lmx, and the argument checks that raise them."""

import contextlib
import contextvars
import difflib
import math
import numbers
import os
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from typing import Any


class LmxError(ValueError):
    """A refusal. The message names the cause and the mend."""


class LmxWarning(UserWarning):
    """A result was given, but something about it needs attention."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C stopped a long run. `partial` holds the replicates that were finished."""

    def __init__(self, done: int, total: int, unit: str, partial: Any) -> None:
        where = " They are in this exception's .partial (sys.last_value.partial in a notebook)." if done else ""
        super().__init__(f"Stopped after {done:,} of {total:,} {unit}.{where}")
        self.partial = partial


_is_quiet = contextvars.ContextVar("is_quiet", default=False)


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """No warnings in this thread, for work whose faults the caller reports in its own way."""
    token = _is_quiet.set(True)
    try:
        yield
    finally:
        _is_quiet.reset(token)


def warn(message: str) -> None:
    """Warn at the line of the first caller outside the package."""
    if _is_quiet.get():
        return
    package = os.path.dirname(__file__) + os.sep
    frame, depth = sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, depth = frame.f_back, depth + 1
    warnings.warn(message, LmxWarning, stacklevel=depth)


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, joined by commas."""
    shown = [str(item) for item in items]
    rest = f" and {len(shown) - most:,} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + rest


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that points from a mistyped name to the known ones."""
    names = {str(item).lower(): str(item) for item in known}
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    if close:
        return f"Did you mean '{names[close[0]]}'?"
    return f"Choose from: {listing(names.values(), 20)}." if names else "There are none."


def check_choice(argument: str, value: object, choices: Collection[object]) -> None:
    """Refuse a value that is not among `choices`."""
    if not isinstance(value, str | numbers.Number | None) or value not in choices:
        raise LmxError(f"{argument} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def check_count(argument: str, value: Any, least: int = 1) -> int:
    """A whole number of at least `least`."""
    whole = isinstance(value, numbers.Real) and not isinstance(value, bool) and float(value).is_integer()
    if not whole or value < least:
        raise LmxError(f"{argument} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def check_probability(argument: str, value: Any) -> None:
    """Refuse a value outside the open unit interval."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise LmxError(f"{argument} must lie strictly between 0 and 1, not {value!r}.")


def check_flag(argument: str, value: Any) -> bool:
    """True or False. Anything else is more likely a misplaced argument than a truth value."""
    if getattr(value, "ndim", 0) or value not in (True, False):
        raise LmxError(f"{argument} must be True or False, not {value!r}.")
    return bool(value)


def check_positive(argument: str, value: Any) -> float:
    """A finite number above zero."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < math.inf:
        raise LmxError(f"{argument} must be a positive number, not {value!r}.")
    return float(value)
