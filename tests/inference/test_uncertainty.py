"""Standard errors against the exact sandwich formula, the shape of intervals, and the optimiser's end point."""

import dense
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from launch import run_json
from problems import filter_and_pairs, loss_for, problem_of
from scipy import optimize

import lifmpi
from lifmpi.estimators.lif import rules
from lifmpi.estimators.lif import standard_errors as errors
from lifmpi.estimators.lif.search import maximise_loss
from lifmpi.inference.problem import Estimate
from lifmpi.inference.sandwich import rescaled, transfer_covariance
from lifmpi.inference.uncertainty import Z95, Uncertainty
from lifmpi.linalg.quadratic import stable_inverse

TRUTH = {"variance": 1.5, "range": 0.12, "nugget": 0.1}


def sites_for(filter, side):
    grid = np.indices((side, side)).reshape(2, -1).T.astype(float)
    return (grid if filter == "laplacian" else grid + np.random.default_rng(0).uniform(-1, 1, grid.shape)) / side


def loss_of(coords, method, replicates=1, seed=0, fix=None):
    problem = problem_of(coords, dense.draw("exponential", TRUTH, coords, seed, replicates), "exponential", fix=fix)
    loss, likelihood = loss_for(problem, method, TRUTH, 30, 30)
    loss.filter_at(likelihood.at(TRUTH))
    return loss


def error_ratios(coords, method, replicates=1):
    """Return ours over the exact errors. A score is yᵀWy - const, so Hᵢⱼ = tr(Wᵢ ∂ⱼC) and Jᵢⱼ = 2 tr(WᵢCWⱼC)."""
    loss = loss_of(coords, method, replicates)
    ours = errors.lif_covariance(loss, loss.at(TRUTH, profile=False), method)
    points = coords[loss.problem.store.tree.order]
    field = dense.covariance("exponential", TRUTH, points, points)
    slopes = [field, -field * np.log(field / TRUTH["variance"]), np.eye(len(points))]
    (rows, pairs), matrix = filter_and_pairs(loss), field + TRUTH["nugget"] * slopes[2]
    forms = [rows.T @ (pairs * (rows @ slope @ rows.T)) @ rows for slope in slopes]
    inverse = np.linalg.inv([[np.vdot(form, slope) for slope in slopes] for form in forms])
    products = [form @ matrix for form in forms]
    variance = np.array([[2 * np.vdot(one, other.T) for one in products] for other in products])
    return np.sqrt(np.diag(ours) / np.diag(inverse @ variance @ inverse / replicates))


@pytest.fixture
def many_fields(monkeypatch):
    """So that chance, at 2.2% and a little more for skewed scores, hides no fault of the formula."""
    monkeypatch.setattr(rules, "SIMULATED_FIELDS", 1024)
    monkeypatch.setattr(rules, "SIMULATED_SCORES", 1024)


@pytest.mark.parametrize("binning", ["spatial", "rectangular", "uniform", "nonuniform"])
@pytest.mark.parametrize("filter", ["conditional", "polynomial", "laplacian", "none"])
def test_sandwich_of_every_filter_and_binning(filter, binning, many_fields):
    ratios = error_ratios(sites_for(filter, 17), lifmpi.LIF(filter=filter, binning=binning, bins=4))
    assert ratios == pytest.approx(1, abs=0.01 if filter == "conditional" else 0.1)


def test_sandwich_of_bins_in_levels():
    assert error_ratios(sites_for("", 24), lifmpi.LIF(bin_size=32)) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [
        {"bins": 4, "overlap": 0.5},
        {"bins": 3, "binning": "nonuniform", "bin_weights": "inverse-size"},
        {"bins": [range(200), range(100, 250)], "bin_weights": [1, 3], "filter": "polynomial"},
    ],
    ids=["overlapping", "weighted", "given"],
)
def test_sandwich_of_other_bins_with_replicates(options, many_fields):
    assert error_ratios(sites_for("", 17), lifmpi.LIF(**options), replicates=3) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("options", [{"bins": 1}, {"bin_size": 64}], ids=["a bin cut into parts", "groups as samples"])
def test_shortcuts_of_the_sandwich(options, many_fields):
    assert error_ratios(sites_for("", 28), lifmpi.LIF(filter="polynomial", **options)) == pytest.approx(1, abs=0.15)


def test_scatter_between_groups_matches_the_spread_of_estimates():
    coords, truth = sites_for("", 91), {"variance": 1.0, "range": 0.1}
    fields = lifmpi.simulate(coords, family="exponential", parameters=truth, replicates=30, threads=1)
    options = {"family": "exponential", "filter": "polynomial", "bin_size": 32, "fix": {"range": 0.1, "nugget": 0}}
    fits = [lifmpi.estimate(coords, field, **options, threads=1) for field in fields.T]
    scores = np.array([(fit.estimates["variance"] - 1) / fit.standard_errors["variance"] for fit in fits])
    assert 0.68 < np.sqrt(np.mean(scores**2)) < 1.34  # 99% of χ² with 30 degrees of freedom


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 5), st.floats(0.1, 10))
def test_rescaling_keeps_the_ratio_of_variance_to_slope(seed, size, ratio):
    generator = np.random.default_rng(seed)
    units = 10.0 ** generator.uniform(-6, 6, size)
    near, far, other = (units[:, None] * generator.normal(size=(size, size + 3)) for _ in range(3))
    slope, whole, variance, scale = near @ near.T, near @ near.T + far @ far.T, other @ other.T, np.outer(units, units)
    assert rescaled(ratio * slope, slope, whole) / scale == pytest.approx(ratio * whole / scale, abs=1e-6)
    assert rescaled(variance, slope, slope) / scale == pytest.approx(variance / scale, abs=1e-6)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 5))
def test_a_carried_covariance_exceeds_the_new_bound_as_it_did_the_old(seed, size):
    generator = np.random.default_rng(seed)
    units = 10.0 ** generator.uniform(-6, 6, size)
    old, new, own = (one @ one.T for one in units[:, None] * generator.normal(size=(3, size, size + 3)))
    before, after = stable_inverse(own), transfer_covariance(stable_inverse(own), old, new)
    ratios = [np.sort(np.linalg.eigvals(one * units[:, None] / units).real) for one in (before @ old, after @ new)]
    assert ratios[1] == pytest.approx(ratios[0], rel=1e-6)


def assess(range_error, used_filter="conditional", fix=None):
    """Assess an estimate whose variance follows its range, as they do where the microergodic figure is known."""
    coords = sites_for("", 5)
    problem = problem_of(coords, coords[:, 0] ** 2, "exponential", fix=fix)
    covariance = np.diag([1e-4, 0, 1e-4])
    covariance[:2, :2] += range_error**2
    free = [list(TRUTH).index(name) for name in problem.space.free]
    return Uncertainty(
        problem,
        Estimate(problem, TRUTH, np.empty(0), True, covariance[np.ix_(free, free)], settings={"filter": used_filter}),
    )


def test_intervals_after_differences_are_symmetric_in_the_inverse_square():
    result = assess(0.2, "polynomial")
    assert (0.12 / np.array(result.intervals["range"])) ** 2 == pytest.approx([1 + 0.4 * Z95, 1 - 0.4 * Z95])
    assert np.array(result.intervals["variance"]) / 1.5 == pytest.approx(
        np.array(result.intervals["range"]) / 0.12, 1e-2
    )
    assert result.intervals["microergodic"] == pytest.approx(12.5 * np.exp([-0.01 * Z95, 0.01 * Z95]))


def test_a_range_without_an_upper_limit_is_not_identified():
    result = assess(0.3, "polynomial")
    assert [name for name, error in result.errors.items() if error is None] == ["variance", "range", "practical_range"]
    assert len(result.warnings) == 1 and "any range above about 0.081" in result.warnings[0]


def test_intervals_of_a_likelihood_lean_towards_long_ranges():
    low, high = assess(0.6).intervals["range"]
    assert 0.12 / low == pytest.approx(1 + 0.6 * Z95) and high / low == pytest.approx(np.exp(1.2 * Z95))
    low, high = assess(0.6, fix={"variance": 1.5}).intervals["range"]
    assert low * high == pytest.approx(0.12**2)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("filter", ["polynomial", "laplacian", "none"])
def test_the_optimiser_ends_as_high_as_a_search_without_derivatives(filter, seed):
    """After a filter, some of these fields have their optimum at an endless range."""
    loss = loss_of(sites_for(filter, 17), lifmpi.LIF(filter=filter, bins=4), seed=seed, fix={"nugget": 0.1})
    point, converged = maximise_loss(loss, loss.at({**TRUTH, "range": 0.03}))
    assert converged and len(loss.problem.context.trace) <= 25
    limits = np.log([0.01, loss.problem.space.bounds["range"][1]])
    found = optimize.minimize_scalar(lambda x: -loss.at({**TRUTH, "range": np.exp(x)}).objective, bounds=limits)
    assert point.objective == pytest.approx(-found.fun, rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_the_optimiser_does_not_crawl_along_a_ridge(seed):
    """The filter sees the ratio of two long ranges, and hardly their size."""
    coords, names = sites_for("", 25), ("range_1", "range_2")
    field = dense.draw("exponential", {"variance": 1, "range_1": 0.5, "range_2": 1.2}, coords, seed)
    options = {"anisotropy": "axes", "fix": {"nugget": 0}, "bounds": dict.fromkeys(names, (0.01, 10))}
    fit = lifmpi.estimate(coords, field, family="exponential", filter="polynomial", **options, threads=1)
    assert fit.converged and fit.evaluations <= 15


def test_simulated_errors_have_the_same_bits_on_any_number_of_ranks(tmp_path):
    coords, path = sites_for("", 36), tmp_path / "field.csv"
    table = np.column_stack([coords, dense.draw("exponential", TRUTH, coords)])
    np.savetxt(path, table, delimiter=",", header="x,y,value", comments="")
    flags = ["fit", path, "--family", "exponential", "--filter", "polynomial", "--bins", 2, "--binning", "uniform"]
    alone, spread = (run_json(*flags, "--threads", 1, ranks=ranks) for ranks in (None, 2))
    assert alone["standard_errors"]["microergodic"] and alone["intervals"] == spread["intervals"]
