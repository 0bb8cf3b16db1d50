"""The cores and the memory that this process may really use."""

import math
import os
import resource
from collections.abc import Iterator
from contextlib import suppress
from functools import cache

_LONGEST_FILE = 2**14  # bytes; /proc/meminfo and memory.stat have under 3,000


def own_cores() -> frozenset[int]:
    """The cores to which this process is bound."""
    if hasattr(os, "sched_getaffinity"):
        return frozenset(os.sched_getaffinity(0))
    return frozenset(range(os.cpu_count() or 1))


def bind(cores: frozenset[int]) -> None:
    """Bind every thread of this process to `cores`, where the system allows it."""
    with suppress(OSError, AttributeError):
        for thread in os.listdir("/proc/self/task"):
            with suppress(OSError):
                os.sched_setaffinity(int(thread), cores)


def _words(path: str) -> list[str]:
    """Of a short file of the kernel's. A file object would take longer than the reading."""
    try:
        file = os.open(path, os.O_RDONLY)
        try:
            return os.fsdecode(os.read(file, _LONGEST_FILE)).split()
        finally:
            os.close(file)
    except OSError:
        return []


def _control_groups(controller: str) -> Iterator[str]:
    """The folders of this process's control groups and their parents, in cgroup versions 1 and 2."""
    for line in _words("/proc/self/cgroup"):
        _, controllers, path = (*line.split(":", 2), "", "")[:3]
        if not controllers or controller in controllers.split(","):
            parts = [part for part in path.split("/") if part]
            for depth in range(len(parts) + 1):
                yield "/".join(["/sys/fs/cgroup", controllers, *parts[:depth]])


@cache
def core_quota() -> float:
    """How many cores' worth of time a container allows; infinite without a limit."""
    quota = float("inf")
    for group in _control_groups("cpu"):
        words = _words(f"{group}/cpu.max") or _words(f"{group}/cpu.cfs_quota_us") + _words(f"{group}/cpu.cfs_period_us")
        if len(words) == 2 and words[0].isdigit():
            quota = min(quota, max(1, round(int(words[0]) / int(words[1]))))
    return quota


def free_memory() -> float:
    """The bytes that the node, or this job's control group on it, has free."""
    report = _words("/proc/meminfo")
    if "MemAvailable:" in report:
        free = 1024.0 * int(report[report.index("MemAvailable:") + 1])
    else:
        free = float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    for group, limit in _memory_limits():
        usage = _words(f"{group}/memory.stat")  # its file cache gives way, and so does not count
        held = next((int(usage[usage.index(name) + 1]) for name in ("anon", "total_rss") if name in usage), 0)
        free = min(free, limit - held)
    return free


def process_memory() -> tuple[float, float]:
    """The bytes of its own that this process holds, and those that `ulimit -v` and `ulimit -d` let it add."""
    pages = _words("/proc/self/statm") or ["0"] * 6
    mapped, resident, shared, _, _, data = (int(each) * resource.getpagesize() for each in pages[:6])
    limits = (resource.getrlimit(resource.RLIMIT_AS)[0], mapped), (resource.getrlimit(resource.RLIMIT_DATA)[0], data)
    rooms = [max(limit - used, 0) for limit, used in limits if limit != resource.RLIM_INFINITY]
    return resident - shared, min(rooms, default=math.inf)


@cache
def _memory_limits() -> list[tuple[str, int]]:
    limits = []
    for group in _control_groups("memory"):
        words = _words(f"{group}/memory.max") or _words(f"{group}/memory.limit_in_bytes")
        if words and words[0].isdigit() and int(words[0]) < 2**60:
            limits.append((group, int(words[0])))
    return limits
