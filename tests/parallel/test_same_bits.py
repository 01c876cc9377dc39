import os

import numpy as np
import pytest
from launch import run_json, run_python

import lifmpi
from lifmpi.parallel.assignment import assign
from lifmpi.parallel.threads import fair_share

RESULTS = ("estimates", "standard_errors", "coefficients", "objective", "log_likelihood")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, generator = tmp_path_factory.mktemp("bits"), np.random.default_rng(0)
    coords, cover = np.round(generator.random((9000, 2)), 3), generator.random(9000)  # with ties and repeats
    table = np.column_stack(
        [coords, cover, cover + lifmpi.simulate(coords, parameters={"range": 0.05, "nugget": 0.05})]
    )
    for name, rows in (("data", table), ("shuffled", generator.permutation(table))):
        np.savetxt(folder / f"{name}.csv", rows, delimiter=",", header="x,y,cover,height", comments="")
    return folder


def fitted(path, *flags, **options):
    fit = run_json("fit", path, "--value", "height", "--covariates", "cover", *flags, **options)
    assert fit["ranks"] == (options.get("ranks") or 1)
    return [fit[key] for key in RESULTS]


@pytest.fixture(scope="module")
def reference(folder):
    return fitted(folder / "data.csv", "--threads", 1)


@pytest.mark.parametrize("ranks", [1, 2, 3, 5, int(os.environ.get("MANY_RANKS", 13))])
def test_any_number_of_ranks(folder, reference, ranks):
    assert fitted(folder / "data.csv", ranks=ranks) == reference


def test_threads_and_shuffled_rows(folder, reference):
    assert fitted(folder / "shuffled.csv", "--threads", 2) == reference


@pytest.mark.parametrize(
    "flags", ["--family spherical+matern --anisotropy none+axes", "--family exponential --method vecchia --regions 6"]
)
def test_nested_and_regional_models(folder, flags):
    alone = fitted(folder / "data.csv", *flags.split(), "--threads", 2)
    assert fitted(folder / "shuffled.csv", *flags.split(), ranks=3) == alone


SORTING = """
import numpy as np
from mpi4py import MPI
from lifmpi.parallel.team import Team
from lifmpi.sites.sorting import sort_rows
MPI.COMM_WORLD.Barrier()
tree = sort_rows(Team(threads=1), np.random.default_rng(0).random((500, 2)), np.eye(2), 0)
if (orders := MPI.COMM_WORLD.gather(tree.order.tolist())):
    print(set(map(tuple, orders)))
"""


def test_ranks_that_fill_a_cold_cache_together(tmp_path):
    """All kernels are cached alike, so a few that compile quickly will do."""
    env, expected = {"NUMBA_CACHE_DIR": tmp_path}, run_python("-c", SORTING).stdout
    assert expected and run_python("-c", SORTING, ranks=3, env=env).stdout == expected
    written = {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.code")}
    assert run_python("-c", SORTING, ranks=3, env=env).stdout == expected
    assert written and written == {path: path.stat().st_mtime_ns for path in tmp_path.rglob("*.code")}


def test_assignment_is_complete_and_balanced():
    costs = np.random.default_rng(0).uniform(1, 3, 500)
    shares = assign(costs, 64)
    assert sorted(item for share in shares for item in share) == list(range(500))
    assert max(costs[share].sum() for share in shares) < 1.1 * costs.sum() / 64


def test_threads_are_a_fair_share_of_the_cores():
    eight = frozenset(range(8))
    assert fair_share(eight, [eight] * 3) == 2
    assert fair_share(eight, [eight] * 64) == 1
    assert fair_share(eight, [eight, frozenset(range(8, 16))]) == 8
