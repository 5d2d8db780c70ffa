"""Compiled programs on disk. Nothing that goes wrong here may cost more than the time of compiling again."""

import contextlib
import functools
import hashlib
import os
import pickle
import platform
import re
import tempfile
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import jaxlib
import numpy as np

from .._errors import LmxError
from .interpreter._program import Interpreted

_OFF = ("0", "off", "false", "no")
_DEFAULT_MEGABYTES = 500
_MAKERS = ("runtime/_compile.py", "runtime/interpreter/*.py")
_TRACED = ("kernels/**/*.py", "models/families/*.py", "models/random/*.py", *_MAKERS)
TRACED_PACKAGES = ("lmx.kernels.", "lmx.models.families.", "lmx.models.random.")
_PREFIX = "lmx-"
_OPTIMISATION = re.compile("optimi[sz]ation|_effort|memory_fitting")
_DIGEST_BYTES = hashlib.sha256().digest_size
_PROCESSOR_FIELDS = ("model name", "flags", "Features", "CPU part")

_chosen: list[Path | None] = []  # what `enable_cache` or `disable_cache` last said; it overrides the environment


def enable_cache(directory: str | os.PathLike[str] | None = None) -> Path:
    """Keep compiled programs in a directory, so that the next process starts sooner.

    The cache is on by default. This call moves it, turns it back on, or says why it cannot be used.

    Parameters
    ----------
    directory : path, optional
        By default `$LMX_CACHE_DIR`, else `lmx` under `$XDG_CACHE_HOME` or `~/.cache`. It holds code that
        will be run, so it must be writable by you alone.

    Returns
    -------
    pathlib.Path
        The directory.
    """
    path = Path(os.path.expanduser(directory or _default_directory()))
    _prepare(path)
    _chosen[:] = [path.absolute()]
    return path


def disable_cache() -> None:
    """Neither read nor write compiled programs on disk in this process, as `LMX_CACHE=off` does."""
    _chosen[:] = [None]


@contextlib.contextmanager
def cache_disabled() -> Iterator[None]:
    """`disable_cache`, for a while."""
    before = list(_chosen)
    disable_cache()
    try:
        yield
    finally:
        _chosen[:] = before


def _default_directory() -> Path:
    usual = Path(os.environ.get("XDG_CACHE_HOME") or "~/.cache") / "lmx"
    return Path(os.path.expanduser(os.environ.get("LMX_CACHE_DIR") or usual))


def _prepare(path: Path) -> None:
    if str(path).startswith("~"):
        raise LmxError(f"The cache directory {path} cannot be made: there is no home directory.")
    try:
        path.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = path.stat()
    except OSError as error:
        raise LmxError(f"The cache directory {path} cannot be made: {error.strerror}.") from None
    if not _is_private(status):
        raise LmxError(f"Other users can write to the cache directory {path}. Choose a private one, or chmod it 700.")


def _is_private(status: os.stat_result) -> bool:
    return os.name != "posix" or (status.st_uid == os.getuid() and not status.st_mode & 0o022)


def _directory() -> Path | None:
    """Where the cache is; None if it is off, or cannot be had."""
    is_off = os.environ.get("LMX_CACHE", "").lower() in _OFF
    path = _chosen[0] if _chosen else None if is_off else _default_directory()
    try:
        if path is not None:
            _prepare(path)
    except LmxError:
        return None
    return path


@functools.cache
def _installation() -> str:
    """All that a compiled program depends on, but for its kernel's name, its arguments and its devices."""
    package = Path(__file__).parent.parent
    sources = sorted(path for pattern in _TRACED for path in package.glob(pattern))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()
    processor = {platform.machine(), platform.system()}
    try:
        with open("/proc/cpuinfo") as lines:
            processor.update(line for line in lines if line.startswith(_PROCESSOR_FIELDS))
    except OSError:
        processor.add(platform.node())  # with no list of its features, a processor is known by its host
    versions = jax.__version__, jaxlib.__version__, np.__version__, metadata.version("optax"), platform.python_version()
    return f"{code} {sorted(processor)} {versions} {os.environ.get('XLA_FLAGS')}"


def _compiler_settings() -> list[tuple[str, str]]:
    """Those of JAX's that say how hard to optimise."""
    return sorted((name, str(value)) for name, value in jax.config.values.items() if _OPTIMISATION.search(name))


def entry_for(description: str, devices: tuple[Any, ...]) -> Path | None:
    """The file for a program; None where there is no cache. Programs that span processes are not kept."""
    directory = _directory()
    if directory is None or any(device.process_index != jax.process_index() for device in devices):
        return None
    hardware = [(d.platform, d.client.platform_version, d.device_kind, d.id) for d in devices]
    try:
        key = f"{_installation()} {hardware} {_compiler_settings()} {description}"
        return directory / (_PREFIX + hashlib.sha256(key.encode()).hexdigest())
    except OSError:
        return None


def load(entry: Path, devices: tuple[Any, ...]) -> jax.stages.Compiled | Interpreted | None:
    """The program in an entry; None if that is absent, damaged, another's, or not this program's."""
    try:
        with entry.open("rb") as file:
            digest, contents = file.read(_DIGEST_BYTES), file.read()
            if not _is_private(os.fstat(file.fileno())) or digest != _digest(entry, contents):
                return None
        program, calls_libraries = pickle.loads(contents)
        if calls_libraries:
            _register_libraries(devices[0])
        if not isinstance(program, Interpreted):
            program = _serialiser().deserialize_and_load(*program, backend=devices[0].client, execution_devices=devices)
    except Exception:  # whatever the cause, compiling again mends it
        return None
    with contextlib.suppress(OSError):
        os.utime(entry)
    return program


def _serialiser() -> Any:
    from jax.experimental import serialize_executable

    return serialize_executable


@functools.cache
def _register_libraries(device: Any) -> None:
    """LAPACK's routines are registered by lowering a call to one, which a stored program skips."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2))


def store(entry: Path, program: jax.stages.Compiled | Interpreted, calls_libraries: bool) -> None:
    """Write an entry whole or not at all, then keep the cache within its size."""
    with contextlib.suppress(Exception):  # a full or read-only disk, or a backend that cannot serialise
        plain = program if isinstance(program, Interpreted) else _serialiser().serialize(program)
        contents = pickle.dumps((plain, calls_libraries))
        handle, draft = tempfile.mkstemp(dir=entry.parent, prefix=_PREFIX)
        try:
            with open(handle, "wb") as file:
                file.write(_digest(entry, contents) + contents)
            os.replace(draft, entry)
        finally:
            Path(draft).unlink(missing_ok=True)
        _trim(entry.parent)


def _digest(entry: Path, contents: bytes) -> bytes:
    return hashlib.sha256(entry.name.encode() + contents).digest()


def _trim(directory: Path) -> None:
    """Delete the entries that were used longest ago."""
    try:
        capacity = float(os.environ.get("LMX_CACHE_MB", _DEFAULT_MEGABYTES)) * 1e6
    except ValueError:
        capacity = _DEFAULT_MEGABYTES * 1e6
    entries = []
    for path in directory.glob(_PREFIX + "?" * 2 * _DIGEST_BYTES):
        with contextlib.suppress(OSError):  # another process may be trimming too
            entries.append((path.stat(), path))
    for status, path in sorted(entries, key=lambda entry: -entry[0].st_mtime):
        capacity -= status.st_size
        if capacity < 0:
            path.unlink(missing_ok=True)
