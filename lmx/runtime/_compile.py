"""Compile kernels and call them in double precision, leaving JAX's global settings alone."""

import contextlib
import functools
import re
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ..kernels._settings import kernel_settings
from ._devices import home_device
from ._disk_cache import stored_program
from ._fork import refuse_after_fork

# On the CPU, XLA's older loop emitters compile our small fusions twice as fast. Its kernel library
# is the faster for matrix products, but runs our reductions up to five times slower than plain loops.
_CPU_OPTIONS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
)
_QUICK_OPTION = ("xla_backend_optimization_level", 0)
# A LAPACK call whose first operand has more than two axes, the first of them longer than one.
_BATCHED_LAPACK = re.compile(r"@lapack_\w+\(.* : \(tensor<(?:1x)*(?!1x)\d+x(?:\d+x){2,}")


@contextlib.contextmanager
def precision() -> Iterator[None]:
    """Doubles, and the other settings that kernels assume. They hold for the current thread only."""
    refuse_after_fork()
    with jax.enable_x64(True), kernel_settings():
        yield


@functools.cache
def _accepted(options: tuple[tuple[str, Any], ...]) -> dict[str, Any]:
    """Those of the options that this version of XLA knows."""
    try:
        jax.jit(lambda: (), compiler_options=dict(options)).lower().compile()
    except jax.errors.JaxRuntimeError:
        singly = [_accepted((option,)) for option in options] if len(options) > 1 else []
        return {name: value for accepted in singly for name, value in accepted.items()}
    return dict(options)


def has_batched_lapack(lowered: jax.stages.Lowered) -> bool:
    """Whether a program could hang XLA's threads, as `kernels/_lapack.py` explains."""
    return _BATCHED_LAPACK.search(lowered.as_text()) is not None


def _lower(kernel: Callable[..., Any], arguments: tuple[Any, ...], platform: str, quick: bool) -> jax.stages.Lowered:
    options = {}
    if platform == "cpu":
        options = {k: v for k, v in _accepted((*_CPU_OPTIONS, _QUICK_OPTION)).items() if quick or k != _QUICK_OPTION[0]}
    lowered = jax.jit(kernel, compiler_options=options).lower(*arguments)
    if has_batched_lapack(lowered):
        raise AssertionError(f"{kernel} calls batched LAPACK, which can hang. Use kernels/_lapack.py.")
    return lowered


class _Slot:
    """One program. Threads that need it at the same moment wait for one compilation."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.program: Any = None


_slots_lock = threading.Lock()


@functools.lru_cache(maxsize=512)
def _slot(*key: Any) -> _Slot:
    return _Slot()


def run_compiled(
    functions: tuple[Callable[..., Any], ...], arguments: tuple[Any, ...], devices: tuple[Any, ...], quick: bool
) -> Any:
    """`functions[0](*functions[1:], *arguments)` as NumPy arrays. Every program of lmx's is compiled here."""
    leaves, structure = jax.tree.flatten(arguments)
    with _slots_lock:
        slot = _slot(functions, structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves), devices, quick)
    with precision(), jax.default_device(devices[0] if len(devices) == 1 else None):
        with slot.lock:
            if slot.program is None:
                lower = functools.partial(_lower, arguments=arguments, platform=devices[0].platform, quick=quick)
                stored = stored_program(lower, functions, arguments) if quick else None
                slot.program = stored or lower(functools.partial(*functions)).compile()
        return jax.tree.map(np.asarray, slot.program(*arguments))


def call(kernel: Callable[..., Any], *arguments: Any, static: int = 0, quick: bool = False) -> Any:
    """Run a kernel, compiled, and return its results as NumPy arrays.

    The first `static` arguments are functions. `quick` trades run time for compile time.
    """
    return run_compiled((kernel, *arguments[:static]), arguments[static:], (home_device(),), quick)


def on_device(arrays: Any) -> Any:
    """Move arrays to the device once, ahead of many calls."""
    with precision():
        return jax.device_put(arrays, home_device())
