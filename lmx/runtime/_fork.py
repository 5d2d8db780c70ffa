"""Refuse to use JAX in a process that was forked after JAX had started: its threads did not come along."""

import contextlib
import os
import sys
from pathlib import Path

from .._errors import LmxError

_FORKED_WITHOUT_EXEC = 0x40  # Linux's PF_FORKNOEXEC


def _jax_has_started() -> bool:
    """Asking for its devices would start it. But once it has started, it refuses to change their count."""
    if (jax := sys.modules.get("jax")) is None:
        return False
    count = jax.config.jax_num_cpu_devices
    try:
        jax.config.update("jax_num_cpu_devices", abs(count) + 1)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def _forked_before_this_import() -> bool:
    """Whether the parent started JAX by itself. Linux shows that as a forked process with no thread of XLA's."""
    with contextlib.suppress(OSError, ValueError, IndexError):
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        if flags & _FORKED_WITHOUT_EXEC and _jax_has_started():
            return not any("XLA" in name.read_text() for name in Path("/proc/self/task").glob("*/comm"))
    return False


def _note_fork() -> None:
    global _threads_are_lost
    _threads_are_lost = _jax_has_started()


def refuse_after_fork() -> None:
    """Raise an error where JAX would hang."""
    if _threads_are_lost:
        raise LmxError(
            "This process was forked after JAX had started, and JAX would hang in it. Start workers by spawn: "
            "multiprocessing.get_context('spawn'), which ProcessPoolExecutor takes as mp_context=."
        )


_threads_are_lost = _forked_before_this_import()
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)
