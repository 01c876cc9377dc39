"""How much memory this process may still take, so that a job too large is refused and not killed."""

import ctypes
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from lifmpi.system import cgroups
from lifmpi.system.errors import InputError

UNKNOWN = sys.maxsize  # bytes, where the system does not tell

# By file system type: the limit, the usage, and the prefix of the hierarchical entries in memory.stat.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available_memory() -> int:
    """Return the bytes that this process can still allocate. Ranks on one node share them."""
    return _tightest_limit()[0]


def require_memory(needed_bytes: float, what: str, way_out: str, sharers: int = 1) -> None:
    """Refuse `what`, a phrase such as "reading big.csv", if it needs more memory than is left.

    `needed_bytes` is for the whole node, whose `sharers` ranks each need an equal part.
    """
    available, limit = _tightest_limit(sharers)
    if needed_bytes > available:
        raise InputError(
            f"{what} needs about {_size(needed_bytes)} of memory, but {limit} leaves {_size(available)}: {way_out}"
        )


def peak_memory() -> int:
    """Return the largest resident size of this process so far, in bytes, or 0 where the system does not tell."""
    # On Linux ru_maxrss carries over the peak of the parent that started us; VmHWM does not.
    own_peak = _counters(cgroups.PROC / "self/status").get("VmHWM")
    if own_peak is not None:
        return own_peak * 1024
    with suppress(ImportError):
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    return 0


def _tightest_limit(sharers: int = 1) -> tuple[int, str]:
    limits = [(_free_on_machine(), "this machine")]
    limits += [(free, "the limit of this job or container (cgroup)") for free in _free_in_cgroups()]
    with suppress(ImportError):
        import resource

        address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
        if address_space != resource.RLIM_INFINITY:
            mapped = _counters(cgroups.PROC / "self/status").get("VmSize", 0) * 1024
            limits.append((sharers * (address_space - mapped), "the address-space limit (ulimit -v)"))
    free, name = min(limits)
    return max(free, 0), name


def _free_on_machine() -> int:
    free = _counters(cgroups.PROC / "meminfo").get("MemAvailable")
    if free is not None:
        return free * 1024
    # macOS frees memory on demand by compressing it, so the total is the useful bound.
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") - peak_memory()
    if windows := getattr(ctypes, "windll", None):
        status = (ctypes.c_uint64 * 8)(64)  # MEMORYSTATUSEX: its length and the load, total memory, free memory, ...
        if windows.kernel32.GlobalMemoryStatusEx(status):
            return status[2]
    return UNKNOWN


def _free_in_cgroups() -> Iterator[int]:
    """Yield the bytes that are left under each cgroup's limit."""
    for kind, folder in cgroups.folders("memory"):
        limit_file, usage_file, prefix = _CGROUP_FILES[kind]
        limit, usage = cgroups.text(folder / limit_file).strip(), cgroups.text(folder / usage_file).strip()
        if limit.isdigit():
            stat = _counters(folder / "memory.stat")
            # Cached files count as usage, but the kernel gives them up before it kills anything.
            cache = stat.get(prefix + "inactive_file", 0) + stat.get(prefix + "active_file", 0)
            yield int(limit) - max(int(usage or 0) - cache, 0)


def _counters(path: Path) -> dict[str, int]:
    lines = (line.split() for line in cgroups.text(path).splitlines())
    return {words[0].rstrip(":"): int(words[1]) for words in lines if len(words) > 1 and words[1].isdigit()}


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
