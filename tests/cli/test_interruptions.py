"""Real signals, and writes that really fail."""

import os
import signal
import subprocess

import pytest
from launch import python_command, run_json, run_python

import lifmpi


def test_a_fit_killed_on_two_ranks_resumes_on_three(paused_fit, fit_command, unbroken, assert_resumed, tmp_path):
    with paused_fit(write=9, ranks=2) as (process, master):
        os.kill(master, signal.SIGKILL)
        process.communicate(timeout=120)
    assert process.returncode != 0
    record = run_json(*fit_command, "--out", tmp_path / "fit.h5", "--resume", ranks=3)
    assert record["ranks"] == 3
    assert_resumed(record, unbroken, 8)
    assert os.listdir(tmp_path) == ["fit.h5"]


def test_a_kill_while_saving_keeps_the_old_result(paused_fit, cli, fit_command, unbroken, assert_resumed, tmp_path):
    out, evaluations = tmp_path / "fit.h5", unbroken["usage"]["computed"]
    out.write_bytes(b"the result of last week")
    with paused_fit(write=evaluations + 1) as (process, _):
        process.kill()
    assert out.read_bytes() == b"the result of last week"
    assert_resumed(cli(*fit_command, "--out", out, "--resume")[1], unbroken, evaluations)
    assert lifmpi.load(out).estimates == unbroken["estimates"]
    assert os.listdir(tmp_path) == ["fit.h5"]


@pytest.mark.parametrize("ranks", [None, 2])
@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_stops_the_fit_cleanly(
    number, ranks, paused_fit, cli, fit_command, unbroken, assert_resumed, tmp_path
):
    version = subprocess.run([python_command(ranks=1)[0], "--version"], capture_output=True, text=True).stdout
    with paused_fit(write=3, ranks=ranks) as (process, master):
        # Open MPI's mpirun takes SIGTERM as an order to kill, so there it goes to the rank, as Slurm sends it.
        os.kill(master if number == signal.SIGTERM and "Open MPI" in version else process.pid, number)
        _, stderr = process.communicate(timeout=120)
    assert process.returncode == 75, stderr
    assert stderr.count("add --resume") == 1 and "Traceback" not in stderr
    assert sorted(os.listdir(tmp_path)) == ["fit.h5.checkpoint", "fit.h5.checkpoint.previous"]
    assert_resumed(cli(*fit_command, "--out", tmp_path / "fit.h5", "--resume")[1], unbroken, 3)


def test_a_full_disk_damages_neither_result_nor_checkpoint(cli, fit_command, unbroken, assert_resumed, tmp_path):
    out = tmp_path / "fit.h5"
    out.write_bytes(b"the result of last week")
    # Past this limit writes fail part-way, as on a full disk. It leaves room for a few evaluations.
    limit = "import resource, runpy; resource.setrlimit(resource.RLIMIT_FSIZE, (2500, 2500))"
    limit += "; from lifmpi.workflows import checkpointing; checkpointing.SAVE_INTERVAL = 0"
    done = run_python("-B", "-c", f"{limit}; runpy.run_module('lifmpi', {{}}, '__main__')", *fit_command, "--out", out)
    assert done.returncode == 2 and "Traceback" not in done.stderr, done.stderr
    assert done.stderr.count("without a new checkpoint") == 1 and f"cannot write {out}:" in done.stderr
    assert "microergodic" in done.stdout  # the result is still shown
    assert out.read_bytes() == b"the result of last week"
    assert sorted(os.listdir(tmp_path)) == ["fit.h5", "fit.h5.checkpoint", "fit.h5.checkpoint.previous"]
    _, record = cli(*fit_command, "--out", out, "--resume")
    assert 0 < record["usage"]["resumed"] < unbroken["usage"]["computed"]
    assert_resumed(record, unbroken, record["usage"]["resumed"])
