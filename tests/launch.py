"""Running the command line as a user does."""

import io
import json
import os
import shutil
import subprocess
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

# Open MPI needs these to run as root and with more ranks than cores. MPICH ignores them.
_OPEN_MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "PRTE_MCA_hwloc_default_binding_policy": "none",
}


def environment(**extra):
    strict = {"PYTHONWARNINGS": "error::RuntimeWarning"}  # no library's warning may reach a user
    return {**os.environ, **_OPEN_MPI, **strict, **{name: str(value) for name, value in extra.items()}}


def python_command(*arguments, ranks=None):
    """Return the command line, under the mpirun that is installed beside this Python if `ranks` is given."""
    command = [sys.executable, *map(str, arguments)]
    if ranks is None:
        return command
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or shutil.which("mpirun")
    assert launcher, "the tests need an mpirun: install the mpich or openmpi extra"
    return [launcher, "-n", str(ranks), *command]


def run_python(*arguments, ranks=None, env=None, cwd=None, timeout=400):
    """Return the finished process. A hang ends in an error, after the launcher has been told to end its ranks."""
    command, pipe = python_command(*arguments, ranks=ranks), subprocess.PIPE
    options = {"stdin": subprocess.DEVNULL, "stdout": pipe, "stderr": pipe, "text": True, "cwd": cwd}
    with subprocess.Popen(command, env=environment(**(env or {})), **options) as process:
        try:
            stdout, stderr = process.communicate(timeout=timeout)
        except subprocess.TimeoutExpired:
            process.terminate()
            raise
    return subprocess.CompletedProcess(command, process.returncode, stdout, stderr)


def run_cli(*arguments, **options):
    return run_python("-m", "lifmpi", *arguments, **options)


def run_json(*arguments, **options):
    """Return the JSON of a command that must succeed."""
    done = run_cli(*arguments, "--json", **options)
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def run_here(*arguments):
    """Do as `run_cli` in this process, which spares starting another."""
    from lifmpi.cli.main import main

    with redirect_stdout(io.StringIO()) as stdout, redirect_stderr(io.StringIO()) as stderr:
        status = main([*map(str, arguments)])
    return subprocess.CompletedProcess(arguments, status, stdout.getvalue(), stderr.getvalue())


def json_here(*arguments):
    done = run_here(*arguments, "--json")
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)
