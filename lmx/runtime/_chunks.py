"""How many items one call of a program takes, and how many threads make such calls."""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from ._compile import calling_settings
from ._memory import spare_doubles
from ._sizes import bucket
from ._threads import cores

_CACHE_DOUBLES = 2**17  # a core's share of the CPU's caches
_LINE_DOUBLES = 8
_MOST_CPU_LANES = 1024
_MOST_QUICK_LANES = 128  # a quick program does not vectorise, and a small job should not be padded far
_VECTOR_LANES = 16  # fewer do not vectorise, so that many may spill out of the cache
_LARGEST_VECTORISED = 2**16

_ASSUMED_BYTES = 2**32
_CHUNKS_SHARE = 0.4  # of an accelerator's memory, for each of the two chunks in flight
_COPIES = 6  # of each double that an item touches: a first guess, which the compiled program corrects
_MOST_ACCELERATOR_LANES = 2**17
_LANES_TO_FILL = 2**10  # fewer leave an accelerator idle
CHUNKS_TO_REPACK = 8

_BATCH_DOUBLES = 2**25
_MOST_LARGE_ITEMS = 128


def spans_processes(devices: Sequence[Any]) -> bool:
    """Whether the devices belong to more than one process."""
    return len({device.process_index for device in devices}) > 1


def agreed(value: float, devices: Sequence[Any]) -> float:
    """The least of the processes' values. Hosts differ, and all must run programs of one shape."""
    if not spans_processes(devices):
        return value
    mesh = jax.sharding.Mesh(np.array(devices), ("devices",))
    split, whole = (jax.NamedSharding(mesh, jax.P(*axes)) for axes in (["devices"], []))
    with calling_settings():
        values = jax.make_array_from_callback((len(devices),), split, lambda _: np.full(1, value, np.float32))
        return float(_least(whole)(values))


@functools.cache
def _least(sharding: Any) -> Any:
    return jax.jit(lambda values: values.min(), out_shardings=sharding)


def chunk_bytes(devices: Sequence[Any]) -> float:
    """The memory that one chunk may take on each accelerator: a share of the smallest one's."""
    local = [device for device in devices if device.process_index == jax.process_index()]
    least = min((device.memory_stats() or {}).get("bytes_limit", _ASSUMED_BYTES) for device in local)
    return _CHUNKS_SHARE * agreed(least, devices)


def _power_of_two_below(value: float) -> int:
    return 2 ** max(int(np.log2(max(value, 1))), 0)


def chunk_at(items: Any, start: int, size: int) -> Any:
    """One chunk. The last is filled up with repeats, which are as well behaved as real items."""
    left = len(jax.tree.leaves(items)[0]) - start
    index = slice(start, start + size) if left >= size else start + np.arange(size) % left
    return jax.tree.map(lambda leaf: leaf[index], items)


def cpu_lanes(doubles_per_item: float, most: int = _MOST_CPU_LANES) -> int:
    """The items in a chunk that stays within a core's caches."""
    least = _VECTOR_LANES if doubles_per_item <= _LARGEST_VECTORISED else 1
    lanes = min(max(_power_of_two_below(_CACHE_DOUBLES / doubles_per_item), least), most)
    # Rows that lie a large power of two apart would all compete for the same few lines of the cache.
    return lanes + _LINE_DOUBLES if lanes > _MOST_QUICK_LANES else lanes


def plan_lanes(doubles_per_item: float, devices: Sequence[Any], total: int, quick: bool) -> int:
    """The items in a chunk on one device. It takes few values, so that jobs share programs."""
    if devices[0].platform == "cpu":
        return cpu_lanes(doubles_per_item, _MOST_QUICK_LANES if quick else _MOST_CPU_LANES)
    fitting = _power_of_two_below(chunk_bytes(devices) / (8 * _COPIES * doubles_per_item))
    each = bucket(-(-total // len(devices)))
    # A large job is cut into several chunks, so that their stragglers can be packed together.
    wanted = max(each // CHUNKS_TO_REPACK, min(each, _LANES_TO_FILL))
    return min(fitting, wanted, _MOST_ACCELERATOR_LANES)


def lanes_that_fit(lanes: int, analysis: Any, devices: Sequence[Any]) -> int:
    """`lanes`, or fewer if the `memory_analysis` of the program for that many shows it too large."""
    if analysis is None:
        return int(agreed(lanes, devices))
    needed = analysis.temp_size_in_bytes + analysis.output_size_in_bytes + analysis.argument_size_in_bytes
    return int(agreed(min(lanes, _power_of_two_below(lanes * chunk_bytes(devices) / max(needed, 1))), devices))


def workers_for(devices: Sequence[Any]) -> int:
    """The threads that run chunks. Processes must issue their collectives in one order, so they get one each."""
    if spans_processes(devices):
        return 1
    return max(cores() // len(devices), 1) if devices[0].platform == "cpu" else 2


def plan_large_items(
    total: int, doubles_per_item: float, devices: Sequence[Any], threaded: bool = True
) -> tuple[int, int]:
    """For items that the host prepares, such as folds: the size of a batch, and the threads that run batches."""
    capacity = agreed(spare_doubles(), devices)
    workers = int(np.clip(capacity / (doubles_per_item * len(devices)), 1, workers_for(devices) if threaded else 1))
    doubles_per_device = min(_BATCH_DOUBLES, capacity / (workers * len(devices)))
    most = int(np.clip(doubles_per_device / doubles_per_item, 1, _MOST_LARGE_ITEMS)) * len(devices)
    batches = workers * -(-total // (most * workers))
    return -(-total // batches), workers
