"""Pause Python's search for cycles while very many objects are made that will all live on."""

import contextlib
import gc
from collections.abc import Iterator

_MANY_OBJECTS = 50_000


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


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """What a large import makes goes straight to the oldest generation, or the next two searches would visit it."""
    with collector_paused():
        yield
        if gc.get_count()[0] > _MANY_OBJECTS and not gc.get_freeze_count():  # what the user froze stays frozen
            gc.freeze()
            gc.unfreeze()
