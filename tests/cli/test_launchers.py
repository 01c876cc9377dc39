"""Launchers that do and do not suit the library, and what `lifmpi doctor` says of them."""

import json
import os
import subprocess
from pathlib import Path

import pytest
from launch import run_cli, run_json

from lifmpi.parallel.threads import usable_cores
from lifmpi.parallel.world import world
from lifmpi.system.launchers import launch, launched_rank

NO_LIBRARY = {"MPI4PY_LIBMPI": "/nonexistent/libmpi.so"}


@pytest.fixture(scope="module")
def on_two_ranks():
    return run_json("doctor", "--threads", len(usable_cores()), ranks=2)


def test_doctor_counts_ranks_and_threads(on_two_ranks):
    (host,), cores = on_two_ranks["hosts"], len(usable_cores())
    assert (on_two_ranks["ranks"], on_two_ranks["launcher"]["processes"], on_two_ranks["errors"]) == (2, 2, [])
    assert (host["host"], host["ranks"], host["threads"], host["cores"]) == (os.uname().nodename, 2, [cores] * 2, cores)
    assert os.path.isdir(host["cache"]) and host["vector_instructions"] != "none"
    assert any(f"{2 * cores} threads share" in warning for warning in on_two_ranks["warnings"])


def test_doctor_names_what_is_wrong_with_the_surroundings(on_two_ranks, tmp_path):
    is_open_mpi = on_two_ranks["library"]["name"].startswith("Open MPI")
    (tmp_path / "mpirun").write_text(f"#!/bin/sh\necho '{'HYDRA' if is_open_mpi else 'mpirun (Open MPI) 5'}'\n")
    (tmp_path / "mpirun").chmod(0o755)
    slurm = {"SLURM_JOB_ID": 1, "SLURM_CPUS_ON_NODE": 5000}
    done = run_cli("doctor", env={"PATH": tmp_path, "NUMBA_CACHE_DIR": tmp_path / "mpirun" / "cache", **slurm})
    assert done.returncode == 0, done.stderr
    for finding in (f"does not match {on_two_ranks['library']['name']}", "cannot be written", "of 5000 cores"):
        assert finding in done.stdout


@pytest.mark.parametrize("variable", ["OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS"])
def test_a_launcher_that_the_library_does_not_see_is_refused(variable, fit_command, tmp_path):
    done = run_cli(*fit_command, "--out", tmp_path / "fit.h5", env={variable: 4})
    assert (done.returncode, done.stdout, os.listdir(tmp_path)) == (2, "", [])
    assert f"4 processes ({variable})" in done.stderr and len(done.stderr.splitlines()) == 1


def test_doctor_warns_of_the_mpirun_that_drops_signals(tmp_path):
    (tmp_path / "mpirun").write_text("#!/bin/sh\necho 'Intel(R) MPI Library for Linux* OS'\n")
    (tmp_path / "mpirun").chmod(0o755)
    assert "use mpiexec or srun" in run_cli("doctor", env={"PATH": tmp_path}).stdout


def test_doctor_reports_a_mismatch():
    done = run_cli("doctor", "--json", env={"SLURM_STEP_NUM_TASKS": 4, "SLURM_STEP_ID": 0})
    record = json.loads(done.stdout)
    assert done.returncode == 2 and record["launcher"] == {"name": "srun", "processes": 4}
    assert record["library"]["name"] in record["errors"][0]


@pytest.mark.skipif("LIFMPI_OTHER_MPIRUN" not in os.environ, reason="set LIFMPI_OTHER_MPIRUN to another MPI's mpirun")
def test_the_real_launcher_of_another_library_is_refused(fit_command, monkeypatch):
    monkeypatch.setattr("shutil.which", lambda *_, **__: os.environ["LIFMPI_OTHER_MPIRUN"])
    done = run_cli(*fit_command, ranks=2)
    assert (done.returncode, done.stdout, done.stderr.count("do not match")) == (2, "", 1), done.stderr


def test_without_a_library_one_process_works_and_several_are_refused(fit_command, unbroken):
    assert run_json(*fit_command, env=NO_LIBRARY)["estimates"] == unbroken["estimates"]
    report = run_json("doctor", env=NO_LIBRARY)
    assert report["library"] is None and "no MPI library" in report["warnings"][0]
    done = run_cli(*fit_command, env=NO_LIBRARY, ranks=2)
    assert (done.returncode, done.stdout, done.stderr.count("no MPI library")) == (2, "", 1), done.stderr


@pytest.mark.parametrize("variables", [{"SLURM_NTASKS": "8", "SLURM_PROCID": "3"}, {"SLURM_STEP_NUM_TASKS": "1"}])
def test_a_batch_script_or_a_single_task_runs_alone(variables, monkeypatch):
    monkeypatch.setattr(os, "environ", variables)
    assert (world(), launched_rank()) == (None, 0)


# As Slurm 22.05 sets them. scripts/checks/slurm.sh meets the real ones.
STEP = {"SLURM_STEP_ID": "0", "SLURM_STEP_NUM_TASKS": "4", "SLURM_PROCID": "0", "SLURM_PTY_PORT": "4000"}
PMI2 = {"PMI_RANK": "0", "PMI_SIZE": "4"}
PMIX = {"PMIX_RANK": "0", "PMIX_NAMESPACE": "slurm.pmix.7.0"}
HYDRA = {"MPI_LOCALNRANKS": "3", "PMI_RANK": "2", "PMI_SIZE": "3"}


@pytest.fixture
def below_task(monkeypatch):
    """Return a function that says what `launch` makes of these variables, below a Slurm task of some kind."""
    master, terminal = os.openpty()

    def found(kind, variables):
        name = "/spool/job7/slurm_script" if kind == "batch script" else "sleep"
        stdin, group = terminal if "terminal" in kind else subprocess.DEVNULL, 0 if "own group" in kind else None
        with subprocess.Popen([name, "60"], executable="sleep", stdin=stdin, process_group=group) as task:
            try:
                while b"\x0060\0" not in Path(f"/proc/{task.pid}/cmdline").read_bytes():
                    pass
                monkeypatch.setattr(os, "environ", {**STEP, "SLURM_TASK_PID": str(task.pid), **variables})
                launched = launch()
                return launched and (launched.rank, launched.size)
            finally:
                task.kill()

    yield found
    os.close(master)
    os.close(terminal)


@pytest.mark.parametrize("offered", [{}, PMI2, PMIX])
def test_only_the_tasks_of_srun_count_as_launched(offered, below_task):
    assert below_task("terminal, own group", offered) is None  # typed in the shell of srun --pty
    assert below_task("batch script", offered) is None  # sent from that shell
    assert below_task("terminal", offered) == (0, 4)  # srun --pty of a script that runs lifmpi
    assert below_task("own group", offered) == (0, 4)  # a further srun from the shell, of such a script


@pytest.mark.parametrize("tasks", ["1", "4"])
@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        (HYDRA, (2, 3)),
        ({**PMI2, "OMPI_COMM_WORLD_RANK": "2", "OMPI_COMM_WORLD_SIZE": "3"}, (2, 3)),
        ({"MPI_LOCALNRANKS": "3", "PMI_ID": "2"}, (2, None)),
        ({"PMIX_RANK": "2", "PMIX_NAMESPACE": "prterun-node-9@1"}, (2, None)),
    ],
)
def test_mpirun_outranks_the_step_around_it(variables, expected, tasks, below_task):
    for kind in ("terminal, own group", "helper"):
        assert below_task(kind, {"SLURM_STEP_NUM_TASKS": tasks, **variables}) == expected


def test_mpirun_starts_in_a_shell_whose_step_offers_pmix():
    assert run_json("doctor", ranks=2, env={**STEP, **PMIX, "SLURM_MPI_TYPE": "pmix"})["ranks"] == 2
