"""Run a kernel over many items, in chunks of one fixed size, on the chosen devices."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._errors import LmxError, check_choice
from ._compile import precision, run_compiled
from ._devices import Devices, home_device, resolve_devices
from ._sizes import spare_doubles
from ._threads import cores

_AXIS = "items"
_CACHE_DOUBLES = 2**17  # a core's share of the CPU's caches
_BATCH_DOUBLES = 2**25


def lanes_for(doubles_per_item: float, device: Any) -> int:
    """Items in a chunk on one device: a CPU's cache, or a share of an accelerator's memory."""
    if device.platform == "cpu":
        budget, most = _CACHE_DOUBLES, 1024
        # Short lanes do not vectorise, so a few items may spill out of the cache.
        least = 16 if doubles_per_item <= 2**16 else 1
    else:
        budget, most, least = (device.memory_stats() or {}).get("bytes_limit", 2**32) / 8 / 16, 2**17, 1
    return int(np.clip(2 ** np.floor(np.log2(budget / doubles_per_item)), least, most))


@functools.lru_cache(maxsize=256)
def _sharded(kernel: Callable[..., Any], mesh: Mesh) -> Callable[..., Any]:
    whole, split = PartitionSpec(), PartitionSpec(_AXIS)
    spread = jax.shard_map(kernel, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    if not mesh.is_multi_process:
        return spread
    return lambda *arguments: jax.lax.with_sharding_constraint(spread(*arguments), NamedSharding(mesh, whole))


class Batched:
    """`kernel(shared, items)`, where `items` and the results run along their first axis.

    `shared` goes to the devices once and stays there. Every chunk has the same shape, so there is
    one compilation. `total`, where known, keeps a small job from being padded to a large chunk.
    """

    def __init__(
        self,
        kernel: Callable[[Any, Any], Any],
        shared: Any,
        doubles_per_item: float,
        devices: Devices = None,
        dtype: str = "float64",
        total: int | None = None,
    ) -> None:
        check_choice("dtype", dtype, ("float64", "float32"))
        chosen = resolve_devices(devices)
        local = next((device for device in chosen if device.process_index == jax.process_index()), None)
        if local is None:
            raise LmxError("devices holds none of this process's devices. Pass the same full list in every process.")
        self.lanes = lanes_for(doubles_per_item, local)
        if total is not None:
            self.lanes = min(self.lanes, -(-total // len(chosen)))
        self.chunk = self.lanes * len(chosen)
        self.work_per_chunk = self.lanes * doubles_per_item
        mesh = Mesh(np.array(chosen), (_AXIS,))
        self.workers = _workers(chosen)
        self._dtype, self._distributed = dtype, mesh.is_multi_process
        self._split = NamedSharding(mesh, PartitionSpec(_AXIS)) if len(chosen) > 1 else None
        self._kernel = _sharded(kernel, mesh) if self._split else kernel
        self._devices = chosen
        self._shared = self._place(shared, NamedSharding(mesh, PartitionSpec()) if self._split else local)

    def __call__(self, items: Any) -> Any:
        """The results for any number of items."""
        count = len(jax.tree.leaves(items)[0])
        if count == self.chunk:
            return jax.tree.map(np.array, self._run(items))
        results = []
        for start in range(0, count, self.chunk):
            # The last chunk is filled up with repeats, which are as well behaved as real items.
            index = np.arange(start, start + self.chunk)
            index = np.where(index < count, index, start + index % (count - start))
            results.append(self._run(jax.tree.map(lambda leaf, index=index: leaf[index], items)))
        return jax.tree.map(lambda *pieces: np.concatenate(pieces)[:count], *results)

    def _run(self, items: Any) -> Any:
        items = self._place(items, self._split) if self._split else jax.tree.map(self._cast, items)
        try:
            return run_compiled((self._kernel,), (self._shared, items), self._devices, quick=False)
        except (jax.errors.JaxRuntimeError, ValueError) as error:
            if not self._distributed:
                raise
            raise LmxError(f"The run across processes failed; one of them may be lost. {str(error)[:300]}") from error

    def _cast(self, leaf: Any) -> np.ndarray:
        array = np.asarray(leaf)
        return array.astype(self._dtype, copy=False) if array.dtype.kind == "f" else array

    def _place(self, arrays: Any, where: Any) -> Any:
        arrays = jax.tree.map(self._cast, arrays)
        with precision():
            if isinstance(where, NamedSharding):
                return jax.tree.map(lambda a: jax.make_array_from_callback(a.shape, where, a.__getitem__), arrays)
            return jax.device_put(arrays, where)


def across_devices(kernel: Callable[[Any, Any], Any], shared: Any, items: Any, devices: Devices = None) -> Any:
    """One call of `kernel(shared, items)`, with the items split evenly among the devices."""
    count = len(jax.tree.leaves(items)[0])
    return Batched(kernel, shared, 1, devices if count > 1 else [home_device()], total=count)(items)


def fold_pace(total: int, doubles_per_item: float, devices: Devices) -> tuple[int, int]:
    """The size of a batch of large items, such as folds, and the threads that run batches."""
    chosen = resolve_devices(devices)
    workers = _workers(chosen)
    room = spare_doubles()
    workers = int(np.clip(room / (doubles_per_item * len(chosen)), 1, workers))
    doubles_per_device = min(_BATCH_DOUBLES, room / (workers * len(chosen)))
    most = int(np.clip(doubles_per_device / doubles_per_item, 1, 128)) * len(chosen)
    batches = workers * -(-total // (most * workers))
    return -(-total // batches), workers


def _workers(devices: Sequence[Any]) -> int:
    # Processes must issue their collectives in one order, so they get one thread each.
    if len({device.process_index for device in devices}) > 1:
        return 1
    return max(cores() // len(devices), 1) if devices[0].platform == "cpu" else 2
