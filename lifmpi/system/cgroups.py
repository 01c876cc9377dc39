"""The control groups by which Linux limits a job or a container. Other systems have none."""

from collections.abc import Iterator
from pathlib import Path

PROC = Path("/proc")


def folders(controller: str) -> Iterator[tuple[str, Path]]:
    """Yield the file system type and the folder of this process's group, and of each group above it.

    Slurm and systemd set their limits on the job, some levels above the task's own group.
    """
    groups = {}
    for line in text(PROC / "self/cgroup").splitlines():
        _, controllers, path = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = Path(path)
    for line in text(PROC / "self/mountinfo").splitlines():
        mount, _, filesystem = (part.split() for part in line.partition(" - "))
        kind, options = filesystem[0], filesystem[-1].split(",")
        if kind in groups and (kind == "cgroup2" or controller in options):
            # A container mounts its own subtree, while the group's path is still given from the host's root.
            root, group = mount[3], groups[kind]
            inner = group.relative_to(root) if group.is_relative_to(root) else Path()
            for level in (inner, *inner.parents):
                yield kind, Path(mount[4]) / level


def quota_in_cores() -> int | None:
    """Return the tightest CPU quota, which the affinity mask does not show."""
    quotas = []
    for kind, folder in folders("cpu"):
        files = ["cpu.max"] if kind == "cgroup2" else ["cpu.cfs_quota_us", "cpu.cfs_period_us"]
        match [word for name in files for word in text(folder / name).split()]:
            case [quota, period] if quota.isdigit():  # no limit is "max" or -1
                quotas.append(max(1, round(int(quota) / int(period))))
    return min(quotas, default=None)


def text(path: Path) -> str:
    """Return the text of a file in /proc or /sys, or "" if there is none."""
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
