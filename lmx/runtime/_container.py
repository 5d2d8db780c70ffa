"""The limits that a Linux container puts on this process, from cgroup v1 or v2."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def cpu_quota() -> float:
    """How many cores' worth of time the process may use; infinite if nothing limits it."""
    quotas = [math.inf]
    for folder in _control_groups("cpu"):
        version_1 = _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        for setting in (version_1, _numbers(folder / "cpu.max")):
            if len(setting) == 2:
                quota, period = setting
                quotas.append(quota / period)
    return min(quotas)


def memory_quota() -> float:
    """The bytes that the process may use; infinite if nothing limits it."""
    quotas = [math.inf]
    for folder in _control_groups("memory"):
        quotas += _numbers(folder / "memory.limit_in_bytes") + _numbers(folder / "memory.max")
    return min(quotas)


def _lines(path: Path) -> list[str]:
    with contextlib.suppress(OSError):
        return path.read_text(errors="replace").splitlines()
    return []


def _numbers(path: Path) -> list[float]:
    """The positive numbers in a file. No limit is written as "max" or -1."""
    words = " ".join(_lines(path)).split()
    return [float(word) for word in words if word.isdecimal() and int(word) > 0]


def _control_groups(controller: str) -> Iterator[Path]:
    """The folders of this process's group and of those above it, whose limits bind it too."""
    for line in _lines(_PROCESS / "cgroup"):
        _, controllers, group = line.split(":", 2)
        is_version_2 = not controllers
        if not is_version_2 and controller not in controllers.split(","):
            continue
        for root, mount_point in _mounts(None if is_version_2 else controller):
            # A container sees its own group at the mount point, under whatever name the host gave it.
            path = PurePosixPath(group)
            below = path.relative_to(root) if path.is_relative_to(root) else PurePosixPath()
            yield from (mount_point / part for part in (below, *below.parents))


def _mounts(controller: str | None) -> Iterator[tuple[str, Path]]:
    """The group at the top of each mount of a version 1 controller (None for version 2), and its folder."""
    for line in _lines(_PROCESS / "mountinfo"):
        mount, _, filesystem = line.partition(" - ")
        kind, *_, options = filesystem.split(" ")
        is_wanted = kind == "cgroup2" if controller is None else kind == "cgroup" and controller in options.split(",")
        if is_wanted:
            root, mount_point = mount.split(" ")[3:5]
            yield root, Path(mount_point)
