"""Run a kernel over many items, in chunks of one fixed size, on the chosen devices."""

import copy
import re
import threading
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._errors import LmxError, check_choice
from ._chunks import chunk_at, lanes_that_fit, plan_lanes, spans_processes, workers_for
from ._compile import ITEMS, Kernel, Program, calling_settings, program_for
from ._devices import Devices, resolve_devices

if TYPE_CHECKING:
    from ..storage._checkpoint import Journal

# Work is counted in doubles touched. A tuned program takes about 6 ns for each, and a quick one 50.
_QUICK_WORK = 2e6
_WORK_OF_A_COMPILE = 5e7
_HOST_WORK = 5e7
_WORK_OF_A_DRAW = 30  # on NumPy, with the few sums that a random number then enters
# As XLA says it, and as CUDA's own libraries do.
_OUT_OF_MEMORY = re.compile(r"(?i)RESOURCE_EXHAUSTED|out.of.memory|alloc(ation)?[ _]fail|failed to allocate")
_LIGHT_DOUBLES = 2**13
_MANY_ITEMS = 10_000  # jobs this long tend to be sweeps, which run one program many times


@dataclass(frozen=True)
class Options:
    """How to run a job of `count` items."""

    progress: bool | None = None
    devices: Devices = "local"
    dtype: str = "float64"
    count: int = 1
    journal: "Journal | None" = None  # where the results of a batch's own jobs are kept as they finish

    def of(self, count: int) -> "Options":
        """The same for a job of another size."""
        return replace(self, count=int(count))

    def as_sweep(self) -> "Options":
        """The same for a job that runs many times, and so deserves a tuned program however short it is."""
        return self.of(max(self.count, _MANY_ITEMS))

    @property
    def has_accelerator(self) -> bool:
        """Whether the job's devices are other than CPUs."""
        return resolve_devices(self.devices)[0].platform != "cpu"

    def is_small(self, work_per_item: float) -> bool:
        """Whether the job takes less time than a compilation, so that padding it to a common size pays."""
        return self.count < _MANY_ITEMS and self.count * work_per_item < _WORK_OF_A_COMPILE

    def is_quick(self, work_per_item: float) -> bool:
        """Whether the job is so small that even an unoptimised program does it at once."""
        return self.count * work_per_item < _QUICK_WORK

    def suits_host(self, work_per_item: float) -> bool:
        """Whether NumPy would finish before a compiler did, and no device is waiting for the work."""
        if self.dtype != "float64" or self.count * work_per_item >= _HOST_WORK:
            return False
        return self.devices in (None, "local") or not self.has_accelerator

    def draws_on_host(self, numbers_per_item: float) -> bool:
        """Whether the job is no sweep, and NumPy would draw its random numbers before a compiler had finished."""
        is_short = self.count < _MANY_ITEMS and self.suits_host(_WORK_OF_A_DRAW * numbers_per_item)
        return is_short and not self.has_accelerator


class _Chunking:
    """The lanes of a chunk on one device, and their program. A lack of memory makes them fewer."""

    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        self.program: Program | None = None
        self.lock = threading.Lock()


class Batched:
    """`kernel(shared, items)`, where `items` and the results run along their first axis.

    `shared` goes to the devices once and stays there. Every chunk has the same shape, so there is one
    compilation. An item touches `work` doubles, about `passes` times. `kernel` may be a tuple: a
    function, and the functions that it takes first. A caller who knows better gives `lanes`, as a limit.
    A kernel that `searches` loops many times, and is always compiled.
    """

    def __init__(
        self,
        kernel: Kernel | tuple[Kernel, ...],
        shared: Any,
        work: float,
        options: Options,
        passes: float = 1,
        lanes: int | None = None,
        searches: bool = False,
    ) -> None:
        check_choice("dtype", options.dtype, ("float64", "float32"))
        self.devices = resolve_devices(options.devices)
        if all(device.process_index != jax.process_index() for device in self.devices):
            raise LmxError("devices holds none of this process's devices. Pass the same full list in every process.")
        self.work, self.workers = work, workers_for(self.devices)
        self.on_accelerator = self.devices[0].platform != "cpu"
        self._functions = kernel if isinstance(kernel, tuple) else (kernel,)
        self._dtype, self._quick = options.dtype, options.is_quick(work * passes)
        # Interpreting makes a first call about three times as fast. A search would then take twice as long each time.
        self._may_interpret = self._quick and not searches
        if lanes is None or self.on_accelerator:
            planned = plan_lanes(work, self.devices, options.count, self._quick)
            lanes = planned if lanes is None else min(planned, lanes)
        self._chunking = _Chunking(lanes)
        self._is_small = options.is_small(work * passes)
        self.shared = self._share(shared)

    @property
    def chunk(self) -> int:
        """The items in one call, over all devices."""
        return self._chunking.lanes * len(self.devices)

    def sharing(self, shared: Any) -> "Batched":
        """The same program with other shared arrays. Those taken from `self.shared` are not moved again."""
        other = copy.copy(self)
        other.shared = self._share(shared)
        return other

    def __call__(self, items: Any) -> Any:
        """The results for any number of items."""
        count, results = len(jax.tree.leaves(items)[0]), []
        items, start = jax.tree.map(self._cast, items), 0
        while start < count:
            program, size = self._ready(items)
            try:
                results.append(program(self.shared, self._cut(items, start, size)))
                start += size
            except (jax.errors.JaxRuntimeError, ValueError) as error:
                self._recover(error, size)
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *results)

    def _cut(self, items: Any, start: int, size: int) -> Any:
        chunk = chunk_at(items, start, size)
        return self._place(chunk, PartitionSpec(ITEMS)) if len(self.devices) > 1 else chunk

    def _ready(self, items: Any) -> tuple[Program, int]:
        """The program and the size of its chunk. On an accelerator, the compiled program's own needs decide."""
        chunking = self._chunking
        with chunking.lock:
            while chunking.program is None:
                arguments = self.shared, self._cut(items, 0, self.chunk)
                program = program_for(self._functions, arguments, self.devices, self._quick, self._may_interpret)
                lanes = chunking.lanes
                if self.on_accelerator:
                    lanes = self._fitting_lanes(program, arguments)
                chunking.program = program if lanes == chunking.lanes else None
                chunking.lanes = lanes
            return chunking.program, self.chunk

    def _fitting_lanes(self, program: Program, arguments: tuple[Any, Any]) -> int:
        lanes = self._chunking.lanes
        try:
            return lanes_that_fit(lanes, program.executable(arguments).memory_analysis(), self.devices)
        except jax.errors.JaxRuntimeError as error:
            if not _is_out_of_memory(error) or lanes == 1 or spans_processes(self.devices):
                raise
            return lanes // 2

    def _recover(self, error: Exception, size: int) -> None:
        """Halve the chunk if memory ran out, or raise."""
        if spans_processes(self.devices):
            raise LmxError(f"The run across processes failed; one of them may be lost. {str(error)[:300]}") from error
        if not _is_out_of_memory(error):
            raise error
        if size == len(self.devices):
            raise LmxError("The device has too little memory for even one item. Free some, or use the CPU.") from error
        with self._chunking.lock:
            if self.chunk == size:  # or another thread has halved it already
                self._chunking.lanes //= 2
                self._chunking.program = None

    def _cast(self, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array):
            return leaf
        array = np.asarray(leaf)
        return array.astype(self._dtype, copy=False) if array.dtype.kind == "f" else array

    def _share(self, arrays: Any) -> Any:
        """In a small job on one CPU, small arrays travel with each call in less time than it takes to place them."""
        is_light = sum(map(np.size, jax.tree.leaves(arrays))) < _LIGHT_DOUBLES
        if self._is_small and is_light and len(self.devices) == 1 and not self.on_accelerator:
            return jax.tree.map(self._cast, arrays)
        return self._place(arrays, PartitionSpec())

    def _place(self, arrays: Any, spec: PartitionSpec) -> Any:
        arrays = jax.tree.map(self._cast, arrays)
        with calling_settings():
            if len(self.devices) == 1:
                return jax.device_put(arrays, self.devices[0])
            sharding = NamedSharding(Mesh(np.array(self.devices), (ITEMS,)), spec)

            def sharded(array: Any) -> jax.Array:
                if isinstance(array, jax.Array):
                    return array
                return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

            return jax.tree.map(sharded, arrays)


def _is_out_of_memory(error: Exception) -> bool:
    return _OUT_OF_MEMORY.search(str(error)) is not None
