"""Share blocks of work among threads, in order, with a progress bar and a prompt stop on Ctrl-C."""

import contextlib
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

from .._errors import check_flag
from ._devices import with_callers_device
from ._threads import one_blas_thread

T = TypeVar("T")


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(total: int, progress: bool | None, unit: str) -> Iterator[Callable[[int], Any]]:
    """A function to call with each count of finished items. By default a bar shows after a second."""
    if not (_watched() if progress is None else check_flag("progress", progress)):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", delay=0 if progress else 1, leave=False, miniters=0) as bar:
        yield bar.update


def run_blocks(
    work: Callable[[int, int], T], total: int, block: int, workers: int, progress: bool | None, unit: str
) -> Iterator[T]:
    """Yield `work(start, stop)` for consecutive blocks of `total` items."""
    work = with_callers_device(work)
    starts = iter(range(0, total, block))
    pool = ThreadPoolExecutor(workers, thread_name_prefix="lmx")
    running: deque[tuple[int, Any]] = deque()
    try:
        with progress_bar(total, progress, unit) as advance, one_blas_thread():
            while True:
                while len(running) < 2 * workers and (start := next(starts, None)) is not None:
                    stop = min(start + block, total)
                    running.append((stop - start, pool.submit(work, start, stop)))
                if not running:
                    return
                size, future = running.popleft()
                # Short waits keep this thread free for Ctrl-C while the workers compile or compute.
                while not wait([future], timeout=0.1).done:
                    advance(0)
                advance(size)
                yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
