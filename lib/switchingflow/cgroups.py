"""What Linux's control groups leave to this process. YARN, Slurm, systemd and containers all set limits this way."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

MOUNT, MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")


def _groups(controller: str) -> Iterator[Path]:
    """The process's own group and all above it, in version 2 and version 1, since each can hold a limit.

    A container sees its own group at the top, under whatever name its host gives it.
    """
    with contextlib.suppress(OSError):
        for line in MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own, top = Path(path.lstrip("/")), MOUNT / (controllers and controller)
                yield from (top / each for each in (own, *own.parents))


def _words(group: Path, *names: str) -> list[str]:
    """Those of the files that are there."""
    found = []
    for name in names:
        with contextlib.suppress(OSError):
            found += (group / name).read_text().split()
    return found


def free_memory() -> float:
    """In bytes. Cached files do not count as used, since the kernel gives them up."""
    found = [math.inf]
    for group in _groups("memory"):
        words = _words(group, "memory.stat")
        used = dict(zip(words[::2], words[1::2]))
        limits = filter(str.isdecimal, _words(group, "memory.max", "memory.high", "memory.limit_in_bytes"))
        found += [int(limit) - int(used.get("anon") or used.get("total_rss") or 0) for limit in limits]
    return max(min(found), 0)


def cores() -> float:
    """The processor time that a quota allows in each second."""
    quotas = (_words(group, "cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us") for group in _groups("cpu"))
    return min(
        (int(each[0]) / int(each[1]) for each in quotas if len(each) == 2 and each[0].isdecimal()), default=math.inf
    )
