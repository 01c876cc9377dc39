"""Run under mpirun with --with-mpi: transforms, classes and averages have the bits of one process."""

import numpy as np
import pytest
import shapely
from formats.test_pinned_results import survey

import lifmpi

pytestmark = pytest.mark.mpi


@pytest.mark.parametrize("transform", ["boxcox", "normal-score"])
def test_ranks_answer_as_one_process(comm, transform):
    (coords, values), own = survey(500), np.array_split(np.arange(500), comm.size)[comm.rank]
    values, soil = np.exp(values / 2), np.array(["clay", "sand", "peat"])[np.arange(500) // 200]  # no rank has all
    options = {"family": "exponential", "transform": transform, "threads": 1}

    def answers(comm, rows):
        together = {"comm": comm, "threads": 1}
        fit = lifmpi.estimate(coords[rows], values[rows], covariates=soil[rows], **options, comm=comm, distributed=True)
        plain = lifmpi.estimate(coords, values, **options, comm=comm)
        guesses = [
            fit.predict(coords[::50] + 0.01, soil[::50], quantiles=[0.1, 0.9], exceeds=4, **together),
            plain.grid(0.1, over="cells", max_distance=0.03, mask=shapely.box(0, 0, 0.7, 1), **together),
            plain.predict(
                over=[shapely.box(0, 0, 0.5, 0.9), shapely.Point(0.7, 0.7).buffer(0.1)], samples=3, **together
            ),
        ]
        arrays = [part for guess in guesses for part in vars(guess).values() if isinstance(part, np.ndarray)]
        twice = {"covariates": soil[::25].repeat(2), **together}
        totals = fit.total(coords[::25].repeat(2, axis=0) + 0.01, np.arange(40), "covariate_1", **twice)
        return totals, fit.log_likelihood, fit.coefficients, [(part.shape, part.tobytes()) for part in arrays]

    found = answers(comm, own)
    assert found == answers(None, slice(None))


def test_ranks_validate_and_add_up_counts_as_one_process(comm):
    coords, values = survey(200)
    counts = np.random.default_rng(0).poisson(np.exp(values - values.mean()))

    def answers(comm):
        together = {"comm": comm, "threads": 1}
        fit = lifmpi.estimate(coords, counts, family="exponential", response="poisson", **together)
        return fit.validate(folds="random", **together).to_dict(), fit.total(cell_size=0.2, **together)

    assert answers(comm) == answers(None)
