"""The likelihood, the loss and the fits of several variables, against dense formulas."""

import dense
import numpy as np
import pytest
import several
from hypothesis import given, settings
from hypothesis import strategies as st
from problems import dense_loss, loss_for, problem_of, slopes_of
from scipy import optimize
from several import MODELS

import lifmpi
from lifmpi.inference.coupled_steps import CoupledSteps
from lifmpi.inference.likelihood import Likelihood
from lifmpi.linalg.quadratic import best_positive_definite
from lifmpi.parallel.remote import run_locally
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.store import compact_groups

CASES = [(name, sites) for name in MODELS for sites in ("mixed", "separate")] + [("two", "shared")]


def problem_for(model, coords, data, mean="zero", **more):
    family, anisotropy, cross, values = model
    problem = problem_of(
        coords, data, family, anisotropy, mean, cross=cross, value_names=several.names_of(values), **more
    )
    return problem, problem.space.clipped(values)


def fit_of(model, coords, data, **options):
    family, anisotropy, cross, values = model
    options = {"family": family, "anisotropy": anisotropy, "cross": cross, **options}
    return lifmpi.estimate(coords, data, variables=several.names_of(values), **options)


@pytest.mark.parametrize(("name", "sites"), CASES)
def test_likelihood_gradient_and_information(name, sites):
    family, (coords, data) = MODELS[name][0], several.sample(MODELS[name], 45 if sites == "separate" else 30, sites)
    problem, values = problem_for(MODELS[name], coords, data, "linear")
    point = Likelihood(problem, compact_groups(problem.count), problem.count).at(values, gradient=True)
    design, (points, labels, _, _) = np.c_[np.ones(len(coords)), coords], several.stacked(coords, data)

    def height(trial):
        return several.log_likelihood(family, trial, coords, data, design)[0]

    assert point.log_likelihood == pytest.approx(height(values), abs=1e-6)
    assert point.gradient == pytest.approx(slopes_of(height, problem, values), rel=1e-5, abs=1e-5)
    changes = slopes_of(lambda trial: several.covariance(family, trial, points, labels), problem, values)
    changes = np.linalg.solve(several.covariance(family, values, points, labels), changes)
    assert point.fisher == pytest.approx(np.einsum("iab,jba->ij", changes, changes) / 2, rel=1e-5, abs=1e-6)


@pytest.mark.parametrize(("name", "sites"), CASES)
def test_loss_and_gradient(name, sites):
    family, (coords, data) = MODELS[name][0], several.sample(MODELS[name], 75, sites)
    problem, values = problem_for(MODELS[name], coords, data)
    loss, likelihood = loss_for(problem, lifmpi.LIF(bin_size=32), values, 9, 7)
    loss.filter_at(likelihood.at({**values, "nugget:a": 0.4, "variance:b": 1.0}))
    point = loss.at(values, profile=False)
    points, labels, y, _ = (part[problem.store.tree.order] for part in several.stacked(coords, data))

    def height(trial):
        matrix = several.covariance(family, trial, points, labels)
        return dense_loss(loss, matrix, y)

    assert point.objective == pytest.approx(height(values), rel=1e-7)
    assert point.gradient == pytest.approx(
        slopes_of(height, problem, values), rel=1e-5, abs=1e-6 * abs(point.gradient).max()
    )


def test_on_the_sphere_with_a_third_coordinate():
    coords = np.random.default_rng(0).random((40, 3)) * [300, 160, 5] - [150, 80, 0]
    values = several.TWO | {"range_1": 3000.0, "range_2": 2.0, "smoothness:a": 0.5, "smoothness:b": 0.8}
    data = np.random.default_rng(1).normal(size=(40, 2))
    fit = fit_of(("matern", "axes", "matern", values), coords, data, lonlat=True, fix=values)
    assert fit.log_likelihood == pytest.approx(
        several.log_likelihood("matern", values, dense.on_sphere(coords), data)[0]
    )


@pytest.mark.parametrize("method", ["lif", "vecchia"])
def test_a_fit_reaches_the_dense_optimum_and_its_errors(method):
    model = "exponential", "none", "coregional", several.TWO | {"range": 0.15}
    coords, data = several.sample(model, 90, "shared", seed=2)
    fit, names = fit_of(model, coords, data, method=method), list(model[3])
    start = np.array([fit.estimates[name] for name in names])

    def negative(x):
        return -several.log_likelihood("exponential", dict(zip(names, x, strict=True)), coords, data)[0]

    bounds = [(-0.999, 0.999) if "correlation" in name else (1e-6, None) for name in names]
    best = optimize.minimize(negative, start, bounds=bounds, options={"maxiter": 15})
    assert fit.converged and fit.log_likelihood == pytest.approx(-negative(start)) and negative(start) - best.fun < 0.03
    _, beta, spread = several.log_likelihood("exponential", fit.estimates, coords, data)
    found = [[fit.coefficients[f"intercept:{name}"][key] for name in "ab"] for key in ("estimate", "standard_error")]
    assert found == pytest.approx(np.array([beta, np.sqrt(np.diag(spread))]), rel=1e-6)
    assert all(
        fit.intervals[name][0] < model[3][name] < fit.intervals[name][1] for name in ("correlation:a:b", "range")
    )


@pytest.mark.parametrize("name", ["two", "parsimonious"])
def test_many_sites_give_the_truth_within_the_errors(name):
    (family, anisotropy, cross, values), coords = MODELS[name], np.random.default_rng(0).random((4000, 2)) * 5
    shape = {"family": family, "anisotropy": anisotropy, "cross": cross, "variables": several.names_of(values)}
    fit = lifmpi.estimate(coords, lifmpi.simulate(coords, parameters=values, **shape), **shape)
    assert fit.converged and not fit.warnings and fit.counts["a"] == fit.n == 4000
    errors = {name: abs(fit.estimates[name] - value) / fit.standard_errors[name] for name, value in values.items()}
    assert max(errors.values()) < 3.3, errors


def test_units_make_no_difference():
    coords, data = several.sample(MODELS["three"], 200)
    covariate, units, targets = coords[:, 0] ** 2, np.array([1e-5, 1.0, 1e9]), np.random.default_rng(1).random((9, 2))
    plain, scaled = (fit_of(MODELS["three"], coords, data * one, covariates=covariate) for one in (1, units))
    for name, value in plain.estimates.items():
        has_unit = name.startswith(("variance", "nugget:", "microergodic"))
        factor = units["abc".index(name[-1])] ** 2 if has_unit else 1
        assert scaled.estimates[name] == pytest.approx(value * factor, rel=1e-5)
        assert scaled.standard_errors[name] == pytest.approx(plain.standard_errors[name] * factor, rel=1e-4)
    assert scaled.log_likelihood == pytest.approx(plain.log_likelihood - np.isfinite(data).sum(axis=0) @ np.log(units))
    for options in ({"samples": 2, "seed": 0}, {"over": "cells", "cell_size": 0.05}):
        one, other = (fit.predict(targets, targets[:, 0] ** 2, **options) for fit in (plain, scaled))
        assert other.mean / units == pytest.approx(one.mean, abs=1e-4) and other.sd / units == pytest.approx(
            one.sd, rel=1e-4
        )
        assert one.samples is None or other.samples.std(axis=(0, 2)) / units == pytest.approx(
            one.samples.std(axis=(0, 2)), rel=0.5
        )
    one, other = ([own.rmse for own in fit.validate(folds="blocks").variables.values()] for fit in (plain, scaled))
    assert other / units == pytest.approx(one, rel=1e-4)


def test_the_order_of_rows_and_a_row_for_each_value_change_nothing():
    coords, data = several.sample(MODELS["two"], 150)
    points, labels, y, _ = several.stacked(coords, data)
    order, apart = np.random.default_rng(0).permutation(len(y)), np.where(labels[:, None] == [0, 1], y[:, None], np.nan)
    assert fit_of(MODELS["two"], points[order], apart[order]).estimates == fit_of(MODELS["two"], coords, data).estimates


def test_repeated_readings_have_the_dense_likelihood_and_gradient():
    family, *shape, values = MODELS["two"]
    values, generator = values | {"nugget_correlation:a:b": 0.0}, np.random.default_rng(3)
    coords = generator.random((15, 2))[generator.integers(15, size=50)]
    data, covariate = generator.normal(size=(50, 2)), generator.normal(size=50) + 5
    data[::4, 0] = np.nan
    more = {"covariates": covariate, "fix": {"nugget_correlation:a:b": 0}}
    problem, values = problem_for((family, *shape, values), coords, data, "constant", **more)
    point = Likelihood(problem, compact_groups(problem.count), problem.count).at(values, gradient=True)

    def height(trial):
        return several.log_likelihood(family, trial, coords, data, np.c_[np.ones(50), covariate])[0]

    assert point.log_likelihood == pytest.approx(height(values), abs=1e-6)
    assert point.gradient == pytest.approx(slopes_of(height, problem, values), rel=1e-5, abs=1e-5)


def test_a_dense_variable_cannot_crowd_out_a_sparse_one():
    coords, data = np.random.default_rng(0).random((3000, 2)), np.random.default_rng(1).normal(size=(3000, 2))
    data[60:, 0] = np.nan
    tree = problem_for(MODELS["two"], coords, data)[0].store.tree
    late = np.flatnonzero(tree.priority > 0.5)
    index = run_locally(earlier_neighbours(tree, late, 12))
    assert (tree.priority[index[:, 1:]] < tree.priority[late, None])[index[:, 1:] >= 0].all()
    assert ((tree.labels[index[:, 1:]] == 0).sum(axis=1) == 6).all()
    for row in index[:: len(index) // 40]:
        for label in (0, 1):
            earlier = np.flatnonzero((tree.labels == label) & (tree.priority < tree.priority[row[0]]))
            assert earlier[np.linalg.norm(tree.points[earlier] - tree.points[row[0]], axis=1).argmin()] in row[1:3]


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.sampled_from(["parsimonious", "nested"]))
def test_every_step_ends_in_a_valid_covariance(seed, name):
    generator, (coords, data) = np.random.default_rng(seed), several.sample(MODELS[name], 24, "shared")
    problem, values = problem_for(MODELS[name], coords, data, fix={"nugget_correlation:a:c": -0.2})
    size = len(problem.space.free)
    for _ in range(2):
        cones = CoupledSteps(problem, values)
        values = cones.moved(cones.best_step(np.eye(size), 3 * generator.normal(size=size)))
        matrix = several.covariance(MODELS[name][0], values, *several.stacked(coords, data)[:2])
        scales = np.sqrt(np.diag(matrix))
        assert np.linalg.eigvalsh(matrix / np.outer(scales, scales))[0] > -1e-12
        assert values["nugget_correlation:a:c"] == -0.2


def test_the_best_step_in_a_cone_is_the_nearest_definite_matrix():
    wanted = np.array([[1.0, 2.0, 0.5], [2.0, 1.0, -1.0], [0.5, -1.0, 0.2]])
    upper, changes = np.triu_indices(3), np.zeros((6, 1, 3, 3))
    changes[range(6), 0, *upper] = changes[range(6), 0, *upper[::-1]] = 1
    curvature, box = np.diag(changes.sum(axis=(1, 2, 3))), np.full(6, np.inf)
    step = best_positive_definite(
        curvature, curvature @ (wanted - np.eye(3))[upper], -box, box, np.eye(3)[None], changes
    )
    sizes, axes = np.linalg.eigh(wanted)
    assert np.eye(3)[upper] + step == pytest.approx((axes * np.maximum(sizes, 0) @ axes.T)[upper], abs=5e-3)


def test_fixed_and_bounded_correlations_hold():
    coords, data = several.sample(MODELS["three"], 120)
    given = {
        "fix": {"correlation:b:a": 0.9, "correlation:a:c": -0.5, "nugget:c": 0},
        "bounds": {"variance:a": (0.1, 0.5)},
    }
    fit = fit_of(MODELS["three"], coords, data, method="vecchia", **given)
    assert fit.converged and fit.estimates["correlation:a:b"] == 0.9 and fit.estimates["correlation:b:c"] < -0.072
    assert fit.estimates["variance:a"] == 0.5 and {"nugget_correlation:a:c", "nugget_correlation:b:c"} < set(fit.fixed)


def test_a_structure_that_is_not_there_is_dropped():
    coords, data = several.sample(("exponential", "none", "coregional", several.TWO | {"range": 0.1}), 150)
    fit = lifmpi.estimate(coords, data, variables=["a", "b"], family="exponential+exponential")
    assert fit.estimates["variance.2:a"] == fit.estimates["variance.2:b"] == 0 and "do not support" in fit.warnings[0]
    assert np.isfinite(fit.predict(coords[:3] + 0.01).sd).all() and fit.validate().alone["rmse"] > 0


def test_means_that_would_leave_the_data_are_held():
    coords = np.random.default_rng(0).random((300, 2))
    domes = -((coords - 0.5) ** 2).sum(axis=1)[:, None] * [1, 50] + np.random.default_rng(1).normal(size=(300, 2)) * [
        0.003,
        0.2,
    ]
    fit = lifmpi.estimate(coords, domes, variables=["a", "b"], covariates=np.sin(40 * coords[:, 0]))
    assert any("each is held at that average" in warning for warning in fit.warnings)
    far = fit.predict([[900.0, 900.0]], [np.sin(40 * coords[:, 0]).mean()])
    assert far.mean[0] == pytest.approx(domes.mean(axis=0), rel=1e-6)


def test_a_variable_that_is_all_noise_is_named():
    coords, data = several.sample(MODELS["two"], 400, "shared")
    data[:, 1] = np.random.default_rng(0).normal(size=400)
    assert "no spatial correlation found in 'b'" in "".join(fit_of(MODELS["two"], coords, data, neighbours=12).warnings)


def _changed(change):
    coords, data = several.sample(MODELS["three"], 90, "shared")
    change(coords, data)
    return coords, data


def _apart(coords, data):
    coords[:30] += 40
    data[:30, 1:] = data[30:, 0] = np.nan


@pytest.mark.parametrize(
    ("change", "options", "words"),
    [
        (lambda _, data: data[5:, 1].fill(np.nan), {}, "'b' has too few values: 5 for its 6 parameters"),
        (lambda _, data: np.copyto(data[:, 2], 32 + 1.8 * data[:, 0]), {}, "'a' and 'c' are copies of each other"),
        (lambda _, data: np.copyto(data[:, 2], 100 - data[:, 0] - data[:, 1]), {}, "'a', 'b' and 'c' determine each"),
        (_apart, {}, "the sites of 'a' lie too far from those of the other variables"),
        (lambda _, data: data[:, 1].fill(2), {}, "'b' is constant"),
        (None, {"fix": several.coupled("variance", "correlation", [1, 1, 1], [0.9, 0.9, 0])}, "no valid covariance"),
        (None, {"fix": {"correlation:a:b": 1.5}}, r"must be in \[-1, 1\]"),
        (None, {"fix": {"nugget": 0}}, "say whose nugget it is: nugget:a or"),
        (
            None,
            {"cross": "matern", "fix": {"smoothness:a": 0.2, "smoothness:b": 4, "correlation:a:b": 0.8}},
            "smoothnesses",
        ),
        (None, {"cross": "matern", "family": "gaussian"}, "give --family matern"),
        (None, {"cross": "lmc"}, "coregional"),
        (None, {"method": "krylov"}, "fits one variable"),
        (None, {"filter": "polynomial"}, "mix the variables' units"),
        (None, {"noise_sd": 0.1}, "--noise-sd is for one variable"),
        (None, {"transform": ["log", "none"]}, "2 entries, but takes one, or one for each of the 3"),
        (None, {"transform": "none,log,none"}, "'b' is -"),
        (None, {"variables": ["a", "a", "b"]}, "different name"),
        (None, {"variables": False, "cross": "matern"}, "--cross needs --variables"),
    ],
)
def test_refusals(change, options, words):
    with pytest.raises(lifmpi.InputError, match=words):
        lifmpi.estimate(*_changed(change or (lambda *_: None)), **{"variables": list("abc"), **options})


@pytest.mark.parametrize("count", [1, 9])
def test_two_to_eight(count):
    with pytest.raises(lifmpi.InputError, match=f"2 to 8 names, not {count}"):
        lifmpi.estimate(np.arange(50.0), np.random.default_rng(0).random((50, count)), variables=True)
