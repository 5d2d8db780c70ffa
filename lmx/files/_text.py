"""Decode text."""

import codecs
import re

from .._errors import LmxError, warn
from ._grid import option

_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


def decode(raw: bytes, encoding: str | None) -> str:
    """By the stated encoding, a byte-order mark, or UTF-8; failing those, Western Windows, with a warning."""
    sample = raw[:4096]
    chosen = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    if chosen is None and sample.count(0) > len(sample) / 4:
        chosen = "utf-16-le" if sample[1::2].count(0) > sample[::2].count(0) else "utf-16-be"
    try:
        text = raw.decode(chosen or "utf-8")
    except (LookupError, TypeError):
        raise LmxError(f"{encoding!r} is not an encoding. Try 'utf-8', 'utf-16' or 'cp1252'.") from None
    except UnicodeError as error:
        start = getattr(error, "start", 0)
        line, text = raw.count(b"\n", 0, start) + 1, raw.decode("cp1252", errors="replace")
        # Accents that are mostly good UTF-8 mean a damaged or pasted-together file, not a code page.
        lenient = raw.decode(errors="replace")
        mostly_utf8 = len(re.findall("[^\0-\x7f]", lenient)) > 2 * lenient.count("\ufffd")
        if chosen or (b"\0" not in raw and (mostly_utf8 or "\ufffd" in text)):
            raise LmxError(
                f"line {line} is not {chosen or 'UTF-8'} text. Name its encoding, as in {option('encoding', 'cp1250')}."
            ) from None
        if "\0" not in text:
            near = text[max(start - 10, 0) : start + 10]
            warn(
                f"Line {line} is not UTF-8, so the file was read as Windows-1252, giving {near!r}. If that looks "
                f"wrong, name its encoding, as in {option('encoding', 'cp1250')}."
            )
    if "\0" in text.rstrip("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        raise LmxError(f"line {line} holds a NUL byte, so it is damaged, or is in no format that lmx reads.")
    return text.replace("\ufeff", "").rstrip("\0\x1a")
