"""Launchers that do and do not suit the library, and what `lifmpi doctor` says of them."""

import json
import os

import pytest
from launch import run_cli, run_json

from lifmpi.runtime.threads import usable_cores
from lifmpi.runtime.world import launched_rank, world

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
