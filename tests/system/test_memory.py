"""Limits on memory and processors, read from a made-up /proc and cgroup tree."""

import resource
import subprocess
import sys

import pytest

from lifmpi.parallel import team
from lifmpi.system import cgroups, memory
from lifmpi.system.errors import InputError

GB = 10**9
UNLIMITED = resource.RLIM_INFINITY


@pytest.fixture
def machine(tmp_path, monkeypatch):
    """Return a function that adds files to a machine with 64 GB free."""

    def add(files):
        for name, text in files.items():
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{text}\n".format(root=tmp_path))

    monkeypatch.setattr(cgroups, "PROC", tmp_path)
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (UNLIMITED, UNLIMITED))
    add({"meminfo": "MemFree: 1 kB\nMemAvailable: 62500000 kB"})
    return add


def test_refusal_gives_the_need_the_limit_and_the_way_out(machine):
    memory.require_memory(64 * GB, "this fit", "use more nodes")
    with pytest.raises(InputError) as caught:
        memory.require_memory(65 * GB, "this fit", "use more nodes")
    message = "this fit needs about 65.0 GB of memory, but this machine leaves 64.0 GB: use more nodes"
    assert str(caught.value) == message


def test_cgroup2_limit_on_the_job_above_the_task(machine):
    machine(
        {
            "self/cgroup": "0::/job/task",
            "self/mountinfo": "1 0 0:1 / {root}/cg rw shared:1 - cgroup2 cgroup2 rw",
            "cg/job/task/memory.max": "max",
            "cg/job/memory.max": 8 * GB,
            "cg/job/memory.current": 5 * GB,
            "cg/job/memory.stat": f"anon {2 * GB}\ninactive_file {2 * GB}\nactive_file {GB}",
        }
    )
    with pytest.raises(InputError, match=r"\(cgroup\) leaves 6.0 GB"):
        memory.require_memory(7 * GB, "this fit", "ask for more")


def test_cgroup1_limit_in_a_container(machine):
    machine(
        {
            "self/cgroup": "5:cpu:/other\n4:memory:/box/abc",
            "self/mountinfo": "1 0 0:1 /box/abc {root}/cg rw - cgroup cgroup rw,memory",
            "cg/memory.limit_in_bytes": 4 * GB,
            "cg/memory.usage_in_bytes": 2 * GB,
            "cg/memory.stat": f"inactive_file 5\ntotal_inactive_file {GB}",
        }
    )
    assert memory.available_memory() == 3 * GB


V1 = {"self/cgroup": "4:cpu,cpuacct:/job/task\n3:cpuset:/other", "cg/job/task/cpu.cfs_quota_us": -1}
V1["self/mountinfo"] = "1 0 0:1 / {root}/cg rw - cgroup cgroup rw,cpu,cpuacct"
V1 |= {f"cg/{group}/cpu.cfs_period_us": 50_000 for group in ("job", "job/task")}
V2 = {"self/cgroup": "0::/job/task", "self/mountinfo": "1 0 0:1 / {root}/cg rw - cgroup2 cgroup2 rw"}


@pytest.mark.parametrize(
    ("files", "threads"),
    [
        (V1, 64),
        ({**V1, "cg/job/cpu.cfs_quota_us": 150_000}, 3),
        ({**V2, "cg/job/task/cpu.max": "max 100000"}, 64),
        ({**V2, "cg/job/task/cpu.max": "800000 100000", "cg/job/cpu.max": "400000 100000"}, 4),
        ({**V2, "cg/cpu.max": "10000 100000"}, 1),
    ],
)
def test_threads_keep_to_the_tightest_cpu_quota(files, threads, machine, monkeypatch):
    machine(files)
    monkeypatch.setattr(team, "usable_cores", lambda: frozenset(range(64)))
    assert team.Team().threads.count == threads


def test_address_space_limit(machine, monkeypatch):
    machine({"self/status": "VmSize: 1000000 kB"})
    monkeypatch.setattr(resource, "getrlimit", lambda kind: (2 * GB, UNLIMITED))
    with pytest.raises(InputError, match=r"\(ulimit -v\) leaves 976 MB"):
        memory.require_memory(GB, "this fit", "raise it")


def test_peak_memory_remembers_what_was_freed():
    script = "from lifmpi.system.memory import peak_memory as peak; a = peak(); b'x' * int(1e8); print(peak() - a)"
    growth = int(subprocess.check_output([sys.executable, "-c", script]))
    assert growth == pytest.approx(1e8, rel=0.1)  # the interpreter's own memory moves by a few MB
