"""The two stages of sparse precision selection, each against a solver that shares no code with it."""

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize
from scipy.spatial.distance import cdist

from lifmpi.estimators.sps import admm
from lifmpi.estimators.sps.blocks import Block
from lifmpi.estimators.sps.least_squares import profile
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.specification import Model

TRUTH = {"variance": 2.0, "range": 0.2, "nugget": 0.5}


def first_stage(count, replicates, penalty=0.25, seed=0):
    points = np.random.default_rng(seed).random((count, 2))
    values = dense.draw("exponential", TRUTH, points, seed, replicates)
    return values, values @ values.T / replicates, penalty * np.mean(values**2) * admm.distance_weights(points)


def dual_solution(sample, weights):
    """Maximise log det (S + W) over |W| ≤ weights by L-BFGS-B, with a parabola for the logarithm near and below 0."""
    lower, least = np.tril_indices(len(sample)), 1e-2 * weights.min()

    def matrix(shares):
        half = np.zeros_like(sample)
        half[lower] = shares
        return sample + weights * (half + np.tril(half, -1).T)

    def loss(shares):
        values, vectors = np.linalg.eigh(matrix(shares))
        safe = np.maximum(values, least)
        below = values / safe - 1
        slope = weights * ((vectors * (1 - below) / safe) @ vectors.T)
        return -(np.log(safe) + below - below**2 / 2).sum(), -(slope + np.tril(slope, -1))[lower]

    start, options = np.eye(len(sample))[lower], {"ftol": 0, "gtol": 1e-10, "maxcor": 30}
    return matrix(optimize.minimize(loss, start, jac=True, bounds=[(-1, 1)] * len(start), options=options).x)


@pytest.mark.parametrize("replicates", [1, 3, 12, 60])  # the stretched norm and the plain one; low and full rank
def test_admm_meets_the_optimality_conditions_and_agrees_with_scipy(replicates):
    values, sample, weights = first_stage(20, replicates)
    solution = admm.solve(values, weights, tolerance=1e-10, most_iterations=5000)
    precision, inverse = solution.precision, np.linalg.inv(solution.precision)
    shares, used = (inverse - sample) / weights, precision != 0
    assert solution.converged and np.linalg.eigvalsh(precision)[0] > 0
    assert 20 < used.sum() < 400
    assert np.abs(shares).max() < 1 + 1e-4
    assert shares[used] == pytest.approx(np.sign(precision[used]), abs=1e-4)
    assert (sample * precision + weights * np.abs(precision)).sum() == pytest.approx(20, abs=1e-5)  # no duality gap
    assert solution.covariance == pytest.approx(inverse, abs=1e-5)
    assert solution.covariance == pytest.approx(dual_solution(sample, weights), abs=1e-4)  # what L-BFGS-B reaches


@pytest.mark.parametrize("replicates", [1, 40])
def test_the_usual_tolerance_takes_few_iterations_and_goes_most_of_the_way(replicates):
    values, sample, weights = first_stage(100, replicates, penalty=0.1)
    usual, tight = admm.solve(values, weights), admm.solve(values, weights, 1e-5, 2000)
    assert usual.converged and tight.converged and usual.iterations < 40
    assert np.linalg.norm(usual.covariance - tight.covariance) < 0.01 * np.linalg.norm(tight.covariance)
    assert np.linalg.norm(usual.covariance - tight.covariance) < 0.25 * np.linalg.norm(sample - tight.covariance)


def test_admm_says_when_it_ran_out_of_iterations():
    values, _, weights = first_stage(20, 1)
    assert not admm.solve(values, weights, most_iterations=3).converged


@pytest.mark.parametrize(("tolerance", "error"), [(1e-3, 1e-4), (0.0, 1e-11)])  # single and double precision
def test_the_prox_solves_its_equation(tolerance, error):
    matrix = np.random.default_rng(0).normal(size=(37, 37))
    matrix += matrix.T
    result, values = admm.log_det_prox(matrix, 3.0, tolerance)
    assert 3 * result - np.linalg.inv(result) == pytest.approx(matrix, abs=error)
    assert values == pytest.approx(np.linalg.eigvalsh(result), abs=error) and values.min() > 0


def test_weights_are_the_distances_with_the_nearest_on_the_diagonal():
    expected = np.array([[3, 3, 5], [3, 3, 4], [5, 4, 4]]) / 5
    assert admm.distance_weights(np.array([[0.0, 0], [3, 0], [3, 4]])) == pytest.approx(expected)
    assert admm.distance_weights(np.array([[0.0], [0], [1]]))[0] == pytest.approx([0.01, 0.01, 1])


def second_stage(model, values, points, estimate, fixed=None, **bounds):
    fixed, wide = fixed or {}, dict.fromkeys(model.names, (0.0, np.inf))
    space = ParameterSpace(model, fixed, {name: bounds.get(name, wide[name]) for name in wide if name not in fixed})
    return profile(space, values, Block(points, estimate).moments(Covariance(model, values, space.free)))


@pytest.mark.parametrize(
    ("family", "anisotropy", "shape"),
    [
        *((family, "none", {"range": 0.3}) for family in dense.FAMILIES),
        ("matern", "rotated", {"range_1": 0.4, "range_2": 0.1, "angle": 25.0}),
        ("exponential", "axes", {"range_1": 0.4, "range_2": 0.1, "range_3": 0.7}),
    ],
)
def test_loss_and_slopes_match_the_dense_formula(family, anisotropy, shape):
    model = Model(family, anisotropy, 3 if anisotropy == "axes" else 2)
    points = np.random.default_rng(1).random((43, model.dim))
    values = {"variance": 2.0, **shape, **dense.FAMILIES[family], "nugget": 0.5}
    estimate = np.cov(dense.draw(family, values, points, replicates=6))
    point = second_stage(model, values, points, estimate)

    def loss(name="variance", step=0.0):
        moved = point.values[name] + np.degrees(step) if name == "angle" else point.values[name] * np.exp(step)
        return ((estimate - dense.covariance(family, {**point.values, name: moved}, points)) ** 2).sum()

    assert point.loss == pytest.approx(loss(), rel=1e-8)  # the look-up table's accuracy
    differences = [(loss(name, -1e-5) - loss(name, 1e-5)) / 2e-5 for name in model.shape_names]
    assert point.slopes == pytest.approx(differences, rel=1e-4)


@settings(max_examples=60)
@given(
    st.integers(2, 20),
    st.floats(-2, 3),
    st.floats(-2, 3),
    st.sampled_from([(0.0, np.inf), (0.5, 1.0), (2.0, 9.0)]),
    st.sampled_from([(0.0, np.inf), (0.5, 1.0), (2.0, 9.0)]),
)
def test_the_closed_form_is_bounded_least_squares(count, signal, noise, variance, nugget):
    generator = np.random.default_rng(count)
    points, scatter = generator.random((count, 2)), generator.normal(size=(count, count))
    correlation = np.exp(-cdist(points, points) / 0.2)
    estimate = signal * correlation + noise * np.eye(count) + (scatter + scatter.T) / 10
    point = second_stage(Model("exponential", "none", 2), TRUTH, points, estimate, variance=variance, nugget=nugget)
    columns = np.column_stack([correlation.ravel(), np.eye(count).ravel()])
    expected = optimize.lsq_linear(columns, estimate.ravel(), np.transpose([variance, nugget]), method="bvls").x
    assert [point.values["variance"], point.values["nugget"]] == pytest.approx(expected, abs=1e-5)
