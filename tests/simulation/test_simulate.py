import dense
import numpy as np
import pytest

import lifmpi
from lifmpi.simulation.sites import draw_sites

GRID = np.indices((7, 6)).reshape(2, -1).T[np.random.default_rng(0).permutation(42)[:39]] * [0.1, 0.15]
ROTATED = {"variance": 2.0, "range_1": 0.3, "range_2": 0.1, "angle": 35.0, "nugget": 0.2}


def assert_covariance(fields, expected):
    """Whitened, the draws are independent standard normals: allow five standard errors on every moment."""
    white = np.linalg.solve(np.linalg.cholesky(expected), fields)
    count = fields.shape[1]
    assert np.abs(white @ white.T / count - np.eye(len(white))).max() < 5 * np.sqrt(2 / count)


@pytest.mark.parametrize("simulator", ["cholesky", "circulant", "sequential"])
@pytest.mark.parametrize("family", dense.FAMILIES)
def test_fields_have_the_models_covariance(family, simulator):
    values = {**ROTATED, **dense.FAMILIES[family], **({"smoothness": 4} if family == "rational-quadratic" else {})}
    fields = lifmpi.simulate(
        GRID, family=family, anisotropy="rotated", parameters=values, simulator=simulator, replicates=2500
    )
    assert_covariance(fields, dense.covariance(family, values, GRID))


@pytest.mark.parametrize("simulator", ["cholesky", "circulant", "sequential"])
@pytest.mark.parametrize(("family", "anisotropy", "values"), dense.NESTED)
def test_nested_fields_have_the_sum_of_the_covariances(family, anisotropy, values, simulator):
    options = {"family": family, "anisotropy": anisotropy, "parameters": values, "simulator": simulator}
    assert_covariance(lifmpi.simulate(GRID, replicates=2500, **options), dense.covariance(family, values, GRID))


@pytest.mark.parametrize("family", dense.FAMILIES)
def test_a_spectral_field_has_the_models_variogram(family):
    values, first = (
        {"variance": 2.0, "range": 1.0, **dense.FAMILIES[family]},
        1e4 * np.random.default_rng(0).random((1000, 2)),
    )
    field = lifmpi.simulate(
        np.vstack([first, first + [0.3, 0.4]]), family=family, parameters=values, simulator="spectral"
    )
    expected = 2 * (1 - dense.correlation(family, np.array(0.5), values.get("smoothness")))
    assert np.mean((field[:1000] - field[1000:]) ** 2) / 2 == pytest.approx(expected, rel=4 * np.sqrt(2 / 1000))


def test_a_large_sequential_field_is_white_under_the_dense_covariance_of_a_subset():
    coords, values = np.random.default_rng(0).random((20_000, 2)), {"variance": 1.0, "range": 0.05, "smoothness": 1.0}
    field = lifmpi.simulate(coords, parameters=values)
    white = np.linalg.solve(np.linalg.cholesky(dense.covariance("matern", values, coords[:1000])), field[:1000])
    assert white.var() == pytest.approx(1, abs=4 * np.sqrt(2 / 1000))


@pytest.mark.parametrize("simulator", ["cholesky", "sequential"])
def test_repeated_and_missing_sites_and_a_singular_model(simulator):
    coords = np.r_[np.linspace(0, 1, 200), 0.0, np.nan]
    fields = lifmpi.simulate(coords, family="gaussian", parameters={"range": 0.5}, simulator=simulator, replicates=400)
    # So smooth a field needs a trace of noise to be drawn sequentially.
    assert np.isnan(fields[-1]).all() and np.abs(fields[0] - fields[-2]).max() <= 1e-3 * (simulator == "sequential")
    assert fields[:-1].var() == pytest.approx(1, abs=0.25)


def test_a_singular_cholesky_field_keeps_its_smoothness():
    coords = np.random.default_rng(0).random(500)
    field = lifmpi.simulate(coords, parameters={"range": 0.2, "smoothness": 2.5})
    assert lifmpi.estimate(coords, field, method="vecchia").estimates["smoothness"] == pytest.approx(2.5, abs=0.35)


def test_a_rotated_range_left_out_respects_the_order_of_the_two():
    alone, both = {"range_1": 0.01}, {"range_1": 0.01, "range_2": 0.01}
    first, second = (lifmpi.simulate(GRID, anisotropy="rotated", parameters=given) for given in (alone, both))
    assert (first == second).all()


def test_the_seed_decides():
    first, again, other = (lifmpi.simulate(GRID, seed=seed) for seed in (1, 1, 2))
    assert first.shape == (39,) and (first == again).all() and (first != other).all()


def test_circulant_needs_a_grid():
    with pytest.raises(lifmpi.InputError, match="regular plane grid"):
        lifmpi.simulate(np.random.default_rng(0).random((20, 2)), simulator="circulant")


def test_the_perturbed_lattice_is_the_papers():
    lattice, moved = draw_sites("lattice", 2500, 2, 5.0, None, 0), draw_sites("perturbed", 2500, 2, 5.0, 3.0, 0)
    assert np.unique(lattice) == pytest.approx(np.arange(1, 51) / 10)
    assert [(moved - lattice).min(), (moved - lattice).max()] == pytest.approx([-0.3, 0.3], abs=0.002)
