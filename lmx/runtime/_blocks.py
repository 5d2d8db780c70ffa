"""Share blocks of work among threads, in order, with a progress bar and a prompt stop on Ctrl-C."""

import contextlib
import sys
from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import TypeVar

from .._errors import check_flag
from ._compile import is_compiling
from ._devices import with_callers_device
from ._threads import one_blas_thread

T = TypeVar("T")
_SECONDS_UNSEEN = 1.0
_SECONDS_BETWEEN_LOOKS = 0.1


def _watched() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(total: int, progress: bool | None, unit: str) -> Iterator[Callable[[int], None]]:
    """A function to call with each count of finished items. By default a bar shows after a second."""
    if not (_watched() if progress is None else check_flag("progress", progress)):
        yield lambda count: None
        return
    from tqdm import tqdm

    with tqdm(total=total, unit=f" {unit}", delay=0 if progress else _SECONDS_UNSEEN, leave=False, miniters=0) as bar:

        def advance(count: int) -> None:
            bar.set_description_str("compiling" if is_compiling() else "", refresh=False)
            bar.update(count)

        yield advance


def run_blocks(
    work: Callable[[int, int], T], total: int, block: int, workers: int, progress: bool | None, unit: str
) -> Iterator[T]:
    """Yield `work(start, stop)` for consecutive blocks of `total` items. With no workers, this thread does them."""
    ends = ((start, min(start + block, total)) for start in range(0, total, block))
    with progress_bar(total, progress, unit) as advance, one_blas_thread():
        if workers:
            yield from _on_threads(with_callers_device(work), ends, workers, advance)
            return
        for start, stop in ends:
            yield work(start, stop)
            advance(stop - start)


def _on_threads(
    work: Callable[[int, int], T], ends: Iterator[tuple[int, int]], workers: int, advance: Callable[[int], None]
) -> Iterator[T]:
    pool = ThreadPoolExecutor(workers, thread_name_prefix="lmx")
    running: deque[tuple[int, Future[T]]] = deque()
    try:
        while True:
            while len(running) < 2 * workers and (block := next(ends, None)) is not None:
                start, stop = block
                running.append((stop - start, pool.submit(work, start, stop)))
            if not running:
                return
            size, future = running.popleft()
            # Short waits keep this thread free for Ctrl-C while the workers compile or compute.
            while not wait([future], timeout=_SECONDS_BETWEEN_LOOKS).done:
                advance(0)
            advance(size)
            yield future.result()
    finally:
        pool.shutdown(wait=False, cancel_futures=True)
