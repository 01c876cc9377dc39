"""The covariance of Paciorek and Schervish, against its dense formula at the parameters that a prediction reports."""

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import lifmpi
from lifmpi.data.geometry import Geometry
from lifmpi.model.covariance import Covariance
from lifmpi.model.local_parameters import Surfaces
from lifmpi.model.nonstationary import NonstationaryCovariance
from lifmpi.model.specification import Model

COUNT, EVERYTHING = 160, "variance,range,anisotropy,nugget"
CASES = {
    "line": (1, {"family": "matern", "vary": "variance,range,nugget"}),
    "plane": (2, {"family": "exponential", "anisotropy": "rotated", "vary": EVERYTHING}),
    "nested": (2, {"family": "gaussian+exponential", "anisotropy": "rotated+none", "vary": EVERYTHING}),
    "space": (3, {"family": "exponential", "anisotropy": "axes", "vary": EVERYTHING}),
    "sphere": (2, {"family": "exponential", "lonlat": True, "method": "vecchia"}),
    "compact": (2, {"family": "spherical", "vary": "variance,nugget"}),
}


@pytest.fixture(scope="module", params=CASES)
def case(request):
    (dim, options), generator = CASES[request.param], np.random.default_rng(0)
    sites = generator.random((COUNT + 5, dim))
    values = lifmpi.simulate(sites**2, family="exponential", parameters={"range": 0.2}, threads=1) * 3 ** sites[:, 0]
    values += 5 + 0.5 * sites[:, -1] * generator.standard_normal(len(sites))
    fit = lifmpi.estimate(40 * sites[:COUNT], values[:COUNT], regions=4, penalty=0.3, threads=1, **options)
    return fit, 40 * sites, values[:COUNT]


def formula(fit, coords):
    """Return the covariance of the field, and the nuggets."""
    local, points = (
        fit.predict(coords, parameters=True).parameters,
        Geometry(coords.shape[1], fit.lonlat).points(coords),
    )
    families, lags, total = fit.family.split("+"), points[:, None] - points, 0.0
    for number, family in enumerate(families, 1):
        own = {
            name.partition(".")[0]: one for name, one in local.items() if name.partition(".")[2] in ("", str(number))
        }
        ranges = np.array([own.get("range", own.get(f"range_{axis + 1}")) for axis in range(points.shape[1])]).T
        roots = np.eye(points.shape[1]) * ranges[:, None]
        if "angle" in own:
            cos, sin = np.cos(np.radians(own["angle"])), np.sin(np.radians(own["angle"]))
            roots = np.moveaxis(np.array([[cos, -sin], [sin, cos]]), 2, 0) @ roots
        ellipses = roots @ roots.transpose(0, 2, 1)
        means, scales = (ellipses[:, None] + ellipses) / 2, own["variance"] ** 0.5 * np.linalg.det(ellipses) ** 0.25
        distances = np.sqrt(np.einsum("abi,abij,abj->ab", lags, np.linalg.inv(means), lags))
        correlations = dense.correlation(family, distances, own.get("smoothness", [None])[0])
        total = total + np.outer(scales, scales) / np.sqrt(np.linalg.det(means)) * correlations
    return total, local["nugget"]


def kriging(fit, coords, values):
    """Return the means and the covariance of ordinary kriging at the coordinates that follow the sites."""
    field, nuggets = formula(fit, coords)
    inverse, cross = np.linalg.inv(field[:COUNT, :COUNT] + np.diag(nuggets[:COUNT])), field[COUNT:, :COUNT]
    level, left = inverse.sum(axis=0) @ values / inverse.sum(), 1 - cross @ inverse.sum(axis=0)
    errors = field[COUNT:, COUNT:] - cross @ inverse @ cross.T + np.outer(left, left) / inverse.sum()
    return level + cross @ inverse @ (values - level), errors, nuggets[COUNT:]


def test_the_likelihood(case):
    fit, coords, values = case
    field, nuggets = formula(fit, coords[:COUNT])
    level = np.full(COUNT, fit.coefficients["intercept"]["estimate"])
    expected = stats.multivariate_normal(level, field + np.diag(nuggets)).logpdf(values)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-4) and np.ptp(np.log(np.diag(field))) > 0.1


@pytest.mark.parametrize("neighbours", [None, COUNT])
def test_kriging(case, neighbours):
    fit, coords, values = case
    (mean, errors, nuggets), guess = kriging(fit, coords, values), fit.predict(coords[COUNT:], neighbours=neighbours)
    assert guess.mean == pytest.approx(mean, abs=1e-5) and guess.sd**2 == pytest.approx(np.diag(errors), rel=1e-4)
    assert guess.sd_observed**2 == pytest.approx(np.diag(errors) + nuggets, rel=1e-4)


def test_samples(case):
    fit, coords, values = case
    coords = np.vstack([coords[:COUNT], coords[COUNT] + 0.3 * np.arange(4)[:, None]])
    mean, errors, _ = kriging(fit, coords, values)
    samples = fit.predict(coords[COUNT:], neighbours=COUNT, samples=4000, seed=1).samples
    white = np.linalg.solve(np.linalg.cholesky(errors), samples - mean[:, None])
    np.testing.assert_allclose(white @ white.T / 4000, np.eye(4), atol=0.11)  # five standard errors


@pytest.mark.parametrize("case", ["plane", "nested"], indirect=True)
def test_an_average_over_a_cell(case):
    fit, coords, values = case
    cell = 20 + 6 * ((np.indices((12, 12)).reshape(2, -1).T + 0.5) / 12 - 0.5)
    mean, errors, _ = kriging(fit, np.vstack([coords[:COUNT], cell]), values)
    guess, sd = fit.predict([[20, 20]], over="cells", cell_size=6), np.sqrt(errors.mean())
    assert guess.mean == pytest.approx(mean.mean(), abs=0.05 * sd) and guess.sd == pytest.approx(sd, rel=0.05)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 30), st.integers(0, 1000), st.sampled_from(["exponential", "gaussian"]))
def test_it_is_positive_definite_however_wildly_the_regions_differ(count, seed, family):
    generator, names = np.random.default_rng(seed), ("variance", "range_1", "range_2", "angle", "nugget")
    typical, *regions = (
        dict(zip(names, np.exp(generator.normal([0, -2, -2, 4, 0], 1.5)), strict=True)) for _ in range(count + 1)
    )
    covariance = NonstationaryCovariance.through(
        Covariance(Model(family, "rotated", 2), typical), generator.random((count, 2)), regions
    )
    points = generator.uniform(-0.2, 1.2, (150, 2))
    matrix, sills = covariance.between(points, points), covariance.sills_at(points)
    assert np.diag(matrix) == pytest.approx(sills) and (covariance.nuggets_at(points) >= 0).all()
    assert np.linalg.eigvalsh(matrix / np.sqrt(np.outer(sills, sills)))[0] > -1e-7


def test_a_surface_follows_a_smooth_function_and_is_bounded_far_away():
    centres = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8
    points = np.random.default_rng(0).uniform(1 / 16, 15 / 16, (2000, 2))
    surfaces = Surfaces.through(centres, np.sin(2 * np.pi * centres[:, :1]), np.eye(2))
    assert np.std(surfaces.at(points)[0] - np.sin(2 * np.pi * points[:, 0])) < 0.04  # steps would miss by 0.16
    assert np.abs(surfaces.at(np.array([[1e9, 0], [-3, 0.5], [1.2, 1.2]]))).max() < 1


@pytest.mark.parametrize("case", ["plane"], indirect=True)
def test_the_parameters_take_the_shape_of_a_grid_and_are_empty_where_it_is(case):
    grid = case[0].grid(10, (0, 0, 80, 40), max_distance=8, parameters=True)
    assert (np.isnan(grid.parameters["angle"]) == np.isnan(grid.mean)).all() and 0 < np.isnan(grid.mean).mean() < 1
    np.testing.assert_array_equal(grid.to_frame()["nugget"], grid.parameters["nugget"].ravel())
