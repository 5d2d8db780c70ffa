"""A checkpoint: a file that says which batch it belongs to, followed by that batch's results as they are finished.

It is a row of frames, each a length and an archive. Frames are only ever added, so a kill can tear the last one alone.
"""

import contextlib
import functools
import io
import itertools
import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from .._errors import LmxError
from ..runtime._threads import Background
from ._archive import DamagedFile, read_archive, reporting_damage, write_archive
from ._values import Record
from ._whole import whole_file

SIGNATURE = b"lmx checkpoint\n"
_LENGTH_BYTES = 8
_SECONDS_BETWEEN_FRAMES = 0.2  # even a small frame takes about a millisecond
_SAME_ESTIMATES = 1e-5  # another processor may give other last digits
Identifier = Callable[[Record], Record]  # from the one that is stored, if any, to the batch's in the same form


class Packing(NamedTuple):
    """How some blocks of results become one record, and that one block. Its arrays have the items first."""

    pack: Callable[[Sequence[Any]], Record]
    unpack: Callable[[Record], Any]


class _Pieces(list):
    """A stream that keeps what is written to it, and copies none of it."""

    def write(self, piece: bytes) -> int:
        self.append(piece)
        return len(piece)

    def flush(self) -> None:
        pass


def _frame(record: Record) -> list[bytes]:
    archive = _Pieces()
    write_archive(archive, record)
    return [sum(map(len, archive)).to_bytes(_LENGTH_BYTES, "little"), *archive]


def _next_frame(file: BinaryIO, path: Path) -> Record | None:
    """None at the end of the file, or where the rest is torn. The file then stays before that frame."""
    start, length = file.tell(), int.from_bytes(file.read(_LENGTH_BYTES), "little")
    if length <= os.fstat(file.fileno()).st_size - file.tell():
        with contextlib.suppress(DamagedFile):
            return read_archive(io.BytesIO(file.read(length)), path).record
    file.seek(start)
    return None


def _identity_in(file: BinaryIO, path: Path) -> Record:
    is_checkpoint = SIGNATURE.startswith(file.read(len(SIGNATURE)))
    if not is_checkpoint or (identity := _next_frame(file, path)) is None:
        fault = "is cut short or damaged" if is_checkpoint else "is not a checkpoint"
        raise LmxError(f"'{path}' {fault}, and was left as it is. Delete it, or name another file.")
    return identity


def _opened(path: Path, mode: str) -> Any:
    try:
        return path.open(mode)
    except OSError as error:
        raise LmxError(f"Cannot open the checkpoint '{path}': {error.strerror}.") from None


def _is_new(path: Path) -> bool:
    return not path.exists() or (path.is_file() and not path.stat().st_size)


def stored_seed(path: Path) -> int | None:
    """That of the batch which this file belongs to, if there is one yet."""
    if _is_new(path):
        return None
    with _opened(path, "rb") as file:
        return _identity_in(file, path).get("seed")


def _lock(file: BinaryIO, path: Path) -> None:
    """The system lets go of it when the process ends, however that happens."""
    if sys.platform == "win32":
        return
    import fcntl

    try:
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        raise LmxError(f"Another run is using the checkpoint '{path}'. Give each run a file of its own.") from None
    except OSError:
        pass  # some network file systems have no locks


def _is_same(stored: Any, value: Any) -> bool:
    if not isinstance(value, np.ndarray):
        return bool(stored == value)
    return np.shape(stored) == value.shape and np.allclose(stored, value, _SAME_ESTIMATES, _SAME_ESTIMATES, True)


def _require_same(stored: Record, identity: Record, path: Path) -> None:
    for name, value in identity.items():
        if not _is_same(stored.get(name), value):
            is_short = isinstance(value, int) or name in ("function", "method", "dtype")
            detail = f" ({stored.get(name)}, not {value})" if is_short else ""
            raise LmxError(
                f"The checkpoint '{path}' belongs to another batch: it differs in the {name}{detail}. "
                "It was left as it is. Name another file, or delete it to start again."
            )


class Checkpoint:
    """The file of the batch with this identity, made if there is none. That of any other batch is refused.

    A batch runs one or more jobs, always in the same order. Each frame holds the next results of one.
    All writing goes on beside the batch, which waits for it only in `close`.
    """

    def __init__(self, path: Path, identity: Identifier) -> None:
        self._path, self._jobs, self._writer = path, itertools.count(), Background()
        self._frames: dict[int, list[Record]] = {}
        self._file: Any = None
        if _is_new(path):
            self._writer.run(functools.partial(self._create, identity))
        else:
            self._open(identity)

    def _create(self, identity: Identifier) -> None:
        record = identity({})
        with whole_file(self._path) as draft:
            draft.writelines([SIGNATURE, *_frame(record)])
        self._open(lambda _: record)

    def _open(self, identity: Identifier) -> None:
        path = self._path
        with contextlib.ExitStack() as on_failure:
            file = on_failure.enter_context(_opened(path, "r+b"))
            _lock(file, path)
            stored = _identity_in(file, path)
            _require_same(stored, identity(stored), path)
            with reporting_damage(path):
                while (frame := _next_frame(file, path)) is not None:
                    self._frames.setdefault(frame["job"], []).append(frame)
            file.truncate()
            on_failure.pop_all()
        self._file = file

    def close(self) -> None:
        """Once all is written."""
        try:
            self._writer.close()
        finally:
            if self._file is not None:
                with contextlib.suppress(OSError):  # a failed write fails again here, and was reported
                    self._file.close()

    def resumed(
        self, packing: Packing, total: int, run_from: Callable[[int], Iterator[tuple[int, Any]]]
    ) -> Iterator[tuple[int, Any]]:
        """The next job's blocks, each after its count of items: those that are stored, and then the rest."""
        job, done = next(self._jobs), 0
        for frame in self._frames.pop(job, []):
            if done == total:
                break
            with reporting_damage(self._path):
                count, results = min(frame["count"], total - done), frame["results"]
                if count < frame["count"]:
                    results = {name: None if values is None else values[:count] for name, values in results.items()}
                block = packing.unpack(results)
            done += count
            yield count, block
        pending: list[tuple[int, Any]] = []
        written = -np.inf
        try:
            for counted in run_from(done):
                pending.append(counted)
                if self._writer.is_idle() and time.monotonic() - written > _SECONDS_BETWEEN_FRAMES:
                    self._hand_over(job, packing, pending)
                    written = time.monotonic()
                yield counted
        finally:
            self._hand_over(job, packing, pending)

    def _hand_over(self, job: int, packing: Packing, pending: list[tuple[int, Any]]) -> None:
        """It empties `pending` first, so that an interruption can lose a frame but never repeat one."""
        if not pending:
            return
        counts, blocks = zip(*pending, strict=True)
        pending.clear()
        self._writer.run(lambda: self._write({"job": job, "count": sum(counts), "results": packing.pack(blocks)}))

    def _write(self, record: Record) -> None:
        try:
            self._file.writelines(_frame(record))
            self._file.flush()
        except OSError as error:
            raise LmxError(f"Cannot write to the checkpoint '{self._path}': {error.strerror}.") from None


class Journal(NamedTuple):
    """A checkpoint, and how the results of the jobs in hand go into it."""

    checkpoint: Checkpoint
    packing: Packing
