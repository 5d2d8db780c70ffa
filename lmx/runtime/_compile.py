"""Compile kernels and call them in double precision, leaving JAX's global settings alone.

Every program of lmx's is made here. A *quick* one compiles in a third of the time of a tuned one, and runs up to
eight times slower. Where its caller allows, a CPU compiles nothing, and `interpreter` runs the trace.
The size of the job alone chooses, so a call always gives the same digits.
"""

import contextlib
import dataclasses
import functools
import re
import secrets
import threading
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._collector import collector_paused
from ..kernels.algebra._settings import kernel_settings
from . import _disk_cache
from ._devices import home_device
from ._fork import refuse_after_fork
from ._recent import RecentPrograms
from ._threads import Background, cores
from .interpreter._program import Interpreted, interpret

Kernel = Callable[..., Any]
ITEMS = "items"  # the axis along which devices share a batch
_MOST_PARTS = 32  # into which XLA splits a program's code; its own default

# On the CPU, XLA's older loop emitters compile our small fusions twice as fast. Its kernel library
# is the faster for matrix products, but runs our reductions up to five times slower than plain loops.
_CPU_OPTIONS = {
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT",
    # This pass would drop the barriers of `read_part` and `computed_once` before fusing, which they are there to stop.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    # This level vectorises already. The higher ones take up to half as long again, and run no faster.
    "xla_backend_optimization_level": 1,
    # Where the processor has such vectors, a generalised replicate takes 10 to 20% less.
    "xla_cpu_prefer_vector_width": 512,
    # Each further part of the code costs a few milliseconds, and gains only if it has a core.
    "xla_cpu_parallel_codegen_split_count": min(cores(), _MOST_PARTS),
}
# Without optimisation, splitting the code among threads costs more than it saves.
_QUICK_OPTIONS = {"xla_backend_optimization_level": 0, "xla_cpu_parallel_codegen_split_count": 1}
# A LAPACK call whose first operand is a stack of more than one matrix.
_BATCHED_LAPACK = re.compile(r"@lapack_\w+\(.* : \(tensor<(?:1x)*(?!1x)\d+x(?:\d+x){2,}")

_unknown_options: set[str] = set()
_under_way: set[object] = set()


@contextlib.contextmanager
def precision() -> Iterator[None]:
    """Doubles, and the other settings that kernels assume. They hold for the current thread only."""
    refuse_after_fork()
    with calling_settings(), kernel_settings():
        yield


@contextlib.contextmanager
def calling_settings() -> Iterator[None]:
    """Doubles, and none of the switches that a user sets to debug their own JAX code."""
    with (
        jax.enable_x64(True),
        jax.disable_jit(False),
        jax.transfer_guard("allow"),
        jax.debug_nans(False),
        jax.debug_infs(False),
    ):
        yield


def is_compiling() -> bool:
    """Whether any thread is making a program."""
    return bool(_under_way)


class BatchedLapack(AssertionError):
    """A program could hang XLA's threads, as `kernels/algebra/_lapack.py` explains."""


class Program:
    """`functions[0](*functions[1:], *arrays)` for arrays of one structure and shape, made on first use.

    On several devices the arrays are `(shared, items)`, and the items are split among them.
    Without a `signature` it is never stored. One that `may_interpret` is compiled if it cannot be interpreted.
    """

    def __init__(
        self,
        functions: tuple[Kernel, ...],
        devices: tuple[Any, ...],
        quick: bool,
        signature: Any,
        may_interpret: bool = False,
    ) -> None:
        self._functions, self._devices, self._quick, self._signature = functions, devices, quick, signature
        self._may_interpret = may_interpret and devices[0].platform == "cpu"
        self._lock = threading.Lock()
        self._executable: Any = None

    def executable(self, arguments: tuple[Any, ...], meanwhile: Callable[[], Any] | None = None) -> Any:
        """Threads that need it at the same moment wait for one compilation.

        XLA leaves Python free, so if it has to compile, another thread begins the work given as `meanwhile`.
        """
        refuse_after_fork()
        with self._lock:
            if self._executable is None:
                device = self._devices[0] if len(self._devices) == 1 else None
                _under_way.add(self)
                try:
                    with precision(), jax.default_device(device):
                        self._executable = self._load_or_make(arguments, meanwhile)
                finally:
                    _under_way.discard(self)
            return self._executable

    def __call__(self, *arguments: Any) -> Any:
        """The results, as NumPy arrays."""
        executable = self.executable(arguments)
        if isinstance(executable, Interpreted):
            return executable(*arguments)
        with calling_settings():
            return jax.tree.map(np.asarray, executable(*arguments))

    def along(self, directions: Sequence[np.ndarray], x: np.ndarray, *data: Any) -> tuple[Any, list[Any]]:
        """For a `jax.jvp` that takes `(x, direction, *data)`: its results at `x`, and their change along each."""
        arguments = x, np.zeros_like(x), *data
        if isinstance(executable := self.executable(arguments), Interpreted):
            return executable.along(directions, *arguments)
        if not len(directions):
            return self(*arguments)[0], []
        pairs = [self(x, direction, *data) for direction in directions]
        return pairs[0][0], [change for _, change in pairs]

    def _load_or_make(self, arguments: tuple[Any, ...], meanwhile: Callable[[], Any] | None) -> Any:
        entry = self._cache_entry()
        if entry is not None and (stored := _disk_cache.load(entry, self._devices)) is not None:
            return stored
        # What comes out of JAX's own cache cannot be stored again, so a new name keeps this from being there.
        has_jax_cache = jax.config.jax_compilation_cache_dir  # type: ignore[attr-defined]
        traced = self._trace(arguments, suffix=secrets.token_hex(8) if has_jax_cache and entry is not None else "")
        made = interpret(traced) if self._may_interpret else None
        calls_libraries = False
        if made is None:
            made, calls_libraries = self._compile(traced, meanwhile)
        if entry is not None:
            _disk_cache.store(entry, made, calls_libraries)
        return made

    def _cache_entry(self) -> Path | None:
        """Tracing is half of the wait, so lmx's own kernels are known by name. Nothing safely names any other code."""
        names = [_name(function) for function in self._functions]
        if self._signature is None or None in names or _is_foreign(self._signature):
            return None
        return _disk_cache.entry_for(f"{names} {self._signature} {self._quick} {self._may_interpret}", self._devices)

    def _trace(self, arguments: tuple[Any, ...], suffix: str = "") -> jax.stages.Traced:
        kernel = functools.partial(self._functions[0], *self._functions[1:])
        whole: Any = _sharded(kernel, self._devices) if len(self._devices) > 1 else kernel
        whole.__name__ = getattr(self._functions[0], "__name__", "kernel") + suffix
        with collector_paused():
            return jax.jit(whole).trace(*arguments)

    def _compile(self, traced: jax.stages.Traced, meanwhile: Callable[[], Any] | None) -> tuple[Any, bool]:
        """XLA's executable, and whether it calls a library such as LAPACK."""
        with collector_paused():
            lowered = traced.lower()
        text = lowered.as_text()
        if _BATCHED_LAPACK.search(text):
            raise BatchedLapack(
                f"{self._functions} calls batched LAPACK, which can hang. Use kernels/algebra/_lapack.py."
            )
        if meanwhile is not None:
            Background().run(meanwhile)
        options = _CPU_OPTIONS | (_QUICK_OPTIONS if self._quick else {}) if self._devices[0].platform == "cpu" else {}
        return _compile_with(lowered, options), "_ffi" in text


def _compile_with(lowered: jax.stages.Lowered, options: dict[str, Any]) -> jax.stages.Compiled:
    """With those of the options that this version of XLA knows."""
    while True:
        known = {name: value for name, value in options.items() if name not in _unknown_options}
        try:
            return lowered.compile(known)
        except jax.errors.JaxRuntimeError as error:
            refused = [name for name in known if name in str(error)]
            if not refused:
                raise
            _unknown_options.update(refused)


def _name(function: Any) -> str | None:
    """What tells one of lmx's kernels, or a value that it takes, from all others; None for any other function."""
    if _is_foreign(function):
        return None
    if dataclasses.is_dataclass(function):
        return f"{type(function).__qualname__}{[_name(value) for value in _fields(function)]}"
    return f"{function.__module__}.{function.__qualname__}" if callable(function) else repr(function)


def _fields(value: Any) -> list[Any]:
    return [getattr(value, each.name) for each in dataclasses.fields(value) if each.compare]


def _is_foreign(value: Any) -> bool:
    """Whether a value holds code that the disk cache's digest of the source does not cover."""
    if isinstance(value, tuple | list):
        return any(map(_is_foreign, value))
    if isinstance(value, jax.tree_util.PyTreeDef):
        return _is_foreign([*(value.node_data() or ())[1:], *value.children()])
    if not callable(value) and not dataclasses.is_dataclass(value):
        return False
    if not (getattr(value, "__module__", None) or "").startswith(_disk_cache.TRACED_PACKAGES):
        return True
    if dataclasses.is_dataclass(value):
        return _is_foreign(_fields(value))
    return "<" in value.__qualname__


def _sharded(kernel: Kernel, devices: tuple[Any, ...]) -> Kernel:
    mesh, whole, split = Mesh(np.array(devices), (ITEMS,)), PartitionSpec(), PartitionSpec(ITEMS)
    sharded = jax.shard_map(kernel, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False)
    if not mesh.is_multi_process:
        return sharded
    return lambda *arguments: jax.lax.with_sharding_constraint(sharded(*arguments), NamedSharding(mesh, whole))


_programs_lock = threading.Lock()
_programs = RecentPrograms()


def program_for(
    functions: tuple[Kernel, ...],
    arguments: tuple[Any, ...],
    devices: tuple[Any, ...],
    quick: bool,
    may_interpret: bool = False,
) -> Program:
    """The one program for these functions and for arguments like these."""
    leaves, structure = jax.tree.flatten(arguments)
    signature = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
    with _programs_lock:
        return _programs.get((functions, devices, quick, signature, may_interpret), Program)


def call(kernel: Kernel, *arguments: Any, static: int = 0, quick: bool = False) -> Any:
    """Run a kernel, and return its results as NumPy arrays. The first `static` arguments are functions."""
    functions, arrays = (kernel, *arguments[:static]), arguments[static:]
    # Interpreting makes the first call of a quick program about three times as fast.
    return program_for(functions, arrays, (home_device(),), quick, may_interpret=quick)(*arrays)


def users_program(function: Kernel, *arguments: Any) -> Program:
    """A user's function, compiled now. It may hold their data, so it is kept neither in memory nor on disk."""
    program = Program((function,), (home_device(),), quick=False, signature=None)
    program.executable(arguments)
    return program


def on_device(arrays: Any) -> Any:
    """Move arrays to the device once, ahead of many calls."""
    with precision():
        return jax.device_put(arrays, home_device())
