"""Run a job's items in blocks, on threads, and collect what they give."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._errors import Interrupted, LmxError, check_count
from ._batches import Batched, Options
from ._blocks import run_blocks
from ._chunks import CHUNKS_TO_REPACK, plan_large_items
from ._devices import resolve_devices
from ._memory import require_memory

# Doubles touched an iteration, summed over a block: about a tenth of a second, so Ctrl-C is prompt.
_BLOCK_WORK = 1e7
_MOST_CHUNKS = 64
_HOST_BLOCK = 256
T = TypeVar("T")
Items = Callable[[int, int], Any]


class Job(NamedTuple):
    """A function from items to their results, and the batched kernel that sets its pace; None on the host."""

    run: Callable[[Any], Any]
    pace: Batched | None
    block: int = _HOST_BLOCK  # the items of one call on the host

    def then(self, finish: Callable[[Any], Any]) -> "Job":
        """The job that gives `finish` of this one's results."""
        return self._replace(run=lambda items: finish(self.run(items)))


def replicate_numbers(n: int, start: int = 0) -> Items:
    """Items that are the replicates' numbers."""
    if check_count("n", n) + check_count("start", start, least=0) > 2**32:
        raise LmxError(f"start + n is {start + n:,}, beyond the {2**32:,} replicates of one seed.")
    return lambda first, stop: np.arange(start + first, start + stop, dtype=np.uint32)


def _block_size(job: Job, total: int) -> int:
    if (pace := job.pace) is None:
        return job.block
    if pace.on_accelerator:
        return CHUNKS_TO_REPACK * pace.chunk
    prompt = int(np.clip(_BLOCK_WORK * len(pace.devices) / (pace.chunk * pace.work), 1, _MOST_CHUNKS))
    # Blocks of one size, as many for each thread, let all threads finish together.
    rounds = -(-total // (prompt * pace.chunk * pace.workers))
    return -(-total // (rounds * pace.workers * pace.chunk)) * pace.chunk


def counted_blocks(
    work: Callable[[int, int], T], total: int, size: int, workers: int, options: Options, unit: str
) -> contextlib.closing[Any]:
    """`run_blocks`, with each block after its count of items. Those in the options' journal are not run again."""

    def run_from(done: int) -> Iterator[tuple[int, T]]:
        def counted(first: int, stop: int) -> tuple[int, T]:
            return stop - first, work(done + first, done + stop)

        return run_blocks(counted, total - done, size, workers, options.progress, unit)

    journal = options.journal
    blocks: Any = run_from(0) if journal is None else journal.checkpoint.resumed(journal.packing, total, run_from)
    return contextlib.closing(blocks)


def joined(blocks: Sequence[Any]) -> Any:
    """The items of some trees of arrays, as one."""
    return jax.tree.map(lambda *pieces: np.concatenate(pieces), *blocks)


def collect(
    job: Job, items: Items, options: Options, finish: Callable[[Any], Any] = lambda found: found, unit: str = "fits"
) -> Any:
    """`finish` applied to the results of all items. On Ctrl-C the finished ones travel with the exception."""
    total, size = options.count, _block_size(job, options.count)
    workers = job.pace.workers if job.pace else 0
    finished: list[tuple[int, Any]] = []
    try:
        with counted_blocks(lambda *ends: job.run(items(*ends)), total, size, workers, options, unit) as blocks:
            finished.extend(blocks)
    except KeyboardInterrupt:
        partial = finish(joined([block for _, block in finished])) if finished else None
        raise Interrupted(sum(count for count, _ in finished), total, unit, partial) from None
    return finish(joined([block for _, block in finished]))


def in_batches(
    solve: Callable[[np.ndarray], Sequence[T]],
    numbers: np.ndarray,
    doubles: float,
    options: Options,
    unit: str = "folds",
    results: list[T] | None = None,
    threaded: bool = True,
) -> list[T]:
    """`solve` for items that the host prepares, in batches that fit in memory; `doubles` is the need of one.

    `results` is filled as they finish, so that a caller keeps them after Ctrl-C.
    """
    results = [] if results is None else results
    if not len(numbers):
        return results
    require_memory(doubles, f"One of the {unit}", "Use fewer columns or values.")
    size, workers = plan_large_items(len(numbers), doubles, resolve_devices(options.devices), threaded)

    def work(first: int, stop: int) -> Sequence[T]:
        # Batches of one size share a program.
        return solve(np.resize(numbers[first:stop], size))[: stop - first]

    with counted_blocks(work, len(numbers), size, workers, options, unit) as blocks:
        for _, block in blocks:
            results += block
    return results


def select(tree: Any, index: Any) -> Any:
    """Some items of a tree of arrays."""
    return jax.tree.map(lambda leaf: leaf[index], tree)


def overwrite(results: Any, positions: Any, replacements: Any) -> None:
    """Put some items' results in place."""
    for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(replacements), strict=True):
        whole[positions] = part
