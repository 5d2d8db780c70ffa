"""The host's cores."""

import contextlib
import functools
import math
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

from ._container import cpu_quota

_TALL, _THIN = 2000, 64  # rows and columns

T = TypeVar("T")
_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each open `one_blas_thread`; the first can restore the setting


@functools.cache
def _quota() -> float:
    return cpu_quota()


def cores() -> int:
    """The cores that this process may use: those it may run on, within its container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return math.ceil(min(allowed, _quota()))


@functools.cache
def _controller(scipy_loaded: bool) -> Any:
    """It only knows the libraries loaded when it was made, and SciPy brings a BLAS of its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def _blas() -> Any:
    return _controller("scipy.linalg" in sys.modules)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin for a while after each call, on the cores that our own threads need."""
    with _lock:
        _limits.append(None if _limits else _blas().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def blas_threads_for(shape: tuple[int, ...]) -> contextlib.AbstractContextManager[None]:
    """BLAS's own threads where they help.

    A tall, thin matrix is large enough to wake them, and too thin to gain from them. And BLAS counts
    the machine's cores, so under a smaller quota its threads would only use that up by spinning.
    """
    is_tall_and_thin = shape[0] > _TALL and shape[1] < _THIN
    is_over_quota = _quota() < (os.cpu_count() or 1)
    return one_blas_thread() if is_tall_and_thin or is_over_quota else contextlib.nullcontext()


def on_all_cores(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`function` of each item, for NumPy work that releases the interpreter's lock."""
    if len(items) < 2 or threading.current_thread().name.startswith("lmx"):
        return [function(item) for item in items]
    with one_blas_thread(), ThreadPoolExecutor(cores(), thread_name_prefix="lmx") as pool:
        return list(pool.map(function, items))


class Background:
    """Tasks that run in order, beside the caller. Once one has failed no other runs, and the caller gets its error."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, thread_name_prefix="lmx")
        self._last: Future[None] | None = None

    def run(self, task: Callable[[], Any]) -> None:
        """Add one, without waiting."""
        before = self._last

        def in_turn() -> None:
            if before is not None:
                before.result()
            task()

        self._last = self._pool.submit(in_turn)

    def is_idle(self) -> bool:
        """Whether all are finished."""
        return self._last is None or (self._last.done() and self._last.result() is None)

    def close(self) -> None:
        """Wait for all."""
        self._pool.shutdown()
        if self._last is not None:
            self._last.result()
