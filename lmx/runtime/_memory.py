"""The limit of memory. It needs no JAX, so that reading a file does not wait for that import."""

import contextlib
import ctypes
import functools
import math
import os
import sys

from .._errors import LmxError, check_positive
from ._container import memory_quota

_ALWAYS_FITS = 1e5  # doubles: not worth asking the system about
_WORKING_SHARE = 0.25


def memory_limit() -> float:
    """The bytes that one computation may use: `$LMX_MEMORY_GB`, else the machine's or container's memory."""
    if setting := os.environ.get("LMX_MEMORY_GB"):
        try:
            return check_positive("LMX_MEMORY_GB", float(setting)) * 1e9
        except ValueError:
            raise LmxError(f"LMX_MEMORY_GB must be a positive number of gigabytes, not {setting!r}.") from None
    return _installed_memory()


@functools.cache
def _installed_memory() -> float:
    if sys.platform == "win32":
        return _memory_of_windows()
    physical = math.inf
    with contextlib.suppress(AttributeError, OSError, ValueError):
        physical = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return min(physical, memory_quota())


def _memory_of_windows() -> float:
    """Its MEMORYSTATUSEX is eight words. The first begins with its size, and the second is the physical memory."""
    status = (ctypes.c_uint64 * 8)(64)
    has_answered = ctypes.windll.kernel32.GlobalMemoryStatusEx(status)  # type: ignore[attr-defined]
    return float(status[1]) if has_answered else math.inf


def spare_doubles() -> float:
    """The room for work in progress. The rest of the limit is for the data and the results."""
    return memory_limit() / 8 * _WORKING_SHARE


def require_memory(doubles: float, what: str, mend: str) -> None:
    """Refuse at once what cannot fit."""
    if doubles > _ALWAYS_FITS and 8 * doubles > (limit := memory_limit()):
        raise LmxError(
            f"{what} needs about {8e-9 * doubles:,.3g} GB, and the limit here is {limit / 1e9:.3g} GB. {mend}"
        )
