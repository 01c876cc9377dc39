"""How much memory this process may still take, so that a job too large is refused and not killed."""

import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

from lifmpi.runtime.errors import InputError

_PROC = Path("/proc")

# By file system type: the limit, the usage, and the prefix of the hierarchical entries in memory.stat.
_CGROUP_FILES = {
    "cgroup2": ("memory.max", "memory.current", ""),
    "cgroup": ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
}


def available_memory() -> int:
    """Return the bytes that this process can still allocate. Ranks on one node share them."""
    return _tightest_limit()[0]


def require_memory(needed_bytes: float, what: str, way_out: str) -> None:
    """Refuse `what`, a phrase such as "reading big.csv", if it needs more memory than is left."""
    available, limit = _tightest_limit()
    if needed_bytes > available:
        raise InputError(
            f"{what} needs about {_size(needed_bytes)} of memory, but {limit} leaves {_size(available)}: {way_out}"
        )


def peak_memory() -> int:
    """Return the largest resident size of this process so far, in bytes."""
    # On Linux ru_maxrss carries over the peak of the parent that started us; VmHWM does not.
    own_peak = _figures(_PROC / "self/status").get("VmHWM")
    if own_peak is not None:
        return own_peak * 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def _tightest_limit() -> tuple[int, str]:
    free = _figures(_PROC / "meminfo").get("MemAvailable")
    if free is None:  # macOS frees memory on demand by compressing it, so the total is the useful bound
        limits = [(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") - peak_memory(), "this machine")]
    else:
        limits = [(free * 1024, "this machine")]
    limits += [(room, "the limit of this job or container (cgroup)") for room in _cgroup_rooms()]
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        mapped = _figures(_PROC / "self/status").get("VmSize", 0) * 1024
        limits.append((address_space - mapped, "the address-space limit (ulimit -v)"))
    room, name = min(limits)
    return max(room, 0), name


def _cgroup_rooms() -> Iterator[int]:
    """Yield what is left under each limit. Slurm sets it on the job, some levels above the task's own group."""
    for kind, folder in _cgroup_folders():
        limit_file, usage_file, prefix = _CGROUP_FILES[kind]
        limit, usage = _text(folder / limit_file).strip(), _text(folder / usage_file).strip()
        if limit.isdigit():
            stat = _figures(folder / "memory.stat")
            # Cached files count as usage, but the kernel gives them up before it kills anything.
            cache = stat.get(prefix + "inactive_file", 0) + stat.get(prefix + "active_file", 0)
            yield int(limit) - max(int(usage or 0) - cache, 0)


def _cgroup_folders() -> Iterator[tuple[str, Path]]:
    groups = {}
    for line in _text(_PROC / "self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or "memory" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in _text(_PROC / "self/mountinfo").splitlines():
        mount, _, filesystem = (part.split() for part in line.partition(" - "))
        kind, options = filesystem[0], filesystem[-1].split(",")
        if kind in groups and (kind == "cgroup2" or "memory" in options):
            # A container mounts its own subtree, while the group's path is still given from the host's root.
            root, group = mount[3], groups[kind]
            inner = group.relative_to(root) if group.is_relative_to(root) else Path()
            for level in (inner, *inner.parents):
                yield kind, Path(mount[4]) / level


def _figures(path: Path) -> dict[str, int]:
    lines = (line.split() for line in _text(path).splitlines())
    return {words[0].rstrip(":"): int(words[1]) for words in lines if len(words) > 1 and words[1].isdigit()}


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


def _size(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
