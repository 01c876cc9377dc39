"""The method score, against the dense likelihood."""

import launch
import numpy as np
import pytest
from scipy import linalg, optimize, special
from shared_data import shared_file

import lifmpi
from lifmpi.data.checks.values import check_observations
from lifmpi.estimators.fitting import fit_observations
from lifmpi.estimators.request import FitRequest
from lifmpi.estimators.score.equations import Equations
from lifmpi.estimators.score.roots import find_root, score_objective
from lifmpi.estimators.score.sites import arrange
from lifmpi.estimators.score.system import choose_system
from lifmpi.inference.context import Context
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.preparation import prepare_problem
from lifmpi.model.constraints import Constraints
from lifmpi.model.specification import Model
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team
from lifmpi.sites.store import compact_groups
from lifmpi.system.errors import Stopped
from lifmpi.system.progress import Clock

TRUTH = {"variance": 2.0, "range": 3.0, "range_1": 4.0, "range_2": 2.0, "range_3": 3.0, "angle": 30.0}
TRUTH |= {"smoothness": 1.2, "nugget": 0.1}
LINE = np.sort(np.random.default_rng(0).uniform(0, 60, 120))[:, None]


def grid(*shape):
    return np.indices(shape).reshape(len(shape), -1).T * np.array([1.0, 0.8, 1.2])[: len(shape)]


def covariance(coords, family, values):
    """The formulas of the manual, with nothing from the package."""
    lags, dim, nu = coords[:, None] - coords, coords.shape[1], values.get("smoothness")
    if "angle" in values:
        cos, sin = np.cos(np.radians(values["angle"])), np.sin(np.radians(values["angle"]))
        lags = lags @ np.array([[cos, -sin], [sin, cos]])
    ranges = [values.get("range") or values[f"range_{axis + 1}"] for axis in range(dim)]
    r = np.maximum(np.linalg.norm(lags / ranges, axis=2), 1e-30)
    correlation = {
        "matern": lambda: 2 ** (1 - nu) / special.gamma(nu) * r**nu * special.kv(nu, r),
        "exponential": lambda: np.exp(-r),
        "gaussian": lambda: np.exp(-(r**2)),
        "powered-exponential": lambda: np.exp(-(r**nu)),
        "rational-quadratic": lambda: (1 + r**2) ** -(dim / 2 + nu),
    }[family]()
    return values["variance"] * correlation + values["nugget"] * np.eye(len(coords))


def draw(coords, family="exponential", values=None, replicates=1, seed=1):
    root = np.linalg.cholesky(covariance(coords, family, values or {"variance": 2.0, "range": 3.0, "nugget": 0.1}))
    return 5 + root @ np.random.default_rng(seed).normal(size=(len(coords), replicates))


def dense_maximum(coords, values, family, start):
    """Return the estimates of variance, range and nugget, and their standard errors, all as logarithms."""

    def matrix(logs):
        return covariance(coords, family, dict(zip(("variance", "range", "nugget"), np.exp(logs), strict=True)))

    def loss(logs):
        root = np.linalg.cholesky(matrix(logs))
        white = linalg.solve_triangular(root, np.column_stack([np.ones(len(coords)), values]), lower=True)
        mean = white[:, 0] @ white[:, 1:].mean(axis=1) / (white[:, 0] @ white[:, 0])
        return values.shape[1] * np.log(np.diag(root)).sum() + ((white[:, 1:] - mean * white[:, :1]) ** 2).sum() / 2

    logs = optimize.minimize(loss, np.log(start), method="L-BFGS-B", options={"eps": 1e-6}).x
    slopes = [np.linalg.solve(matrix(logs), matrix(logs + move) - matrix(logs)) / 1e-6 for move in 1e-6 * np.eye(3)]
    fisher = values.shape[1] * np.einsum("aij,bji->ab", slopes, slopes) / 2
    return logs, np.sqrt(np.diag(np.linalg.inv(fisher)))


def triple(figures):
    return np.array([figures[name] for name in ("variance", "range", "nugget")])


def set_up(observations, model, order, values, probes):
    constraints = Constraints.checked(model, None, None, None)
    problem = prepare_problem(Context(Team(None, 1), 0), observations, model, constraints, "constant")
    sites = arrange(problem)
    system = choose_system(problem, sites, order, values)[0]
    return problem, system, Equations(problem, sites, system, probes, np.full(len(problem.mean.trend.names), 0.1))


@pytest.mark.parametrize(
    ("coords", "family", "anisotropy", "order", "replicates"),
    [
        (grid(11, 9), "matern", "rotated", 2, 1),
        (grid(11, 9), "gaussian", "none", 0, 6),
        (grid(11, 9), "rational-quadratic", "axes", 4, 1),
        (grid(5, 4, 6), "powered-exponential", "axes", 2, 2),
        (LINE, "matern", "none", 2, 1),
        (LINE * [1.0, 0.5], "exponential", "none", 1, 3),
        (np.delete(grid(150), [5, 6, 70], axis=0), "matern", "none", 1, 1),
    ],
)
def test_equations_are_the_dense_ones(coords, family, anisotropy, order, replicates):
    model, generator = Model(family, anisotropy, coords.shape[1]), np.random.default_rng(2)
    values = {name: TRUTH[name] for name in model.names}
    covariate, noise_sd = generator.normal(size=len(coords)), generator.uniform(0, 0.3, len(coords))
    data = draw(coords, family, values, replicates) + covariate[:, None]
    observations = check_observations(coords, data, covariates=covariate, noise_sd=noise_sd)
    problem, system, equations = set_up(observations, model, order, values, 6)
    scores = equations.at(values)

    inverse = np.linalg.inv(covariance(coords, family, values) + np.diag(noise_sd**2))
    design = problem.mean.trend.design(observations.coords, observations.covariates)
    spread = np.linalg.inv(design.T @ inverse @ design)
    coefficients = spread @ design.T @ inverse @ data.mean(axis=1)
    weights = inverse @ (data - (design @ coefficients)[:, None])
    whitening, probes = system.whitening.apply(np.eye(len(coords))).T, system.probes(range(6), 0).T
    left, right = inverse @ np.linalg.solve(whitening, probes), whitening.T @ probes
    for at, move in enumerate(1e-5 * np.eye(len(values))):
        up, down = (covariance(coords, family, problem.space.moved(values, side * move)) for side in (1, -1))
        slope = (up - down) / 2e-5
        expected = (np.vdot(weights, slope @ weights) - replicates * np.vdot(left, slope @ right) / 6) / 2
        deviation = np.sqrt(replicates * np.trace(inverse @ slope @ inverse @ slope) / 2)
        assert abs(scores.gradient[at] - expected) < 0.01 * deviation  # what the solves' tolerance allows
    errors = np.sqrt(np.diag(spread) / replicates)
    assert (np.abs(problem.store.offset + scores.coefficients - coefficients) < 0.01 * errors).all()
    np.testing.assert_allclose(np.sqrt(np.diag(scores.coefficient_covariance)), errors, rtol=1e-3)


@pytest.mark.parametrize(("coords", "replicates"), [(grid(18, 16), 1), (LINE, 5)])
def test_estimate_and_errors_are_those_of_exact_likelihood(coords, replicates):
    values = draw(coords, "gaussian", replicates=replicates)
    fit = lifmpi.estimate(coords, values, family="gaussian", method="score", probes=400, threads=1)
    logs, errors = dense_maximum(coords, values, "gaussian", triple(TRUTH))
    assert fit.converged
    # Three times the probes' error, and the tolerance of the last step.
    assert (np.abs(np.log(triple(fit.estimates)) - logs) / errors).max() < 3 * np.sqrt(replicates / 400) + 0.045
    np.testing.assert_allclose(triple(fit.standard_errors) / triple(fit.estimates), errors, rtol=0.1)


def test_root_is_found_from_afar():
    coords, start = grid(11, 10), {"variance": 0.1, "range": 0.7, "nugget": 3.0}
    values = draw(coords, "gaussian")
    problem, _, equations = set_up(check_observations(coords, values), Model("gaussian", "none", 2), None, start, 64)
    likelihood = Likelihood(problem, compact_groups(len(coords)), 6)  # a poor slope must not move the root
    objective = score_objective(equations, likelihood)
    root, _, converged = find_root(objective, objective.at(start))
    logs, errors = dense_maximum(coords, values, "gaussian", triple(TRUTH))
    assert converged
    assert (np.abs(np.log(triple(root)) - logs) / errors).max() < 3 / np.sqrt(64) + 0.045


def test_intervals_include_the_scatter_between_seeds():
    coords, options = grid(7, 7), {"family": "exponential", "fix": {"variance": 2, "nugget": 0.1}, "threads": 1}
    values = draw(coords, replicates=16)
    fits = [lifmpi.estimate(coords, values, method="score", probes=16, seed=seed, **options) for seed in range(24)]
    statistical = lifmpi.estimate(coords, values, method="score", probes=1000, **options).standard_errors["range"]
    added = np.sqrt(np.mean([fit.standard_errors["range"] ** 2 for fit in fits]) - statistical**2)
    # A standard deviation from 24 seeds is good to 15%.
    assert added == pytest.approx(np.std([fit.estimates["range"] for fit in fits], ddof=1), rel=0.45)


def test_a_single_probe_widens_the_intervals_and_says_so():
    coords, options = grid(12, 12), {"family": "exponential", "fix": {"range": 3, "nugget": 0}, "threads": 1}
    fit = lifmpi.estimate(coords, draw(coords), method="score", probes=1, **options)
    assert fit.standard_errors["variance"] / fit.estimates["variance"] == pytest.approx(np.sqrt(2 * 2 / 144))
    assert any("--probes" in warning for warning in fit.warnings)


@pytest.mark.parametrize("coords", [grid(14, 12), LINE, np.vstack([LINE, LINE[:5]])], ids=["grid", "line", "repeats"])
def test_row_order_threads_and_units_change_nothing(coords):
    values, options = draw(coords), {"family": "exponential", "method": "score", "probes": 16}
    fit, order = (
        lifmpi.estimate(coords, values, threads=1, **options),
        np.random.default_rng(0).permutation(len(coords)),
    )
    assert lifmpi.estimate(coords[order], values[order], threads=3, **options).estimates == fit.estimates
    scaled = lifmpi.estimate(1024 * coords, 1e-9 * values, threads=1, **options)
    np.testing.assert_allclose(triple(scaled.estimates) / [1e-18, 1024, 1e-18], triple(fit.estimates), rtol=1e-3)


@pytest.mark.parametrize("coords", [grid(20, 17), LINE], ids=["grid", "line"])
def test_ranks_give_the_same_bits(coords, tmp_path):
    names, path = ["x", "y"][: coords.shape[1]], tmp_path / "data.csv"
    table = np.column_stack([coords, draw(coords, replicates=2)])
    np.savetxt(path, table, delimiter=",", header=",".join([*names, "a", "b"]), comments="")
    options = {"family": "exponential", "method": "score", "probes": 10, "threads": 1}
    flags = [f"--{name}={value}" for name, value in options.items()]
    shared = launch.run_json("fit", path, "--coords", ",".join(names), "--value", "a,b", *flags, ranks=3)
    alone = lifmpi.estimate(coords, table[:, -2:], **options).to_dict()
    for key in ("estimates", "standard_errors", "coefficients", "settings"):
        assert shared[key] == alone[key]


def test_a_stopped_fit_resumes_to_the_same_result():
    coords, saved = grid(14, 12), {}
    observations = check_observations(coords, draw(coords))
    request = FitRequest(lifmpi.Score(probes=4), "exponential", "none", "constant", None, None, None, 0)

    def run(journal):
        return fit_observations(Team(None, 1), observations, request, journal, Clock("read"))

    with pytest.raises(Stopped):
        run(Journal(None, saved.update, lambda: any(" score " in key for key in saved)))
    resumed = Journal(saved)
    assert run(resumed).estimates == run(Journal()).estimates
    assert resumed.recalled == len(saved)


def test_a_model_that_no_difference_filter_suits_gets_the_conditional_one():
    coords = np.random.default_rng(0).uniform(0, 400, (800, 1))
    values = lifmpi.simulate(coords, parameters={"range": 1.0, "smoothness": 1.5}, threads=1)
    fit = lifmpi.estimate(coords, values, method="score", probes=16, fix={"smoothness": 1.5, "nugget": 0}, threads=1)
    assert fit.settings["filter"] == "conditional"
    assert abs(fit.estimates["range"] - 1) < 3 * fit.standard_errors["range"]


def test_the_nile():
    year, flow = np.loadtxt(shared_file("nile.csv"), delimiter=",", skiprows=1, unpack=True)
    fit = lifmpi.estimate(year, flow, family="exponential", method="score", threads=1)
    logs, errors = dense_maximum(year[:, None], flow[:, None], "exponential", [1e4, 5, 1e4])
    assert fit.settings["filter"] == "augmented differences"
    assert (np.abs(np.log(triple(fit.estimates)) - logs) / errors).max() < 3 / np.sqrt(64) + 0.045


@pytest.mark.parametrize(
    ("coords", "options", "message"),
    [
        (np.random.default_rng(0).random((50, 2)), {}, "scattered: use --method lif"),
        (grid(8, 8)[3:], {}, "8 x 8 cells, 3 of them empty: use --method lif"),
        (grid(8, 8), {"lonlat": True}, "sphere.*use --method lif"),
        (np.random.default_rng(0).random(10_001), {}, "at most 10,000.*use --method lif"),
        (grid(8, 8), {"order": 1}, "choose from 0, 2, 4, 6,"),
        (grid(4, 30), {"order": 4}, "choose from 0, 2,"),
        (LINE, {"order": 3}, "choose from 0, 1, 2,"),
        (np.vstack([LINE, LINE[:1]]), {"order": 1}, "repeated sites"),
        (grid(16, 16), {"family": "gaussian", "fix": {"variance": 1, "range": 9, "nugget": 0}}, "singular.*lif"),
    ],
)
def test_refusals(coords, options, message):
    with pytest.raises(lifmpi.InputError, match=message):
        lifmpi.estimate(coords, np.random.default_rng(1).normal(size=len(coords)), method="score", threads=1, **options)


def test_a_job_too_large_for_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr("lifmpi.system.memory._tightest_limit", lambda *_: (10**9, "this machine"))
    coords, values = np.random.default_rng(0).random((2, 9000))
    with pytest.raises(lifmpi.InputError, match="score on 9,000 sites needs.*--method lif"):
        lifmpi.estimate(coords, values, method="score", threads=1)
