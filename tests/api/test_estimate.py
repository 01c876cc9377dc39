"""Whole fits against a known truth."""

import dense
import numpy as np
import pandas as pd
import pytest

import lifmpi

COORDS = np.random.default_rng(0).random((1200, 3))
PLANE = COORDS[:, :2]
TRUTH = {"variance": 2.0, "range": 0.08, "nugget": 0.1}


@pytest.fixture(scope="module")
def field():
    return dense.draw("exponential", TRUTH, PLANE)


def assert_recovers(fit, truth):
    assert fit.converged
    for name, value in truth.items():
        assert abs(fit.estimates[name] - value) < 3.5 * fit.standard_errors[name], name


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("family", dense.FAMILIES)
def test_every_family_in_every_dimension(family, dim):
    truth = {"variance": 2.0, "range": (0.01, 0.08, 0.2)[dim - 1], **dense.FAMILIES[family], "nugget": 0.05}
    coords = COORDS[:700, :dim]
    fit = lifmpi.estimate(coords, dense.draw(family, truth, coords, replicates=4), family=family)
    assert_recovers(fit, truth)
    assert fit.standard_errors["variance"] < 0.4


@pytest.mark.parametrize("angle", [25.0, 120.0, 178.0])
@pytest.mark.parametrize("method", ["lif", "vecchia"])
def test_a_rotated_field_gives_back_its_angle_and_ratio(method, angle):
    y = dense.draw("exponential", {"variance": 1.0, "range_1": 0.2, "range_2": 0.05, "angle": angle}, PLANE)
    found = lifmpi.estimate(PLANE, y, family="exponential", anisotropy="rotated", method=method).estimates
    assert 0 <= found["angle"] < 180 and abs((found["angle"] - angle + 90) % 180 - 90) < 5
    assert found["range_1"] / found["range_2"] == pytest.approx(4, rel=0.25)


@pytest.mark.parametrize(
    "constraints",
    [
        {"bounds": {"angle": (0, 180)}},
        {"bounds": {"angle": (-40, 40)}},
        {"bounds": {"range_1": (0.001, 5), "range_2": (0.001, 5)}, "start": {"angle": 85}},
    ],
)
def test_bounds_that_do_not_bind_leave_a_rotated_fit_as_it_is(constraints):
    y = dense.draw("exponential", {"variance": 1.0, "range_1": 0.2, "range_2": 0.04, "angle": 175}, PLANE[:600])
    fit = lifmpi.estimate(PLANE[:600], y, family="exponential", anisotropy="rotated", **constraints)
    assert (
        fit.estimates["angle"] == pytest.approx(175, abs=4) and fit.estimates["range_1"] > 3 * fit.estimates["range_2"]
    )
    assert fit.intervals["angle"][0] < fit.estimates["angle"] < fit.intervals["angle"][1]


@pytest.mark.parametrize(("west", "width"), [(200, 20), (170, 20), (-190, 20), (0, 360), (-180, 360)])
def test_a_linear_mean_on_the_sphere_is_in_the_longitudes_as_given(west, width):
    coords = PLANE * [width, 20] + [west, 10]
    y = 0.5 * coords[:, 0] + 0.1 * np.random.default_rng(1).normal(size=1200)
    fix = {"variance": 1e-4, "range": 100, "nugget": 0.01}
    found = lifmpi.estimate(coords, y, family="exponential", lonlat=True, mean="linear", fix=fix).coefficients
    assert [found[name]["estimate"] for name in ("intercept", "x")] == pytest.approx([0, 0.5], abs=0.3)
    assert found["x"]["estimate"] == pytest.approx(0.5, abs=0.002)


@pytest.mark.parametrize("count", [500, 6000])
def test_a_smooth_noise_free_field_has_errors_no_smaller_than_the_likelihoods(count):
    coords, truth = np.random.default_rng(1).random(count), {"range": 25 / count, "smoothness": 1.5}
    y = lifmpi.simulate(coords, parameters=truth, simulator="sequential")
    fit, best = (lifmpi.estimate(coords, y, method=method) for method in ("lif", "vecchia"))
    assert fit.standard_errors["range"] > 0.8 * best.standard_errors["range"]
    assert not any("fits badly" in warning for warning in fit.warnings)


def test_axes_in_unrelated_units():
    truth, coords = {"variance": 1.0, "range_1": 3e4, "range_2": 3e-4, "nugget": 0.05}, PLANE * [1e6, 1e-3]
    assert_recovers(
        lifmpi.estimate(coords, dense.draw("exponential", truth, coords), family="exponential", anisotropy="axes"),
        truth,
    )


def test_the_sphere_in_any_convention_of_longitude():
    coords = np.column_stack([360 * PLANE[:, 0], np.degrees(np.arcsin(2 * PLANE[:, 1] - 1))])
    coords[:2] = [[10, 90], [33, -90]]
    truth = {"variance": 1.0, "range": 2000.0, "nugget": 0.05}
    y = dense.draw("exponential", truth, dense.on_sphere(coords))
    fit = lifmpi.estimate(coords, y, family="exponential", lonlat=True)
    assert_recovers(fit, truth)
    coords[::2, 0] += 360
    coords[1::3, 0] -= 360
    assert lifmpi.estimate(coords, y, family="exponential", lonlat=True).estimates == pytest.approx(fit.estimates)


def test_covariates_known_noise_and_pandas(field):
    generator = np.random.default_rng(1)
    table = pd.DataFrame({"east": PLANE[:, 0], "north": PLANE[:, 1], "cover": generator.integers(100, size=1200)})
    noise_sd = generator.uniform(0, 1, 1200)
    y = field + 7 + 0.05 * table.cover - 3 * table.north + noise_sd * generator.normal(size=1200)
    options = {"covariates": table[["cover"]], "noise_sd": noise_sd, "mean": "linear"}
    fit = lifmpi.estimate(table[["east", "north"]], y, family="exponential", **options)
    assert_recovers(fit, TRUTH)
    for name, value in {"intercept": 7, "east": 0, "north": -3, "cover": 0.05}.items():
        assert abs(fit.coefficients[name]["estimate"] - value) < 3.5 * fit.coefficients[name]["standard_error"]


@pytest.mark.parametrize("fixed", [["variance"], ["range"], ["nugget"], ["variance", "nugget"], ["range", "nugget"]])
def test_any_parameters_can_be_fixed(field, fixed):
    fit = lifmpi.estimate(PLANE, field, family="exponential", fix={name: TRUTH[name] for name in fixed})
    assert fit.fixed == fixed and all(fit.estimates[name] == TRUTH[name] for name in fixed)
    assert not set(fixed) & set(fit.standard_errors)
    assert_recovers(fit, {name: value for name, value in TRUTH.items() if name not in fixed})


@pytest.mark.parametrize("method", ["lif", "vecchia", lifmpi.LIF(filter="polynomial", bins=4)])
def test_an_estimate_on_its_bound_says_so(field, method):
    fit = lifmpi.estimate(PLANE, field, family="exponential", method=method, bounds={"nugget": (0.5, 2)})
    assert fit.converged and fit.estimates["nugget"] == 0.5
    assert any("nugget is on its bound" in warning for warning in fit.warnings)


def test_white_noise_is_called_that():
    fit = lifmpi.estimate(PLANE, np.random.default_rng(2).normal(size=1200))
    assert any("no spatial correlation" in warning for warning in fit.warnings)
    assert fit.estimates["variance"] + fit.estimates["nugget"] == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", range(6))
def test_a_weak_correlation_is_not_lost_on_the_plateau_of_white_noise(seed):
    steps, truth = np.arange(100.0)[:, None], {"variance": 1.0, "range": 1.2, "nugget": 0.0}
    y = dense.draw("exponential", truth, steps, seed)
    fit = lifmpi.estimate(steps, y, family="exponential", fix={"nugget": 0})
    ones, ranges = np.ones((100, 1)), np.geomspace(0.2, 10, 25)
    trials = [dense.covariance("exponential", {"variance": y.var(), "range": one}, steps) for one in ranges]
    assert fit.log_likelihood > max(dense.gls(matrix, y, ones)[0] for matrix in trials) - 0.1


def test_a_range_beyond_the_data_has_no_confident_error():
    y = dense.draw("exponential", {"variance": 100.0, "range": 100.0}, PLANE) + 100
    fit = lifmpi.estimate(PLANE, y, family="exponential", mean="zero", fix={"nugget": 0})
    assert any("beyond the extent" in warning for warning in fit.warnings)
    assert fit.standard_errors["range"] is None and fit.standard_errors["variance"] is None
    assert_recovers(fit, {"microergodic": 1.0})


def test_the_fit_keeps_its_own_copy_of_the_data(field):
    coords, y = PLANE.copy(), field.copy()
    fit = lifmpi.estimate(coords, y, family="exponential", fix=TRUTH)
    before = fit.predict([[0.5, 0.5]]).mean
    coords[:], y[:] = 0, 0
    assert fit.predict([[0.5, 0.5]]).mean == before


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"famly": "matern"}, "did you mean 'family'"),
        ({"family": "mattern"}, "did you mean 'matern'"),
        ({"method": "vechia"}, "did you mean 'vecchia'"),
        ({"fix": {"rnage": 1}}, "did you mean 'range'"),
        ({"fix": {"smoothness": 9}}, r"in \[0.05, 8\]"),
        ({"fix": {"variance": 0}}, "above 0"),
        ({"fix": {"nugget": float("nan")}}, "at least 0"),
        ({"family": "gaussian", "fix": {"smoothness": 1}}, "has no smoothness"),
        ({"bounds": {"range": (2, 1)}}, "low < high"),
        ({"bounds": {"range": (1, 2)}, "start": {"range": 3}}, "outside its bounds"),
        ({"method": "vecchia", "bins": 4}, "does not use --bins"),
        ({"bins": 5000}, "at most the number of sites"),
        ({"order": 2}, "no --order"),
        ({"filter": "laplacian"}, "regular grid"),
        ({"filter": "polynomial", "order": 3, "neighbours": 4}, "at least 6 neighbours"),
        ({"covariates": np.c_[PLANE[:, 0], 2 * PLANE[:, 0] + 1]}, "'covariate_1'.*'covariate_2'.* collinear"),
        ({"mean": np.zeros(3)}, "unknown mean"),
        ({"threads": 0}, "threads must be"),
        ({"seed": -1}, "seed must be"),
        ({"anisotropy": "rotated", "lonlat": True}, "plane coordinates"),
    ],
)
def test_bad_usage_names_its_cause(field, keywords, message):
    with pytest.raises(lifmpi.InputError, match=message):
        lifmpi.estimate(PLANE, field, **keywords)


def test_a_bin_too_large_to_finish_is_refused():
    generator = np.random.default_rng(0)
    with pytest.raises(lifmpi.InputError, match="past the limit.*more --bins"):
        lifmpi.estimate(generator.random(210_000), generator.random(210_000), bins=1, threads=1)
