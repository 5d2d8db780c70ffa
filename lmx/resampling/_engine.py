"""Run replicates in blocks, and collect what they give."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from .._errors import Interrupted, LmxError, check_count
from ..runtime._batches import Batched
from ..runtime._blocks import run_blocks
from ..runtime._devices import Devices

STATUSES = ("ok", "singular", "failed")
FAILED = STATUSES.index("failed")
# Doubles touched an iteration, summed over a block: about a tenth of a second, so Ctrl-C is prompt.
_BLOCK_WORK = 1e7
T = TypeVar("T")


class Outcome(NamedTuple):
    """Refits in the data's units, one along the first axis."""

    values: np.ndarray  # the coefficients, then the variance parameters
    se: np.ndarray
    loglik: np.ndarray
    status: np.ndarray


@dataclass(frozen=True)
class Options:
    """How to run."""

    progress: bool | None = None
    devices: Devices = "local"
    dtype: str = "float64"

    def batched(self, kernel: Callable[..., Any], shared: Any, work: float) -> Batched:
        """A kernel bound to its data on the chosen devices."""
        return Batched(kernel, shared, work, self.devices, self.dtype)


class Job(NamedTuple):
    """A function from items to their results, and the batched kernel that sets its pace."""

    run: Callable[[Any], Any]
    pace: Batched


def replicate_numbers(n: int, start: int = 0) -> Callable[[int, int], np.ndarray]:
    """Items that are the replicates' numbers."""
    if check_count("n", n) + check_count("start", start, least=0) > 2**32:
        raise LmxError(f"start + n is {start + n:,}, beyond the {2**32:,} replicates of one seed.")
    return lambda first, stop: np.arange(start + first, start + stop, dtype=np.uint32)


def collect(
    job: Job,
    items: Callable[[int, int], Any],
    total: int,
    options: Options,
    finish: Callable[[Any], T],
    unit: str = "fits",
) -> T:
    """`finish` applied to the results of all items. On Ctrl-C the finished ones travel with the exception."""
    pace, total = job.pace, int(total)
    chunks = min(int(np.clip(_BLOCK_WORK / pace.work_per_chunk, 1, 64)), -(-total // (pace.chunk * pace.workers)))
    blocks: list[Any] = []

    def work(first: int, stop: int) -> Any:
        return job.run(items(first, stop))

    def joined() -> T:
        return finish(jax.tree.map(lambda *pieces: np.concatenate(pieces), *blocks))

    try:
        for block in run_blocks(work, total, chunks * pace.chunk, pace.workers, options.progress, unit):
            blocks.append(block)
    except KeyboardInterrupt:
        done = min(len(blocks) * chunks * pace.chunk, total)
        raise Interrupted(done, total, unit, joined() if blocks else None) from None
    return joined()
