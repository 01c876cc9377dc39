"""Imitations of file systems without locks, and of systems that are not Linux."""

import json

import numpy as np
import pytest
from launch import run_python

import lifmpi

NO_LOCKS = """
import fcntl
def refuse(*_):
    raise OSError({number}, "no locks")
fcntl.lockf = fcntl.flock = refuse
"""
KERNEL = """
from lifmpi.linalg.kernel import kernel

@kernel
def scaled(x: float) -> float:
    return {factor} * x
"""
FULL_DISK = """
import pathlib
pathlib.Path.write_bytes = lambda *_: open("/dev/full", "wb", buffering=0).write(b"code")
"""
CALL = "import os, kernels; os.write(1, b'%g ' % kernels.scaled(1.0))"
MAIN = "import sys; from lifmpi.cli.main import main; sys.exit(main(sys.argv[1:]))"
# The libraries come first: they have their own ways on each system, and know that this one is Linux.
MACOS = """
import os, pathlib, signal, sys, h5py, numba, scipy.linalg, subprocess
from lifmpi.system import cgroups
cgroups.PROC = pathlib.Path("/nonexistent")
del os.sched_getaffinity, os.posix_fallocate
"""
WINDOWS = f"""{MACOS}
sys.modules.update(fcntl=None, resource=None, pwd=None, termios=None)
del os.getuid, os.uname, os.sysconf, os.getpgid, os.getpgrp, os.fork, signal.SIGUSR1, signal.SIGKILL
"""


@pytest.fixture
def call_kernel(tmp_path):
    def call(prelude="", factor=None, ranks=None):
        if factor:
            (tmp_path / "kernels.py").write_text(KERNEL.format(factor=factor))
        env = {"NUMBA_CACHE_DIR": tmp_path / "cache"}
        done = run_python(
            "-B", "-c", f"import sys; sys.path[0] = '{tmp_path}'\n{prelude}\n{CALL}", ranks=ranks, env=env
        )
        assert done.returncode == 0, done.stderr
        return done.stdout.split()

    return call


def test_ranks_fill_a_cold_cache_without_locks(call_kernel):
    assert call_kernel(NO_LOCKS.format(number=37), 2.0, ranks=3) == ["2"] * 3
    assert call_kernel("sys.modules.update(numba=None, subprocess=None)") == ["2"]


def test_a_half_written_entry_never_yields_the_code_before_an_edit(call_kernel):
    assert call_kernel(factor=2.0) == ["2"]
    assert call_kernel(FULL_DISK, factor=3.0) == ["3"]
    assert call_kernel() == ["3"]


def test_a_damaged_entry_is_compiled_again_even_where_no_child_can_start(call_kernel, tmp_path):
    assert call_kernel(factor=2.0) == ["2"]
    (entry,) = tmp_path.rglob("*.code")
    entry.write_bytes(entry.read_bytes()[:200])
    assert call_kernel("sys.executable = '/nonexistent'") == ["2"] and entry.stat().st_size > 200


def test_doctor_sees_that_there_are_no_locks():
    done = run_python("-c", NO_LOCKS.format(number=524) + MAIN, "doctor")
    assert done.returncode == 0 and "has no file locks. That is safe" in done.stdout, done.stderr


@pytest.mark.parametrize("system", [MACOS, WINDOWS], ids=["macOS", "Windows"])
def test_one_process_works_without_what_only_linux_has(system, tmp_path):
    coords = np.random.default_rng(0).random((300, 2))
    values = lifmpi.simulate(coords, family="exponential", parameters={"range": 0.1, "nugget": 0.05}, threads=1)
    np.savetxt(tmp_path / "a.csv", np.column_stack([coords, values]), delimiter=",", header="x,y,value", comments="")
    fit = ["fit", str(tmp_path / "a.csv"), "--family", "exponential", "--out", str(tmp_path / "a.h5"), "--json"]
    done = run_python("-c", f"{system}from lifmpi.cli.main import main\nsys.exit(main({fit}) or main(['doctor']))")
    assert done.returncode == 0, done.stderr
    expected = lifmpi.estimate(coords, values, family="exponential", threads=1).estimates
    assert json.loads(done.stdout.splitlines()[0])["estimates"] == expected
