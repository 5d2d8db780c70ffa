"""A record in a zip: one JSON document, and NumPy arrays."""

import contextlib
import functools
import json
import math
import os
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any, BinaryIO, NamedTuple

import numpy as np

from .._errors import LmxError
from .._version import VERSION
from ..runtime._memory import require_memory
from ._values import RecordWriter, decoded

FORMAT_VERSION = 1
_HEADER, _RECORD = "format.json", "record.json"
_ZIP_SIGNATURE = b"PK\x03\x04"
# lmx compresses nothing. A file that was packed again may swell, but a large one not by so much.
_MOST_SWELLING, _HARMLESS_BYTES = 100, 2**26
_COPIES = 3  # of the unpacked bytes, while a result is rebuilt
_DAMAGE = (
    *(ValueError, LookupError, TypeError, AttributeError, ArithmeticError, AssertionError, RuntimeError),
    *(EOFError, MemoryError, zipfile.BadZipFile, zlib.error),
)


class Contents(NamedTuple):
    """A record, and the version of lmx that wrote it."""

    record: Any
    written_by: str


def write_archive(file: Any, record: Any) -> None:
    """The same record always gives the same bytes."""
    encoder = RecordWriter()
    documents = {_HEADER: {"format": "lmx", "version": FORMAT_VERSION, "written_by": VERSION}, _RECORD: encoder(record)}
    with zipfile.ZipFile(file, "w") as archive:
        for name, document in documents.items():
            archive.writestr(zipfile.ZipInfo(name), json.dumps(document, allow_nan=False))
        for position, array in enumerate(encoder.arrays):
            with archive.open(zipfile.ZipInfo(f"{position}.npy"), "w", force_zip64=True) as member:
                _write_array(member, array)


def _write_array(member: IO[bytes], array: np.ndarray) -> None:
    """NumPy's own writer would copy it first, which takes longer than to write it."""
    header = np.lib.format.header_data_from_array_1_0(array)
    np.lib.format.write_array_header_1_0(member, header)
    member.write(array.ravel("F" if header["fortran_order"] else "C").view(np.uint8).data)


class DamagedFile(LmxError):
    """A file is cut short, or does not hold what lmx wrote."""


@contextlib.contextmanager
def reporting_damage(name: object) -> Iterator[None]:
    """Whatever goes wrong in making sense of a file is the file's fault, unless lmx has already said what it is."""
    try:
        yield
    except LmxError:
        raise
    except _DAMAGE as error:
        raise DamagedFile(f"'{name}' is damaged: {type(error).__name__}: {str(error)[:200]}") from error


def read_archive(file: BinaryIO, name: object) -> Contents:
    """Or a refusal that says what is wrong with the file."""
    is_zip, size = _ZIP_SIGNATURE.startswith(file.read(4)), file.seek(0, os.SEEK_END)
    if not is_zip:
        raise DamagedFile(f"'{name}' is not a file that lmx.save wrote.")
    if not zipfile.is_zipfile(file):
        raise DamagedFile(f"'{name}' is cut short: it is incomplete after {size:,} bytes. Copy or save it again.")
    with reporting_damage(name), zipfile.ZipFile(file) as archive:
        _check_size(archive, size, name)
        header = json.loads(archive.read(_HEADER)) if _HEADER in archive.namelist() else {}
        if header.get("format") != "lmx":
            raise DamagedFile(f"'{name}' is a zip, but not one that lmx.save wrote.")
        if header["version"] > FORMAT_VERSION:
            raise LmxError(
                f"'{name}' is in version {header['version']} of the format, from a newer lmx "
                f"({header.get('written_by')}). lmx {VERSION} reads up to version {FORMAT_VERSION}. Upgrade lmx."
            )
        array_at = functools.cache(functools.partial(_read_array, archive))
        return Contents(decoded(archive.read(_RECORD), array_at), header["written_by"])


def _check_size(archive: zipfile.ZipFile, size: int, name: object) -> None:
    """zipfile gives no more of a member than the size that is stated here."""
    unpacked = sum(member.file_size for member in archive.infolist())
    if unpacked > max(_HARMLESS_BYTES, _MOST_SWELLING * size):
        raise LmxError(f"'{name}' is too large: its {size:,} bytes would unpack to a size of {unpacked:,}.")
    require_memory(_COPIES * unpacked / 8, f"'{name}', at its unpacked size,", "Load it where there is more memory.")


def _read_array(archive: zipfile.ZipFile, position: int) -> np.ndarray:
    """NumPy allocates what a header asks for, so the header is checked first."""
    entry = archive.getinfo(f"{position}.npy")
    with archive.open(entry) as member:
        np.lib.format.read_magic(member)
        shape, _, dtype = np.lib.format.read_array_header_1_0(member)
        if dtype.kind not in "biufMm" or math.prod(shape) * dtype.itemsize != entry.file_size - member.tell():
            raise ValueError(f"{entry.filename} is not an array of numbers of the size that it states")
    with archive.open(entry) as member:
        return np.lib.format.read_array(member, allow_pickle=False)
