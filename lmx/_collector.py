"""Pause Python's search for cycles while very many objects are made that will all live on."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def collector_paused() -> Iterator[None]:
    """Importing JAX and pandas, or tracing a kernel, would spend a sixth of its time in that search."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
