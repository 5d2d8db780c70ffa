"""Write a file whole, or not at all."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from .._errors import LmxError


def as_path(given: Any, argument: str) -> Path:
    """A file's name, with any ~ expanded."""
    if not isinstance(given, str | os.PathLike) or not os.fspath(given):
        raise LmxError(f"{argument} must be a file's name, not {given!r:.60}.")
    return Path(given).expanduser()


@contextlib.contextmanager
def whole_file(path: str | Path) -> Iterator[BinaryIO]:
    """A draft beside the destination, which it replaces at the end. A failure leaves any earlier file as it was."""
    target = Path(path).resolve()
    draft = target.with_name(f".lmx-{secrets.token_hex(8)}")
    try:
        with draft.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.is_file():
            draft.chmod(target.stat().st_mode)
        draft.replace(target)
    except OSError as error:
        raise LmxError(f"Cannot write '{path}': {error.strerror}.") from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()
