"""The compiled programs that a process keeps. Linux limits its memory mappings, and each program takes many."""

import contextlib
import gc
from collections import OrderedDict
from collections.abc import Callable
from pathlib import Path
from typing import Any

_MOST_PROGRAMS = 512
_PROGRAMS_BETWEEN_LOOKS = 16  # counting the mappings takes some milliseconds
_MOST_OF_THE_LIMIT = 0.5


def share_of_mappings() -> float:
    """How much of Linux's limit this process uses; zero on other systems."""
    with contextlib.suppress(OSError, ValueError):
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(Path("/proc/sys/vm/max_map_count").read_text())
    return 0.0


class RecentPrograms:
    """When they are too many, or the mappings run short, the half that was used longest ago goes."""

    def __init__(self) -> None:
        self._kept: OrderedDict[tuple[Any, ...], Any] = OrderedDict()
        self._made = 0

    def get(self, key: tuple[Any, ...], make: Callable[..., Any]) -> Any:
        """The program that `make(*key)` gives."""
        if (program := self._kept.get(key)) is not None:
            self._kept.move_to_end(key)
            return program
        self._made += 1
        is_crowded = self._made % _PROGRAMS_BETWEEN_LOOKS == 0 and share_of_mappings() > _MOST_OF_THE_LIMIT
        if is_crowded or len(self._kept) >= _MOST_PROGRAMS:
            for _ in range(len(self._kept) // 2):
                self._kept.popitem(last=False)
            gc.collect()  # an executable lies in cycles of references
        return self._kept.setdefault(key, make(*key))
