"""Compiled programs on disk."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import tempfile
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .._errors import LmxError

_directory: list[Path] = []
_programs: dict[str, Callable[..., Any]] = {}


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
    _directory[:] = [path]
    return path


@functools.cache
def _installation() -> str:
    """All that a compiled program depends on, but for its arguments."""
    sources = b"".join(path.read_bytes() for path in sorted((Path(__file__).parent.parent / "kernels").glob("*.py")))
    processor = platform.machine()
    with contextlib.suppress(OSError), open("/proc/cpuinfo") as lines:
        processor += next((line for line in lines if line.startswith(("flags", "Features"))), "")
    versions = jax.__version__, jaxlib.__version__, platform.python_version(), os.environ.get("XLA_FLAGS")
    return f"{hashlib.sha256(sources).hexdigest()} {processor} {versions}"


def stored_program(
    lower: Callable[[Any], Any], functions: Sequence[Any], arguments: Sequence[Any]
) -> Callable[..., Any] | None:
    """The executable of `functions[0](*functions[1:], *arguments)`, from the cache; None where there is none.

    JAX's own cache is keyed by the traced program, and tracing is most of a small model's first fit.
    """
    ours = all(getattr(function, "__module__", "").startswith("lmx.kernels") for function in functions)
    if not _directory or not ours or jax.default_backend() != "cpu" or jax.device_count() > 1:
        return None
    from jax.experimental import serialize_executable

    leaves, structure = jax.tree.flatten(arguments)
    signature = [function.__qualname__ for function in functions], structure, [(np.shape(a), a.dtype) for a in leaves]
    key = hashlib.sha256(f"{_installation()} {signature}".encode()).hexdigest()
    if key not in _programs:
        path = _directory[0] / f"lmx-{key}"
        try:
            program = serialize_executable.deserialize_and_load(*pickle.loads(path.read_bytes()))
            jax.block_until_ready(program(*arguments))
        except Exception:  # absent or damaged: either way, compile it again
            named: Any = functools.partial(functions[0], *functions[1:])
            # An executable that came out of JAX's cache cannot be stored again, so this one has a name of its own.
            named.__name__ = f"lmx_{key}"
            lowered = lower(named)
            program = lowered.compile()
            # LAPACK's routines are only registered by lowering, so a program that calls them cannot skip it.
            if "custom_call" not in lowered.as_text():
                _write(path, pickle.dumps(serialize_executable.serialize(program)))
        _programs[key] = program
    return _programs[key]


def _write(path: Path, contents: bytes) -> None:
    with contextlib.suppress(OSError):
        with tempfile.NamedTemporaryFile(dir=path.parent, delete=False) as file:
            file.write(contents)
        os.replace(file.name, path)
