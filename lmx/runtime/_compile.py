"""Compile kernels and call them in double precision, leaving JAX's global settings alone."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from ._disk_cache import stored_program

# On the CPU, XLA's older loop emitters compile our small fusions twice as fast. Its kernel library
# is the faster for matrix products, but runs our reductions up to five times slower than plain loops.
_CPU_OPTIONS = (
    ("xla_cpu_use_fusion_emitters", False),
    ("xla_cpu_experimental_ynn_fusion_type", "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"),
)
_QUICK_OPTION = ("xla_backend_optimization_level", 0)


@contextlib.contextmanager
def precision() -> Iterator[None]:
    """The settings that kernels assume. They hold for the current thread only."""
    with jax.enable_x64(True), jax.default_matmul_precision("highest"), jax.numpy_rank_promotion("allow"):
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


@functools.lru_cache(maxsize=256)
def jitted(kernel: Callable[..., Any], static: tuple[int, ...] = (), quick: bool = False) -> Callable[..., Any]:
    """`jax.jit` with our compiler options. `quick` trades run time for compile time."""
    options = {}
    if jax.default_backend() == "cpu":
        options = {k: v for k, v in _accepted((*_CPU_OPTIONS, _QUICK_OPTION)).items() if quick or k != _QUICK_OPTION[0]}
    return jax.jit(kernel, static_argnums=static, compiler_options=options)


def call(kernel: Callable[..., Any], *arguments: Any, static: int = 0, quick: bool = False) -> Any:
    """Run a kernel, compiled, and return its results as NumPy arrays. The first `static` arguments are functions."""
    functions, arrays = [kernel, *arguments[:static]], arguments[static:]
    with precision():
        stored = stored_program(functools.partial(jitted, quick=True), functions, arrays) if quick else None
        results = stored(*arrays) if stored else jitted(kernel, tuple(range(static)), quick)(*arguments)
        return jax.tree.map(np.asarray, results)


def on_device(arrays: Any) -> Any:
    """Move arrays to the device once, ahead of many calls."""
    with precision():
        return jax.device_put(arrays)
