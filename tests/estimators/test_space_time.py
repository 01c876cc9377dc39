"""Models with a time or a depth, against dense formulas and known truths."""

import dense
import numpy as np
import pandas as pd
import pytest
import several
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import dense_loss, loss_for, problem_of, slopes_of
from shared_data import shared_file

import lifmpi
from lifmpi.inference.likelihood import Likelihood
from lifmpi.model import rotation
from lifmpi.sites.store import compact_groups

PLAIN = {"variance": 2.0, "nugget": 0.1}
PSI = {"time_range": 0.4, "time_smoothness": 0.7}
GNEITING = PSI | {"interaction": 0.6}
ELLIPSOID = {"range_1": 0.6, "range_2": 0.25, "range_3": 0.08, "angle": 115.0, "dip": 25.0, "roll": -35.0}
LAYERS = {"range_1": 0.5, "range_2": 0.1}
TWO = {f"{name}.1": value for name, value in ({"variance": 0.5, "range": 0.2} | GNEITING).items()}
TWO |= {"variance.2": 1.0, "range.2": 0.6, "time_range.2": 3.0, "time_smoothness.2": 0.3, "interaction.2": 0.2}
# Family, anisotropy, space-time model, spatial coordinates and parameters.
MODELS = {
    "gneiting": ("matern", "none", "gneiting", 2, PLAIN | GNEITING | {"range": 0.2, "smoothness": 1.3}),
    "line": ("rational-quadratic", "none", "gneiting", 1, PLAIN | GNEITING | {"range": 0.2, "smoothness": 0.7}),
    "separable": ("spherical", "rotated", "separable", 2, PLAIN | PSI | LAYERS | {"angle": 30.0}),
    "metric": ("matern", "axes", "metric", 2, PLAIN | LAYERS | {"time_range": 0.4, "smoothness": 0.8}),
    "nested": ("exponential+gaussian", "none", "gneiting", 2, TWO | {"nugget": 0.1}),
    "sphere": ("exponential", "none", "gneiting", 2, PLAIN | GNEITING | {"range": 3000.0}),
    "four": ("exponential", "rotated", "gneiting", 3, PLAIN | GNEITING | ELLIPSOID),
    "four-metric": ("exponential", "layered", "metric", 3, PLAIN | LAYERS | {"time_range": 0.4}),
    "layered": ("spherical", "layered", None, 3, PLAIN | LAYERS),
    "ellipsoid": ("matern", "rotated", None, 3, PLAIN | ELLIPSOID | {"smoothness": 1.3}),
}


def sample(name, count, seed=0):
    """Return coordinates, among which places and times repeat; their points; and values."""
    (family, _, space_time, dim, values), generator = MODELS[name], np.random.default_rng(seed)
    coords = generator.random((count, dim + bool(space_time)))
    coords[: count // 3, :-1] = coords[count - count // 3 :, :-1]
    coords[: count // 2, -1] = coords[: count // 2, -1].round(1)
    if name == "sphere":
        coords[:, :2] = coords[:, :2] * [200, 120] + [100, -50]
    points = dense.on_sphere(coords) if name == "sphere" else coords
    return coords, points, dense.draw(family, values, points, seed) + 3


def problem_for(name, coords, y, mean):
    family, anisotropy, space_time, _, values = MODELS[name]
    problem = problem_of(coords, y, family, anisotropy, mean, space_time=space_time, lonlat=name == "sphere")
    return problem, problem.space.clipped(values)


def fit_of(name, coords, y, **options):
    family, anisotropy, space_time, dim, _ = MODELS[name]
    options |= {"time": coords[:, -1], "space_time": space_time} if space_time else {}
    return lifmpi.estimate(coords[:, :dim], y, family=family, anisotropy=anisotropy, lonlat=name == "sphere", **options)


@pytest.mark.parametrize("name", MODELS)
def test_likelihood_and_gradient(name):
    coords, points, y = sample(name, 50)
    problem, values = problem_for(name, coords, y, "constant")
    point = Likelihood(problem, compact_groups(problem.count), problem.count).at(values, gradient=True)

    def height(trial):
        return dense.gls(dense.covariance(MODELS[name][0], trial, points), y, np.ones((len(y), 1)))[0]

    assert point.log_likelihood == pytest.approx(height(values), abs=1e-6)
    assert point.gradient == pytest.approx(slopes_of(height, problem, values), rel=1e-5, abs=1e-5)


@pytest.mark.parametrize("name", MODELS)
def test_loss_and_gradient(name):
    coords, points, y = sample(name, 150)
    problem, values = problem_for(name, coords, y, "zero")
    loss, likelihood = loss_for(problem, lifmpi.LIF(bin_size=32), values, 9, 7)
    loss.filter_at(likelihood.at({**values, "nugget": 0.4}))
    point = loss.at(values, profile=False)
    points, y = points[problem.store.tree.order], y[problem.store.tree.order]

    def height(trial):
        matrix = dense.covariance(MODELS[name][0], trial, points)
        return dense_loss(loss, matrix, y)

    assert point.objective == pytest.approx(height(values), rel=1e-7)
    expected = slopes_of(height, problem, values)
    assert point.gradient == pytest.approx(expected, rel=1e-5, abs=1e-6 * abs(expected).max())


def kriged(family, values, points, y, targets):
    matrix, towards = dense.covariance(family, values, points), dense.covariance(family, values, points, targets)
    (_, beta, spread), weights = dense.gls(matrix, y, np.ones((len(y), 1))), np.linalg.solve(matrix, towards)
    left = 1 - weights.sum(axis=0)
    errors = dense.covariance(family, values, targets, targets) - weights.T @ towards + np.outer(left, left) * spread
    return beta + weights.T @ (y - beta), errors


@pytest.mark.parametrize("name", MODELS)
def test_kriging_and_forecasts(name, tmp_path):
    (family, _, space_time, dim, values), (coords, points, y) = MODELS[name], sample(name, 48)
    coords[:4, -1] = points[:4, -1] = 1.2
    fit_of(name, coords[8:], y[8:], fix=values).save(tmp_path / "fit.h5")
    when = {"time": coords[:8, -1]} if space_time else {}
    guess = lifmpi.load(tmp_path / "fit.h5").predict(coords[:8, :dim], neighbours=80, **when)
    mean, errors = kriged(family, values, points[8:], y[8:], points[:8])
    assert guess.mean == pytest.approx(mean, abs=1e-6) and guess.sd**2 == pytest.approx(np.diag(errors), abs=1e-6)


def test_samples_have_the_joint_distribution():
    (family, *_, values), (coords, _, y) = MODELS["gneiting"], sample("gneiting", 30)
    fit = fit_of("gneiting", coords, y, fix=values)
    drawn = fit.predict([[0.5, 0.5], [0.55, 0.5]], times=[1.1, 1.3], samples=4000).samples.reshape(4, -1)
    targets = np.array([[x, 0.5, time] for x in (0.5, 0.55) for time in (1.1, 1.3)])
    mean, errors = kriged(family, values, coords, y, targets)
    assert drawn.mean(axis=1) == pytest.approx(mean, abs=0.08) and np.cov(drawn) == pytest.approx(errors, abs=0.12)


@pytest.mark.parametrize(
    ("name", "simulator"), [("gneiting", "sequential"), ("metric", "spectral"), ("four", "sequential")]
)
def test_simulated_fields_have_the_covariance(name, simulator):
    (family, anisotropy, space_time, dim, values), coords = MODELS[name], sample(name, 9)[0] / 3
    options = {"family": family, "anisotropy": anisotropy, "space_time": space_time, "simulator": simulator}
    copies = np.concatenate([coords + 20 * at * np.eye(dim + 1)[0] for at in range(1000)])
    fields = lifmpi.simulate(copies[:, :dim], time=copies[:, -1], parameters=values, replicates=2, **options)
    fields = np.hstack(np.split(fields, 1000))
    assert np.cov(fields) == pytest.approx(dense.covariance(family, values, coords), abs=0.22)


def test_a_structure_that_does_not_change(tmp_path):
    coords, _, y = sample("nested", 40)
    fix = {name: value for name, value in MODELS["nested"][4].items() if not name.startswith(("time", "interaction"))}
    fix |= {f"{name}.1": value for name, value in GNEITING.items()} | {"time_range.2": np.inf}
    fit_of("nested", coords, y, fix=fix).save(tmp_path / "fit.h5")
    fit, targets = lifmpi.load(tmp_path / "fit.h5"), np.c_[coords[:5, :2], np.full(5, 40.0)]
    mean, _ = kriged("exponential+gaussian", fix, coords, y, targets)
    assert fit.predict(targets[:, :2], time=40, neighbours=80).mean == pytest.approx(mean, abs=1e-6)
    assert fit.to_dict()["estimates"]["time_range.2"] is None and "time_range.2 inf fixed" in " ".join(
        repr(fit).split()
    )


def test_variables_on_logs():
    model = "exponential", "none", "coregional", several.TWO | GNEITING | {"range": 0.3}
    coords, logs = several.sample(model, 30, dim=3)
    options = {"variables": ["a", "b"], "family": "exponential", "transform": "log", "fix": model[3]}
    fit = lifmpi.estimate(coords[3:, :2], np.exp(logs[3:]), time=coords[3:, 2], **options)
    mean, errors = several.cokriging("exponential", model[3], coords[3:], logs[3:], coords[:3])
    guess = fit.predict(coords[:3, :2], time=coords[:3, 2], neighbours=120)
    assert guess.mean == pytest.approx(np.exp(mean + np.diag(errors).reshape(3, 2) / 2), rel=1e-6)


@pytest.mark.parametrize("time_range", [0.3, 300.0])
def test_neither_history_nor_surroundings_crowd_out_the_other(time_range):
    """The nearest in any one distance would lose several times as much."""
    generator, values = np.random.default_rng(0), PLAIN | {"range": 0.5, "time_range": time_range, "nugget": 0.01}
    values |= {"time_smoothness": 0.5}
    coords = np.c_[generator.random((20, 2)).repeat(40, axis=0), np.tile(np.arange(40.0), 20)]
    y, options = dense.draw("exponential", values, coords), {"family": "exponential", "space_time": "separable"}
    is_kept = generator.random(800) > 0.05
    fit = lifmpi.estimate(coords[is_kept, :2], y[is_kept], time=coords[is_kept, 2], fix=values, **options)
    errors = kriged("exponential", values, coords[is_kept], y[is_kept], coords[~is_kept])[1]
    guess = fit.predict(coords[~is_kept, :2], time=coords[~is_kept, 2])
    assert np.mean(guess.sd / np.sqrt(np.diag(errors))) == pytest.approx(1, abs=0.02)


@pytest.mark.parametrize(("name", "method"), [("gneiting", "lif"), ("layered", "vecchia"), ("ellipsoid", "lif")])
def test_a_known_truth_is_found(name, method):
    (family, *_, values), (coords, points, _) = MODELS[name], sample(name, 500)
    fit = fit_of(name, coords, dense.draw(family, values, points, 1, 50), method=method, mean="zero")
    for parameter, truth in values.items():
        assert abs(fit.estimates[parameter] - truth) < 3.5 * fit.standard_errors[parameter] < 0.6 * abs(truth)


def test_time_alone_does_not_explain_a_track():
    """Without these passes, the best start leads to a range of 2 million km, with a likelihood that is 220 lower."""
    wind = pd.read_csv(shared_file("jason3.csv.gz"))
    passes = np.cumsum(np.diff(np.sign(np.diff(wind.lat, prepend=0)), prepend=0) != 0)
    wind = wind[np.random.default_rng(0).permutation(passes.max() + 1)[passes] % 5 != 1]
    fit = lifmpi.estimate(wind[["lon", "lat"]], wind.windspeed, time=wind.time, lonlat=True)
    assert 450 < fit.estimates["range"] < 750 and fit.log_likelihood > -17350


@settings(max_examples=50, derandomize=True, deadline=None)
@given(
    st.floats(0, 179),
    st.floats(-89, 89),
    st.floats(-89, 89),
    st.lists(st.sampled_from([-1, 1]), min_size=3, max_size=3),
)
def test_angles_are_found_from_axes_that_point_either_way(angle, dip, roll, signs):
    axes = dense.ellipsoid_axes(angle, dip, roll)
    found = rotation.angles_of(axes * np.array(signs)[:, None])
    assert np.abs(rotation.axes_of(found) @ axes.T) == pytest.approx(np.eye(3), abs=1e-7)
    assert 0 <= found[0] < 180 and max(map(abs, found[1:])) <= 90
