import os
import sys
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture
def comm():
    from mpi4py import MPI

    assert MPI.COMM_WORLD.size > 1
    return MPI.COMM_WORLD


@pytest.fixture
def common_folder(comm):
    """A temporary folder that is the same on all ranks."""
    with tempfile.TemporaryDirectory() as own:
        yield Path(comm.bcast(own))
        comm.Barrier()


def pytest_collection_modifyitems(config, items):
    """Each of the two runs takes its own tests, so that none is ever reported as skipped for want of a flag."""
    wanted = config.getoption("--with-mpi")
    items[:] = [item for item in items if bool(item.get_closest_marker("mpi")) == wanted]


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A rank that fails alone would leave the others waiting."""
    report = yield
    if report.failed and item.config.getoption("--with-mpi"):
        from mpi4py import MPI

        os.write(sys.__stderr__.fileno(), f"\nrank {MPI.COMM_WORLD.rank}: {report.longreprtext}\n".encode())
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture
def saves_every_evaluation(monkeypatch):
    monkeypatch.setattr("lifmpi.workflows.checkpointing.SAVE_INTERVAL", 0)
