"""The parts of the nonstationary fit, against dense formulas and finite differences."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse
from scipy.spatial.distance import cdist

import lifmpi
from lifmpi.estimators.regions import regional_fit as entry
from lifmpi.estimators.regions.change_test import likeness
from lifmpi.estimators.regions.partition import adjacent_pairs
from lifmpi.estimators.regions.penalised import Penalty, Quadratic
from lifmpi.estimators.regions.search import Search
from lifmpi.estimators.regions.tempering import tempered
from lifmpi.model.covariance import Covariance
from lifmpi.model.rescaled import RescaledCovariance
from lifmpi.model.specification import Model
from lifmpi.parallel.remote import run_locally
from lifmpi.sites.neighbours import earlier_neighbours

NEIGHBOURS = 30
WEIGHTS = np.array([3.0, 7.0])


@pytest.fixture(scope="module")
def case():
    """The evaluator of a fit with two ranges, known noise and two replicates, at a point where the regions differ."""
    generator = np.random.default_rng(0)
    sites, noise_sd = generator.random((300, 2)), generator.uniform(0.05, 0.2, 300)
    values = lifmpi.simulate(sites, family="exponential", parameters={"nugget": 0.1}, replicates=2, threads=1)
    values *= 2 ** sites[:, :1]
    kept = []
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(entry, "Search", lambda evaluator, *rest: kept.append(evaluator) or Search(evaluator, *rest))
        options = {"family": "exponential", "anisotropy": "axes", "neighbours": NEIGHBOURS, "bin_size": 16}
        lifmpi.estimate(sites, values, noise_sd=noise_sd, regions=5, threads=1, **options)
    evaluator = kept[0]
    position = evaluator.unknowns.uniform({"variance": 2.0, "range_1": 0.1, "range_2": 0.15, "nugget": 0.1})
    position[:-1] += 0.2 * generator.standard_normal(len(position) - 1)
    order, point = evaluator.problem.store.tree.order, evaluator.likelihood(position, gradient=True)
    mean = evaluator.problem.store.offset + point.likelihood.coefficients
    return SimpleNamespace(
        evaluator=evaluator, point=point, sites=sites[order], residuals=values[order] - mean, known=noise_sd[order] ** 2
    )


def covariance(case, values):
    scaled = case.sites / [values["range_1"], values["range_2"]]
    return values["variance"] * np.exp(-cdist(scaled, scaled)) + np.diag(values["nugget"] + case.known)


def dense_filter(case):
    evaluator, rows = case.evaluator, np.zeros((300, 300))
    local = evaluator.unknowns.local(case.point.position)
    for group in evaluator.partition.plan.groups.local.values():
        matrix = covariance(case, local[group.region])
        for index in run_locally(earlier_neighbours(evaluator.problem.store.tree, group.rows, NEIGHBOURS)):
            index = index[index >= 0]
            precision = np.linalg.inv(matrix[np.ix_(index, index)])[0]
            rows[index[0], index] = precision / np.sqrt(precision[0])
    return rows


def summed(case, slopes):
    """Return the gradient in the unknowns."""
    by_region = np.zeros((5, slopes.scores.shape[1]))
    np.add.at(by_region, case.evaluator.owners, slopes.scores)
    return case.evaluator.unknowns.spread.T @ by_region.ravel()


def differences(function, position):
    return [(function(position + step) - function(position - step)) / 2e-5 for step in 1e-5 * np.eye(len(position))]


def test_bins_hold_every_site_once(case):
    groups = case.evaluator.partition.plan.groups.local.values()
    assert sorted(np.concatenate([group.rows for group in groups])) == list(range(300))
    assert all(group.bins.starts[-1] == len(group.rows) for group in groups)


def test_likelihood_and_its_gradient(case):
    rows = dense_filter(case)
    expected = 2 * np.log(np.diag(rows)).sum() - ((rows @ case.residuals) ** 2).sum() / 2 - 300 * np.log(2 * np.pi)
    assert case.point.likelihood.log_likelihood == pytest.approx(expected, rel=1e-7)  # the table's accuracy
    numeric = differences(lambda at: case.evaluator.likelihood(at).likelihood.log_likelihood, case.point.position)
    np.testing.assert_allclose(summed(case, case.point.slopes), numeric, rtol=1e-4, atol=1e-4)


def test_loss_and_its_gradient(case):
    rows = dense_filter(case)

    def loss(position):
        local, total = case.evaluator.unknowns.local(position), 0.0
        for group in case.evaluator.partition.plan.groups.local.values():
            whole = covariance(case, local[group.region])
            for sites in np.split(group.rows, group.bins.starts[1:-1]):
                matrix, data = rows[sites] @ whole @ rows[sites].T, rows[sites] @ case.residuals
                total += np.trace(data.T @ matrix @ data) - (matrix**2).sum()  # two replicates
        return total

    objective, slopes = case.evaluator.lif(case.point)
    assert objective == pytest.approx(loss(case.point.position), rel=1e-7)
    np.testing.assert_allclose(2 * summed(case, slopes), differences(loss, case.point.position), rtol=1e-4, atol=1e-4)


def test_penalty_is_its_formula(case):
    unknowns, pairs, position = case.evaluator.unknowns, case.evaluator.partition.pairs, case.point.position
    penalty, expected = Penalty(unknowns, pairs), 0.0
    for name, weight in zip(("variance", "range_1"), WEIGHTS, strict=True):
        logs = np.log([values[name] for values in unknowns.local(position)])
        for region in range(5):
            others = [sum(pair) - region for pair in pairs.tolist() if region in pair]
            expected += weight / 2 * (logs[region] - logs[others]).sum() ** 2
    assert penalty.value(position, WEIGHTS) == pytest.approx(expected)
    numeric = differences(lambda at: penalty.value(at, WEIGHTS), position)
    np.testing.assert_allclose(penalty.gradient(position, WEIGHTS), numeric, atol=1e-6)
    np.testing.assert_allclose(penalty.matrix(WEIGHTS) @ position, numeric, atol=1e-6)


def test_safeguard_reaches_the_penalised_maximum(case):
    evaluator, unknowns = case.evaluator, case.evaluator.unknowns
    penalty, weights = Penalty(unknowns, evaluator.partition.pairs), np.full(2, 3.0)

    def negative(position):
        point = evaluator.likelihood(position, gradient=True)
        value = penalty.value(position, weights) - point.likelihood.log_likelihood
        return value, penalty.gradient(position, weights) - summed(case, point.slopes)

    search = Search(evaluator, {"variance": 20.0, "range_1": 0.03, "range_2": 0.3, "nugget": 1.0}, 3.0, "safeguard")
    assert search.follow_likelihood(0.05)
    bounds = [(0, 5) if name == "nugget" else (-6, 6) for name in unknowns.names]
    best = optimize.minimize(negative, case.point.position, jac=True, method="L-BFGS-B", bounds=bounds)
    assert negative(search.here.position)[0] == pytest.approx(best.fun, abs=0.1)  # twice the search's tolerance


def test_effective_parameters_run_from_all_to_the_common_ones(case):
    penalty = Penalty(case.evaluator.unknowns, case.evaluator.partition.pairs)
    quadratic = Quadratic(case.evaluator, penalty, case.point, case.point.slopes)
    counts = [quadratic.effective_parameters(np.array(weights)) for weights in ([0, 0], [0, 1e7], [1e7, 1e7])]
    np.testing.assert_allclose(counts, [12, 8, 4], atol=0.01)


def test_adjacent_on_a_grid_means_along_an_axis():
    grid = np.indices((4, 5)).reshape(2, -1).T.astype(float)
    np.testing.assert_array_equal(adjacent_pairs(grid), np.argwhere(np.triu(cdist(grid, grid) == 1)))


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.lists(st.tuples(st.integers(0, 5), st.sampled_from([0, 1, 2, 100, 101])), min_size=1, max_size=20))
def test_adjacency_connects_clusters_and_repeated_centres(centres):
    pairs = adjacent_pairs(np.array(centres, dtype=float))
    graph = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(centres),) * 2)
    assert sparse.csgraph.connected_components(graph, directed=False)[0] == 1


def local_parameters(centres, logs):
    regions = [
        {"centre": centre, "estimates": {"variance": variance, "range": scale}}
        for centre, (variance, scale) in zip(centres, np.exp(logs), strict=True)
    ]
    return RescaledCovariance(Covariance(Model("exponential", "none", 2), {"variance": 1.0, "range": 1.0}), regions)


def test_map_follows_a_smooth_function():
    def function(points):
        return np.column_stack([np.sin(2 * np.pi * points[:, 0]), points[:, 1]])

    centres = (np.indices((8, 8)).reshape(2, -1).T + 0.5) / 8
    points = np.random.default_rng(0).uniform(1 / 16, 15 / 16, (2000, 2))
    errors = np.log(local_parameters(centres, function(centres)).factors(points)) - function(points)
    # Steps from region to region would miss by 0.16 and 0.036.
    assert (np.sqrt((errors**2).mean(axis=0)) < [0.04, 0.009]).all()


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(1, 60), st.integers(0, 1000))
def test_map_has_no_seams_and_stays_near_the_estimates(count, seed):
    generator = np.random.default_rng(seed)
    local = local_parameters(generator.random((count, 2)), generator.uniform(-1, 1, (count, 2)))
    lines = [np.log(local.factors(np.linspace([-0.5, 0.2], [1.5, 0.8], steps))) for steps in (1001, 10_001)]
    coarse, fine = (np.abs(np.diff(line, axis=0)).max() for line in lines)
    assert fine <= 0.12 * coarse + 1e-12  # a jump would not shrink with the step
    assert np.abs(lines[1]).max() <= 1
    assert np.isfinite(local.factors(np.array([[1e9, -1e9]]))).all()


@pytest.mark.parametrize(("family", "anisotropy"), [("matern", "rotated"), ("gaussian+exponential", "rotated+axes")])
def test_the_gradient_when_everything_varies(family, anisotropy, monkeypatch):
    """The first position has circles, whose angle has no slope of its own."""
    generator, kept = np.random.default_rng(0), []
    sites = generator.random((150, 2))
    monkeypatch.setattr(entry, "Search", lambda evaluator, *rest: kept.append(evaluator) or Search(evaluator, *rest))
    options = {"family": family, "anisotropy": anisotropy, "vary": "variance,range,anisotropy,nugget", "penalty": 1e6}
    lifmpi.estimate(sites, generator.normal(size=150), method="vecchia", neighbours=8, regions=2, threads=1, **options)
    (evaluator,), guesses = kept, {"variance": 0.5, "range": 0.1, "angle": 0.0, "smoothness": 1.2, "nugget": 0.2}
    model = evaluator.problem.model
    start = evaluator.unknowns.uniform({name: guesses[one.kind.stem] for name, one in model.parameters.items()})
    for position in (start, start + 0.3 * generator.standard_normal(len(start))):
        slopes = evaluator.likelihood(position, gradient=True).slopes
        numeric = differences(lambda at: evaluator.likelihood(at).likelihood.log_likelihood, position)
        np.testing.assert_allclose(evaluator.unknowns.spread.T @ slopes.scores.ravel(), numeric, rtol=1e-3, atol=1e-3)


def test_the_weights_maximise_the_marginal_likelihood(case):
    unknowns, position = case.evaluator.unknowns, case.point.position
    penalty = Penalty(unknowns, case.evaluator.partition.pairs)
    quadratic = Quadratic(case.evaluator, penalty, case.point, case.point.slopes)

    def evidence(logs):
        weights = np.exp(logs)
        curvature, slope = (quadratic._information + penalty.matrix(weights)).toarray(), quadratic._slope(weights)
        gain = slope @ np.linalg.solve(curvature, slope) / 2 - penalty.value(position, weights)
        return gain + (4 * logs.sum() - np.linalg.slogdet(curvature)[1]) / 2

    found = np.log(quadratic.better_weights(np.full(2, 30.0), 30))
    best = optimize.minimize(lambda logs: -evidence(logs), found, method="Nelder-Mead", bounds=[(-4.6, 18)] * 2)
    assert evidence(found) > -best.fun - 0.3 > evidence(np.log([30.0, 30.0]))


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10_000))
def test_the_change_test_is_standard_under_heavy_tails_and_finds_a_drift(seed):
    scores = np.random.default_rng(seed).standard_t(3, (2000, 3)) @ [[1, 1, 0], [0, 1e-6, 0], [0, 0, 1e6]]
    assert abs(likeness(scores)) < 6 and likeness(scores + [0, 0, 1e6] * np.linspace(-2, 2, 2000)[:, None]) > 6


def test_tempering_keeps_what_a_region_sees_and_bounds_the_contrast():
    structure, typical = Model("matern", "axes", 2).sole, {"variance": 2, "range_1": 9, "range_2": 3, "smoothness": 1.5}
    local = [{**typical, "variance": 2 * factor} for factor in (1e-3, 0.9, 1, 50, 1e4)]
    middle, moved = tempered(typical, local, {structure: 1e-3})
    for before, after in zip([typical, *local], [middle, *moved], strict=True):
        assert after["variance"] / after["range_1"] ** 3 == pytest.approx(before["variance"] / 9**3)
        assert after["range_1"] == pytest.approx(3 * after["range_2"])
    # The last would otherwise near its sill within a region.
    assert [one["variance"] for one in moved] == pytest.approx([2 / np.e, 1.8, 2, 2 * np.e, 40], rel=2e-3)
