"""Run under mpirun with --with-mpi. Every rank asserts."""

import numpy as np
import pytest

import lifmpi
from lifmpi.parallel.node_memory import shared_copy
from lifmpi.parallel.team import run_on

pytestmark = pytest.mark.mpi

COORDS = np.random.default_rng(0).random((6000, 2))
TRUTH = {"variance": 1.0, "range": 0.05, "smoothness": 0.8, "nugget": 0.05}
RESULTS = ("estimates", "standard_errors", "coefficients", "objective", "log_likelihood", "evaluations")


@pytest.fixture(scope="module")
def field():
    return lifmpi.simulate(COORDS, parameters=TRUTH, threads=1)


@pytest.mark.parametrize(
    ("count", "options"),
    [
        (6000, {}),
        (6000, {"method": "vecchia", "anisotropy": "rotated", "family": "exponential"}),
        (1500, {"filter": "polynomial", "binning": "uniform", "bins": 5, "fix": {"smoothness": 0.8}}),
        (40, {}),
    ],
    ids=["default", "vecchia", "polynomial", "idle ranks"],
)
def test_every_rank_gets_the_serial_fit(comm, field, count, options):
    data = (COORDS[:count], field[:count])
    together = lifmpi.estimate(*(data if comm.rank == 0 else (None, None)), comm=comm, **options)
    alone = lifmpi.estimate(*data, threads=1, **options)
    assert together.ranks == comm.size
    assert [getattr(together, key) for key in RESULTS] == [getattr(alone, key) for key in RESULTS]


def test_simulation_and_prediction_have_the_serial_bits(comm, field):
    assert (lifmpi.simulate(COORDS if comm.rank == 0 else None, parameters=TRUTH, comm=comm) == field).all()
    fit, targets = lifmpi.estimate(COORDS, field, fix=TRUTH, comm=comm), np.random.default_rng(1).random((3500, 2))
    together, alone = fit.predict(targets, samples=2, comm=comm), fit.predict(targets, samples=2, threads=1)
    assert all((getattr(together, name) == getattr(alone, name)).all() for name in ("mean", "sd", "samples"))


def test_bad_input_is_raised_on_every_rank(comm):
    with pytest.raises(lifmpi.InputError, match="constant"):
        lifmpi.estimate(COORDS, np.ones(6000), comm=comm)


def test_a_fault_on_one_worker_is_raised_on_every_rank(comm):
    with pytest.raises(ZeroDivisionError):
        run_on(comm, 1, lambda team: team.map(reciprocal, [1, 0, 2]))
    assert run_on(comm, 1, lambda team: team.map(reciprocal, [1, 2, 4, 8])) == [1, 0.5, 0.25, 0.125]


def test_a_result_that_cannot_be_sent_is_an_error_on_every_rank(comm):
    with pytest.raises(TypeError, match="pickle"):
        run_on(comm, 1, lambda team: (rank for rank in range(team.size)))


def test_a_worker_lets_go_of_what_the_master_has_dropped(comm):
    def job(team):
        shared = shared_copy(team, np.arange(5.0))
        before = team.gather(twins_held, team), team.map(element, [1, 2, 3], shared)
        del shared
        return before, team.gather(twins_held, team)

    (held, values), after = run_on(comm, 1, job)
    assert values == [1, 2, 3] and held[1:] == [1] * (comm.size - 1) and not any(after)


def reciprocal(number):
    return 1 / number


def element(at, array):
    return array[at]


def twins_held(team):
    return len(team.registry._kept_alive)
