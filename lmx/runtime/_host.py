"""Run a kernel over a small job's items on NumPy, where compiling it would take longer."""

import threading
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from ._batches import Batched, Options
from ._chunks import chunk_at, cpu_lanes
from ._compile import Kernel
from ._jobs import Job

_COPIES = 4  # of an item's numbers, that NumPy holds at once
# Two threads of short NumPy calls would fight for the interpreter. The other one can run a compiled program.
_one_at_a_time = threading.Lock()


@dataclass(frozen=True, eq=False)
class HostBatched:
    """`kernel(shared, items)`, as `Batched` gives it. An item has about `numbers` random or given numbers.

    Chunks have one size, so that an item's last digits do not depend on how many others there are.
    """

    kernel: Kernel
    shared: Any
    numbers: float

    @property
    def chunk(self) -> int:
        """The items in one call."""
        return cpu_lanes(_COPIES * self.numbers)

    @np.errstate(all="ignore")
    def __call__(self, items: np.ndarray) -> Any:
        """The results for any number of items."""
        starts = range(0, len(items), self.chunk)
        with _one_at_a_time:
            results = [self.kernel(self.shared, chunk_at(items, start, self.chunk)) for start in starts]
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[: len(items)], *results)


def on_host_or_device(kernel: Kernel, shared: Any, numbers: float, options: Options, passes: float) -> Job:
    """A job of a kernel that runs on either. It touches each of an item's `numbers` about `passes` times."""
    if options.draws_on_host(numbers):
        on_host = HostBatched(kernel, shared, numbers)
        return Job(on_host, None, on_host.chunk)
    batched = Batched(kernel, shared, numbers, options, passes)
    return Job(batched, batched)
