"""Hold a large file's bytes, and bring its text to one form with as little copying as can be."""

import codecs
import contextlib
import mmap

import numpy as np

from ..runtime._threads import on_all_cores
from ._text import decode

Bytes = bytes | mmap.mmap  # they share `find`, slices and the buffer protocol, but not `in`

_PIECE_BYTES = 2**19
_RETURN, _FEED = b"\r\n"


def empty_pages(size: int) -> mmap.mmap:
    """Memory to fill. Linux fills huge pages twice as fast."""
    if not hasattr(mmap, "MADV_HUGEPAGE"):
        return mmap.mmap(-1, size)
    pages = mmap.mmap(-1, size, flags=mmap.MAP_PRIVATE)
    with contextlib.suppress(OSError):  # a kernel without huge pages
        pages.madvise(mmap.MADV_HUGEPAGE)
    return pages


def holds(raw: Bytes, part: bytes) -> bool:
    """Whether `part` occurs anywhere."""
    return raw.find(part, 0) >= 0


def plain_utf8(raw: Bytes, encoding: str | None) -> Bytes:
    """The same text in UTF-8, with a line feed after each line. A file that is so already is not copied."""
    start = len(codecs.BOM_UTF8) if raw[:3] == codecs.BOM_UTF8 else 0
    may_be_utf8 = encoding in (None, "utf-8", "utf-8-sig") and raw[-1:] != b"\x1a"
    if not (may_be_utf8 and all(map(_is_clean_utf8, _pieces(raw, start)))):
        raw, start = decode(bytes(raw), encoding).encode(errors="surrogatepass"), 0
    if start or raw[-1:] != b"\n" or holds(raw, b"\r"):
        return _with_line_feeds(_pieces(raw, start), is_ended=raw[-1:] in (b"\r", b"\n"))
    return raw


def _pieces(raw: Bytes, start: int) -> list[np.ndarray]:
    """Views of whole lines, each small enough to stay in a core's cache."""
    whole, pieces = np.frombuffer(raw, np.uint8), []
    while start < len(raw):
        stop = raw.find(b"\n", start + _PIECE_BYTES) + 1 or len(raw)
        pieces.append(whole[start:stop])
        start = stop
    return pieces


def _is_clean_utf8(piece: np.ndarray) -> bool:
    """Whether `decode` would neither change it nor complain of it."""
    if piece.view(np.int8).min() > 0:
        return True
    try:
        text = str(piece.data, "utf-8")
    except UnicodeError:
        return False
    return "\0" not in text and "\ufeff" not in text


def _is_kept(piece: np.ndarray) -> np.ndarray:
    """False for a carriage return before a line feed."""
    is_kept = piece != _RETURN
    is_kept[:-1] |= piece[1:] != _FEED
    is_kept[-1] = True
    return is_kept


def _with_line_feeds(pieces: list[np.ndarray], is_ended: bool) -> mmap.mmap:
    sizes = on_all_cores(lambda piece: np.count_nonzero(_is_kept(piece)), pieces)
    edges = np.cumsum([0, *sizes])
    pages = empty_pages(int(edges[-1]) + (not is_ended))
    whole = np.frombuffer(pages, np.uint8)

    def copy(number: int) -> None:
        kept = pieces[number][_is_kept(pieces[number])]
        kept[kept == _RETURN] = _FEED
        whole[edges[number] : edges[number + 1]] = kept

    on_all_cores(copy, range(len(pieces)))
    whole[-1] = _FEED
    return pages
