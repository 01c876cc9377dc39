"""The tapered likelihood, its maximum and its kriging, against dense formulas."""

import json
import logging

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import run_cli, run_python
from problems import problem_of
from scipy import optimize
from scipy.spatial.distance import cdist
from shared_data import shared_file

import lifmpi
from lifmpi.estimators.krylov.likelihood import TaperedLikelihood
from lifmpi.inference.pilot import sorted_for
from lifmpi.parallel.halo import balanced_edges
from lifmpi.parallel.team import Team
from lifmpi.sites.radius import compact_blocks, count_within, sites_within
from lifmpi.sites.sorting import build_tree

TRUTH = {"variance": 2.0, "range": 0.1, "nugget": 0.3}


def tapered(family, values, taper, points, others=None, dim=None):
    t = np.minimum(cdist(points, points if others is None else others) / taper, 1)
    return dense.covariance(family, values, points, others, dim) * (1 - t) ** 4 * (1 + 4 * t)


def sample(count, dim=2, seed=0, replicates=None, truth=TRUTH):
    points = np.random.default_rng(seed + 100).uniform(size=(count, dim))
    return points, dense.draw("exponential", truth, points, seed, replicates)


def krylov(points, y, family="exponential", threads=1, **options):
    return lifmpi.estimate(points, y, family=family, method="krylov", threads=threads, **options)


def slopes(fit):
    return np.array([entry["estimate"] for entry in fit.coefficients.values()])


def assert_within_probe_error(fit, exact):
    # Conjugate gradients add up to about 0.001.
    assert fit.log_likelihood == pytest.approx(exact, abs=4 * fit.settings["probe_error"] + 1e-3)
    assert fit.settings["probe_error"] < 0.3


CASES = [
    *[(family, "none", 2, {**TRUTH, **shape}) for family, shape in dense.FAMILIES.items()],
    ("exponential", "none", 1, {**TRUTH, "nugget": 0.01}),
    (
        "matern",
        "axes",
        3,
        {"variance": 2, "range_1": 0.1, "range_2": 0.3, "range_3": 1, "smoothness": 1, "nugget": 0.1},
    ),
    ("exponential", "rotated", 2, {"variance": 2, "range_1": 0.4, "range_2": 0.05, "angle": 30, "nugget": 0.1}),
]


@pytest.mark.parametrize(("family", "anisotropy", "dim", "values"), CASES)
def test_likelihood_and_gradient_match_dense(family, anisotropy, dim, values):
    points = np.random.default_rng(1).uniform(size=(301, dim))
    y = dense.draw(family, values, points)
    problem = problem_of(points, y, family, anisotropy, mean="constant")
    problem = sorted_for(problem, values)
    found = TaperedLikelihood(problem, 0.4, 200, "gls").at(values)

    def exact(values):
        return dense.gls(tapered(family, values, 0.4, points), y, np.ones((301, 1)))[0]

    assert found.log_likelihood == pytest.approx(exact(values), abs=4 * found.probe_error + 1e-3)
    for at, name in enumerate(problem.space.free):
        step = 1e-5 * np.eye(len(values))[at]
        slope = (exact(problem.space.moved(values, step)) - exact(problem.space.moved(values, -step))) / 2e-5
        error, scale = np.sqrt(found.probe_scatter[at, at]), np.sqrt(found.fisher[at, at])
        assert found.gradient[at] == pytest.approx(slope, abs=4 * error + 1e-3 * scale), name
        assert error < 0.1 * scale


def test_information_is_exact_when_every_site_is_a_neighbour():
    points, y = sample(21)
    problem = problem_of(points, y, "exponential")
    inverse, changes = np.linalg.inv(tapered("exponential", TRUTH, 0.7, points)), []
    for step in 1e-6 * np.eye(3):
        above, below = (tapered("exponential", problem.space.moved(TRUTH, s * step), 0.7, points) for s in (1, -1))
        changes.append(inverse @ (above - below) / 2e-6)
    exact = np.einsum("iab,jba->ij", changes, changes) / 2
    assert TaperedLikelihood(problem, 0.7, None, "gls").at(TRUTH).fisher == pytest.approx(exact, rel=1e-5)


def test_probe_error_is_the_scatter_over_seeds():
    points, y = sample(600, truth={**TRUTH, "range": 0.3})
    values = {**TRUTH, "range": 0.3}
    exact = dense.gls(tapered("exponential", values, 0.5, points), y, np.ones((600, 1)))[0]
    fits = [krylov(points, y, taper=0.5, fix=values, seed=seed) for seed in range(60)]
    errors = np.array([fit.log_likelihood for fit in fits]) - exact
    claimed = np.sqrt(np.mean([fit.settings["probe_error"] ** 2 for fit in fits]))
    assert abs(errors.mean()) < 3.5 * claimed / np.sqrt(60)
    assert 0.7 < errors.std() / claimed < 1.4  # three standard errors of a ratio from 60 draws


@pytest.mark.parametrize("regression", ["gls", "ols"])
@pytest.mark.parametrize(("covariates", "replicates"), [(1, None), (6, None), (7, 3), (11, 9)])
def test_regression_over_several_panels_with_known_noise(regression, covariates, replicates):
    generator = np.random.default_rng(2)
    points, y = sample(300, replicates=replicates)
    extra, noise_sd = generator.normal(size=(300, covariates)), generator.uniform(0, 0.5, 300)
    design = np.column_stack([np.ones(300), extra])
    y = (y.T + design @ np.arange(1 + covariates)).T
    options = {"covariates": extra, "noise_sd": noise_sd, "taper": 0.3, "regression": regression, "probes": 20}
    matrix = tapered("exponential", TRUTH, 0.3, points) + np.diag(noise_sd**2)
    exact, beta, covariance = dense.gls(matrix, y, design)
    if regression == "ols":
        weights = np.linalg.pinv(design)
        beta = weights @ y.reshape(300, -1).mean(axis=1)
        covariance = weights @ matrix @ weights.T / (replicates or 1)
        exact = dense.gls(matrix, (y.T - design @ beta).T, design[:, :0])[0]
    fit = krylov(points, y, fix=TRUTH, **options)
    assert_within_probe_error(fit, exact)
    assert slopes(fit) == pytest.approx(beta, abs=1e-5)
    errors = [entry["standard_error"] for entry in fit.coefficients.values()]
    assert errors == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-5)


@pytest.mark.parametrize(("covariates", "replicates"), [(0, None), (9, 3)])
def test_estimate_is_the_dense_tapered_maximum(covariates, replicates):
    points, y = sample(400, replicates=replicates)
    design = np.column_stack([np.ones(400), np.random.default_rng(3).normal(size=(400, covariates))])
    fit = krylov(points, y, taper=0.5, covariates=design[:, 1:] if covariates else None)

    def loss(logs):
        return -dense.gls(tapered("exponential", dict(zip(TRUTH, np.exp(logs), strict=True)), 0.5, points), y, design)[
            0
        ]

    ours = np.log([fit.estimates[name] for name in TRUTH])
    best = optimize.minimize(loss, ours, method="BFGS", tol=1e-2)
    assert fit.converged
    assert loss(ours) - best.fun < 0.03  # a quarter of a standard error


def test_a_long_taper_gives_the_errors_of_the_likelihood():
    points, y = sample(500)
    fit = krylov(points, y, taper=30)
    plain = lifmpi.estimate(points, y, family="exponential", method="vecchia", threads=1)
    assert not fit.warnings
    for name in TRUTH:
        assert fit.estimates[name] == pytest.approx(plain.estimates[name], abs=0.5 * plain.standard_errors[name])
        assert fit.standard_errors[name] == pytest.approx(plain.standard_errors[name], rel=0.2)


def test_a_short_taper_converges_but_gives_a_warning_and_no_errors():
    points, y = sample(1200, truth={**TRUTH, "range": 0.5, "nugget": 0.02})
    fit = krylov(points, y, family="matern", taper=0.12)
    assert fit.converged and fit.evaluations < 25
    assert any("describe only the tapered" in warning for warning in fit.warnings)
    assert not any(fit.standard_errors.values()) and fit.coefficients["intercept"]["standard_error"] is None


def test_white_noise_is_reported():
    generator = np.random.default_rng(0)
    fit = krylov(generator.uniform(size=(400, 2)), generator.normal(size=400))
    assert any("no spatial correlation" in warning for warning in fit.warnings)


def test_default_taper_is_printed_and_keeps_to_its_budget(caplog):
    points = np.random.default_rng(0).uniform(size=(2500, 2))
    with caplog.at_level(logging.INFO, "lifmpi"):
        taper = krylov(points, points.sum(axis=1), fix=TRUTH).settings["taper"]
    assert f"distance of {taper:.4g}" in caplog.text
    assert (cdist(points, points) < taper).sum() / 2500 == pytest.approx(1000, rel=0.1)
    short = krylov(points, points.sum(axis=1), fix={**TRUTH, "range": 0.01})
    assert short.settings["taper"] == pytest.approx(0.1 * np.log(20), rel=1e-3)


def test_units_change_nothing():
    points, y = sample(400)
    fit, scaled = krylov(points, y), krylov(points * 1e3 + 5e6, y * 1e-9)
    assert scaled.settings["taper"] == pytest.approx(1e3 * fit.settings["taper"], rel=1e-4)
    assert scaled.estimates["range"] == pytest.approx(1e3 * fit.estimates["range"], rel=1e-3)
    assert scaled.estimates["nugget"] == pytest.approx(1e-18 * fit.estimates["nugget"], rel=1e-3, abs=0)


def test_on_the_sphere_the_taper_is_a_chord_in_km():
    coords = np.random.default_rng(0).uniform([150, -40], [230, 90], (300, 2))
    values, points = {**TRUTH, "range": 900}, dense.on_sphere(coords)
    y = dense.draw("exponential", values, points)
    fit = krylov(coords, y, lonlat=True, fix=values, taper=3000, probes=30)
    assert_within_probe_error(fit, dense.gls(tapered("exponential", values, 3000, points), y, np.ones((300, 1)))[0])


@settings(max_examples=25)
@given(st.integers(6, 90), st.integers(1, 3), st.floats(1e-3, 30), st.integers(0, 10))
def test_likelihood_at_any_size_and_taper_with_repeated_sites(count, dim, taper, seed):
    points, y = sample(count, dim, seed)
    points[1] = points[0]
    fit = krylov(points, y, fix=TRUTH, taper=taper, probes=30)
    assert_within_probe_error(fit, dense.gls(tapered("exponential", TRUTH, taper, points), y, np.ones((count, 1)))[0])


@pytest.mark.parametrize(("count", "replicates", "nugget"), [(50, 1, 0.3), (700, 9, 0.3), (700, 1, 0.0)])
def test_kriging_matches_dense(count, replicates, nugget):
    values = {**TRUTH, "nugget": nugget}
    points, y = sample(count, replicates=replicates)
    targets = np.vstack([np.random.default_rng(5).uniform(-0.1, 1.1, (1100, 2)), points[:3], [[9, 9]]])
    guess = krylov(points, y, fix=values, taper=0.3, mean="zero").predict(targets, threads=1)
    cross = tapered("exponential", values, 0.3, points, targets)
    weights = np.linalg.solve(tapered("exponential", values, 0.3, points), cross)
    assert guess.mean.reshape(len(targets), -1) == pytest.approx(weights.T @ y, abs=1e-6)
    # The variance from the nearest 60 is an upper bound, and exact if those are all.
    excess = guess.sd**2 - (values["variance"] - (weights * cross).sum(axis=0))
    assert excess.min() > -1e-8 and excess.max() < (1e-8 if count <= 60 else 2e-3)


@pytest.mark.parametrize("count", [700, 2100])  # three groups of rows leave a fourth rank idle
def test_same_bits_for_any_ranks_threads_and_row_order(count, tmp_path):
    points = np.random.default_rng(0).uniform(size=(count, 2))
    y = lifmpi.simulate(points, family="exponential", parameters=TRUTH, simulator="sequential", threads=1)
    shuffled = np.random.default_rng(1).permutation(count)
    np.savez(tmp_path / "data.npz", points=points[shuffled], y=y[shuffled])
    job = """
def job(points, y, **team):
    regression = "gls" if len(y) > 1000 else "ols"
    fit = lifmpi.estimate(points, y, family="exponential", method="krylov", taper=0.3, regression=regression, **team)
    guess = fit.predict(np.random.default_rng(0).uniform(size=(1100, 2)), **team)
    return [fit.estimates, fit.log_likelihood, fit.coefficients, guess.mean.tolist(), guess.sd.tolist()]
"""
    scope = {"lifmpi": lifmpi, "np": np}
    exec(job, scope)
    alone = scope["job"](points, y, threads=1)
    assert scope["job"](points[shuffled], y[shuffled], threads=3) == alone
    program = f"""
import json, numpy as np, lifmpi
from mpi4py import MPI
{job}
result = job(**np.load("data.npz"), comm=MPI.COMM_WORLD, threads=1)
if MPI.COMM_WORLD.rank == 1:
    json.dump(result, open("result.json", "w"))
"""
    done = run_python("-c", program, ranks=4 if count < 1000 else 3, cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert json.loads((tmp_path / "result.json").read_text()) == alone


def test_a_taper_too_long_for_memory_is_refused(monkeypatch):
    monkeypatch.setattr("lifmpi.system.memory._tightest_limit", lambda *_: (10**9, "this machine"))
    points = np.random.default_rng(0).uniform(size=(40_000, 2))
    with pytest.raises(lifmpi.InputError, match=r"a taper of 2 on 40,000 sites needs about 1\d\.\d GB.*--method lif"):
        krylov(points, points[:, 0], taper=2)


def test_a_taper_that_joins_no_sites_is_refused():
    with pytest.raises(lifmpi.InputError, match="hardly any two sites.*km"):
        krylov(*sample(100), taper=1e-3)


def test_one_probe_fits_and_claims_no_error_of_its_own():
    points, y = sample(500)
    one, many = (krylov(points, y, taper=30, probes=probes) for probes in (1, 30))
    assert one.converged and "probe_error" not in one.settings
    assert one.estimates["range"] == pytest.approx(many.estimates["range"], abs=0.5 * many.standard_errors["range"])


def test_a_singular_matrix_is_refused():
    points, y = sample(100)
    points[1] = points[0] + 1e-11
    with pytest.raises(lifmpi.InputError, match="singular to rounding.*nugget"):
        krylov(points, y, family="gaussian", fix={**TRUTH, "nugget": 0}, taper=0.3)


def test_sphere_and_time_are_refused():
    points, y = sample(100, 3)
    with pytest.raises(lifmpi.InputError, match="one distance.*lif"):
        krylov(points, y, lonlat=True, anisotropy="axes")


def test_real_data_from_the_command_line():
    path = shared_file("walker.csv")
    done = run_cli("fit", path, "--value", "V", "--family", "exponential", "--method", "krylov", "--json")
    assert done.returncode == 0, done.stderr
    fit = json.loads(done.stdout)
    assert f"distance of {fit['settings']['taper']:.4g}" in done.stderr
    table = np.genfromtxt(path, delimiter=",", names=True)
    matrix = tapered("exponential", fit["estimates"], fit["settings"]["taper"], np.c_[table["X"], table["Y"]])
    exact = dense.gls(matrix, table["V"], np.ones((len(table), 1)))[0]
    assert fit["log_likelihood"] == pytest.approx(exact, abs=4 * fit["settings"]["probe_error"] + 1e-3)


@settings(max_examples=30)
@given(st.integers(1, 300), st.integers(1, 3), st.floats(0.01, 2), st.integers(0, 100))
def test_radius_search_in_a_tree_of_any_metric(count, dim, radius, seed):
    generator = np.random.default_rng(seed)
    points, others = generator.uniform(size=(count, dim)), generator.uniform(-0.2, 1.2, (45, dim))
    tree = build_tree(Team(threads=1), points, generator.normal(size=(dim, dim)), 0)
    places = tree.place(others)
    blocks, near = compact_blocks(places), cdist(others, points[tree.order]) < radius
    assert sorted(blocks[blocks >= 0]) == list(range(45))
    counts, sites = sites_within(tree, places, blocks, radius)
    for block, found in zip(blocks, np.split(sites, np.cumsum(counts)[:-1]), strict=True):
        assert found.tolist() == np.flatnonzero(near[block[block >= 0]].any(axis=0)).tolist()
    assert count_within(tree, places, blocks, radius)[1] == near.sum()


@given(st.lists(st.integers(1, 1000), min_size=1, max_size=40), st.integers(1, 9))
@settings(max_examples=40)
def test_ranks_get_whole_groups_of_about_equal_cost(costs, ranks):
    costs, count = np.array(costs), 32 * len(costs) - 5
    edges = balanced_edges(costs, 32, count, ranks)
    assert edges[0] == 0 and edges[-1] == count and (edges[edges < count] % 32 == 0).all()
    loads = np.diff(np.append(0, np.cumsum(costs))[-(-edges // 32)])
    assert loads.min() >= 0 and loads.max() <= costs.sum() / ranks + costs.max()
