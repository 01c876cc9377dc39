"""The filters, products and solver of the method score, against dense algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

from lifmpi.estimators.score.products import Toeplitz
from lifmpi.estimators.score.sites import Sites
from lifmpi.estimators.score.whitening import Conditional, Differences, Laplacian, Rows
from lifmpi.linalg.conjugate_gradients import solve_block
from lifmpi.model.covariance import Covariance
from lifmpi.model.kernels.precise import precise_layer
from lifmpi.model.specification import Model
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.differences import added_rows, difference_rows
from lifmpi.sites.lattice import find_lattice

TEAM = Team(None, 1)
quick = settings(max_examples=25, deadline=None, derandomize=True, database=None)
gap_lists = st.lists(st.floats(0.01, 10), min_size=3, max_size=20)


def filter_matrix(positions, order):
    return Rows(*difference_rows(positions, order), len(positions)).apply(np.eye(len(positions))).T


def on_grid(shape):
    points = np.indices(shape).reshape(len(shape), -1).T * np.array([1.0, 0.7, 1.3])[: len(shape)]
    return Sites(points.copy(order="C"), np.empty(0), np.zeros(len(points)), find_lattice(points), None)


def matern(dim, smoothness, reach, nugget=0.0):
    values = {"variance": 2.0, "range": reach, "smoothness": smoothness, "nugget": nugget}
    return Covariance(Model("matern", "none", dim), values)


def whitened_condition(whitening, correlation, points):
    whitening.update(TEAM, correlation)
    identity = np.eye(len(points))
    matrix = whitening.apply(identity).T
    np.testing.assert_allclose(whitening.transposed(identity), matrix, atol=1e-12 * np.abs(matrix).max())
    covariance = correlation.between(points, points) + correlation.values["nugget"] * identity
    values = np.linalg.eigvalsh(matrix @ covariance @ matrix.T)
    assert values[0] > 0
    return values[-1] / values[0]


@quick
@given(gap_lists)
def test_first_differences_whiten_brownian_motion(gaps):
    positions = np.cumsum([1.0, *gaps])
    rows = filter_matrix(positions, 1)
    np.testing.assert_allclose(rows @ np.minimum.outer(positions, positions) @ rows.T, np.eye(len(rows)), atol=1e-9)


@quick
@given(gap_lists)
def test_second_differences_meet_the_bound_for_integrated_brownian_motion(gaps):
    positions = np.cumsum([1.0, *gaps])
    augmented = filter_matrix(positions, 2)
    rows = np.delete(augmented, added_rows(2), axis=0)
    filtered = rows @ np.abs(positions[:, None] - positions) ** 3 @ rows.T
    np.testing.assert_allclose(np.diag(filtered), 1.0, rtol=1e-8)
    assert np.linalg.cond(filtered) <= 3 + 2 * np.sqrt(2)
    assert np.linalg.matrix_rank(augmented) == len(positions)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("nugget", [0.0, 0.01])
def test_condition_on_a_line_stays_bounded(order, nugget):
    correlation = matern(1, order - 0.5, 20.0, nugget)

    def condition(count):
        positions = np.sort(np.random.default_rng(0).uniform(0, 100, count))
        sites = Sites(positions[:, None].copy(), np.empty(0), np.zeros(count), None, positions)
        return whitened_condition(Differences(TEAM, sites, order), correlation, sites.points)

    assert condition(400) < 1.5 * condition(50)  # unfiltered, it grows at least 64-fold


def test_condition_on_a_grid_stays_bounded():
    def condition(size):
        sites, correlation = on_grid((size, size)), matern(2, 1.0, size / 4)
        return whitened_condition(Laplacian(TEAM, sites, 2, correlation.metric(), 0), correlation, sites.points)

    assert condition(30) < 2 * condition(15)  # unfiltered, it grows 16-fold


@pytest.mark.parametrize(("shape", "order"), [((9, 13), 0), ((9, 13), 4), ((6, 5, 7), 2), ((7, 1, 9), 2), ((3, 9), 2)])
def test_grid_filters_have_full_rank_and_their_transposes(shape, order):
    sites, correlation = on_grid(shape), matern(len(shape), 1.5, 3.0)
    plain = np.linalg.cond(correlation.between(sites.points, sites.points))
    for whitening in (
        Laplacian(TEAM, sites, order, correlation.metric(), 0),
        Conditional(TEAM, sites, np.arange(len(sites.points)), correlation.metric(), 0),
    ):
        assert whitened_condition(whitening, correlation, sites.points) < plain / 10


@pytest.mark.parametrize("smoothness", [0.3, 1.0, 2.5])
def test_variogram_has_nearly_all_digits(smoothness):
    distance, correlation = np.geomspace(1e-3, 40, 3000), matern(1, smoothness, 1.0)
    scale = 2 ** (1 - smoothness) / special.gamma(smoothness) * distance**smoothness
    by_range = Covariance(correlation.model, correlation.values, ["range"])
    # The look-up table misses these tolerances a thousandfold.
    np.testing.assert_allclose(
        1 - precise_layer(by_range, [distance]), scale * special.kv(smoothness, distance), 0, 1e-13
    )
    slope = scale * distance * special.kv(smoothness - 1, distance)
    np.testing.assert_allclose(-precise_layer(by_range, [distance], 1), slope, 0, 1e-13)


@quick
@given(st.lists(st.integers(2, 7), min_size=1, max_size=3))
def test_fft_product_is_the_dense_one(shape):
    sites, correlation = on_grid(shape), matern(len(shape), 0.8, 2.0)
    products = Toeplitz(TEAM, sites, 1)
    products.update(TEAM, correlation, 1)
    dense = correlation.between(sites.points, sites.points)
    np.testing.assert_allclose(products.times(np.eye(len(dense))), dense, atol=1e-8)


def test_block_solver_takes_dependent_and_empty_right_hand_sides():
    generator = np.random.default_rng(0)
    root = generator.normal(size=(60, 90))
    matrix, right = root @ root.T, generator.normal(size=(5, 60))
    right[3], right[4] = right[0] - 2 * right[1], 0.0
    solution, iterations = solve_block(lambda vectors: vectors @ matrix, right, 1e-9, 100)
    np.testing.assert_allclose(solution, np.linalg.solve(matrix, right.T).T, atol=1e-8)
    assert iterations < solve_block(lambda vectors: vectors @ matrix, right[:1], 1e-9, 100)[1] / 1.5


@pytest.mark.parametrize(
    "times",
    [
        lambda vectors: vectors * np.linspace(-1, 2, 50),
        lambda vectors: vectors * np.nan,
        lambda vectors: (vectors * np.linspace(1, 2, 50)).astype(np.float32).astype(float),
        lambda vectors: vectors * np.geomspace(1, 1e12, 50),
    ],
    ids=["indefinite", "not finite", "rounded", "slow"],
)
def test_block_solver_owns_up_to_failure(times):
    assert solve_block(times, np.random.default_rng(0).normal(size=(2, 50)), 1e-12, 30)[1] == np.inf
