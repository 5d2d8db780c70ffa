"""The host's cores."""

import contextlib
import functools
import os
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
_lock = threading.Lock()
_limits: list[Any] = []  # one entry for each open `one_blas_thread`; the first can restore the setting


def cores() -> int:
    """The cores that this process may use."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@functools.cache
def _controller(scipy_loaded: bool) -> Any:
    """It only knows the libraries loaded when it was made, and SciPy brings a BLAS of its own."""
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Idle BLAS threads spin for a while after each call, on the cores that our own threads need."""
    with _lock:
        _limits.append(None if _limits else _controller("scipy.linalg" in sys.modules).limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _lock:
            if (limit := _limits.pop()) is not None:
                limit.restore_original_limits()


def blas_threads_for(shape: tuple[int, ...]) -> contextlib.AbstractContextManager[None]:
    """A tall, thin matrix is large enough to wake BLAS's threads, and too thin to gain from them."""
    return one_blas_thread() if shape[0] > 2000 and shape[1] < 64 else contextlib.nullcontext()


def on_all_cores(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """`function` of each item, for NumPy work that releases the interpreter's lock."""
    if len(items) < 2 or threading.current_thread().name.startswith("lmx"):
        return [function(item) for item in items]
    with one_blas_thread(), ThreadPoolExecutor(cores(), thread_name_prefix="lmx") as pool:
        return list(pool.map(function, items))
