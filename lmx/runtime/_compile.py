"""Compile kernels and call them in double precision, leaving JAX's global settings alone."""

import contextlib
import functools
import os
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np

from .._errors import LmxError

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


def call(kernel: Callable[..., Any], *arguments: Any, static: tuple[int, ...] = (), quick: bool = False) -> Any:
    """Run a kernel, compiled, and return its results as NumPy arrays."""
    with precision():
        return jax.tree.map(np.asarray, jitted(kernel, static, quick)(*arguments))


def on_device(arrays: Any) -> Any:
    """Move arrays to the device once, ahead of many calls."""
    with precision():
        return jax.device_put(arrays)


def enable_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs on disk, so that the next process starts sooner. Returns the directory.

    This turns on JAX's compilation cache, which is global to the process. The directory defaults to
    `$LMX_CACHE_DIR`, else `lmx` under `$XDG_CACHE_HOME` or `~/.cache`. It holds code that will be run,
    so it must be writable by you alone.
    """
    from jax.experimental.compilation_cache import compilation_cache

    default = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "lmx"
    path = Path(os.path.expanduser(directory or os.environ.get("LMX_CACHE_DIR") or default))
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError as error:
        raise LmxError(f"The cache directory {path} cannot be made: {error.strerror}.") from None
    if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
        raise LmxError(f"Other users can write to the cache directory {path}. Choose a private one, or chmod it 700.")
    jax.config.update("jax_compilation_cache_dir", str(path))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    compilation_cache.reset_cache()
    return path
