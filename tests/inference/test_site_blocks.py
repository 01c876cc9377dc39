"""The likelihood over blocks of sites, against dense formulas on the same conditioning sets."""

import graphlib

import dense
import numpy as np
import pytest
import several
from problems import exact_field, problem_of, slopes_of

import lifmpi
from lifmpi.estimators.lif.loss import Loss
from lifmpi.inference.likelihood import Likelihood
from lifmpi.sites.block_members import as_single_sites
from lifmpi.sites.site_blocks import BLOCK
from lifmpi.sites.store import compact_groups

VALUES = {"variance": 1.3, "range": 0.15, "smoothness": 0.8, "nugget": 0.05}
NESTED = {"variance.1": 1.0, "range.1": 0.05, "variance.2": 0.5, "range.2": 0.4, "nugget": 0.05}


@pytest.fixture(autouse=True)
def blocks_for_few_rows(monkeypatch):
    monkeypatch.setattr("lifmpi.inference.rules.FEW_ROWS", 0)
    monkeypatch.setattr("lifmpi.estimators.lif.lif_fit.FEW_ROWS", 0)


def clustered(count, dim=2):
    generator = np.random.default_rng(count)
    widths = 10 ** generator.uniform(-2.5, -0.7, 12)[cluster := generator.integers(12, size=count), None]
    return generator.random((12, dim))[cluster] + widths * generator.normal(size=(count, dim))


def sets_of(likelihood):
    """Yield each block's own sites, and its neighbours."""
    for patch in likelihood.patches.local.values():
        for row in patch.index:
            yield tuple(patch.sites[part[part >= 0]].astype(int) for part in (row[:BLOCK], row[BLOCK:]))


def precision_of(sets, matrix):
    precision = np.zeros_like(matrix)
    for own, neighbours in sets:
        for sites, sign in ((np.append(neighbours, own), 1), (neighbours, -1)):
            precision[np.ix_(sites, sites)] += sign * np.linalg.inv(matrix[np.ix_(sites, sites)])
    return precision


def information_of(sets, matrix, changes):
    total = 0
    for own, neighbours in sets:
        for sites, sign in ((np.append(neighbours, own), 1), (neighbours, -1)):
            block = np.ix_(sites, sites)
            solved = np.array([np.linalg.solve(matrix[block], change[block]) for change in changes])
            total = total + sign * np.einsum("iab,jba->ij", solved, solved) / 2
    return total


@pytest.mark.parametrize("dim", [1, 2])
def test_blocks_hold_every_site_once_and_have_an_order(dim):
    likelihood = Likelihood(problem_of(clustered(3001, dim), np.sin(np.arange(3001.0)), "exponential"), None, 20)
    sets = list(sets_of(likelihood))
    assert sorted(np.concatenate([own for own, _ in sets])) == list(range(3001)) and len(sets) < 0.4 * 3001
    block_of = {site: at for at, (own, _) in enumerate(sets) for site in own}
    graphlib.TopologicalSorter({at: {*map(block_of.get, near)} for at, (_, near) in enumerate(sets)}).prepare()
    assert sum(len(near) < 28 for _, near in sets) < 30


@pytest.mark.parametrize(
    ("family", "values", "replicates", "has_noise"),
    [("matern", VALUES, None, False), ("matern", VALUES, 3, True), ("exponential+gaussian", NESTED, None, False)],
)
def test_value_gradient_and_information(family, values, replicates, has_noise):
    coords = clustered(403)
    y, noise_sd = dense.draw("matern", VALUES, coords, 1, replicates), 0.1 + coords[:, 0] ** 2
    problem = problem_of(coords, y, family, mean="linear", **({"noise_sd": noise_sd} if has_noise else {}))
    likelihood, order = Likelihood(problem, None, 12), problem.store.tree.order
    sets, design = list(sets_of(likelihood)), np.column_stack([np.ones(403), coords])[order]

    def matrix(values):
        return dense.covariance(family, values, coords[order]) + np.diag(has_noise * noise_sd[order] ** 2)

    def expected(values):
        return dense.gls(np.linalg.inv(precision_of(sets, matrix(values))), y[order], design)[0]

    point = likelihood.at(values, gradient=True)
    assert point.log_likelihood == pytest.approx(expected(values), abs=1e-5) == likelihood.at(values).log_likelihood
    assert point.gradient == pytest.approx(slopes_of(expected, problem, values), rel=1e-4, abs=1e-3)
    information = information_of(sets, matrix(values), slopes_of(matrix, problem, values))
    assert point.fisher == pytest.approx((replicates or 1) * information, rel=1e-4, abs=1e-4)
    alone = dense.gls(np.diag(np.diag(matrix(values))), y[order], design)[0]
    assert likelihood.at(values, 0).log_likelihood == pytest.approx(alone)


@pytest.mark.parametrize(
    "coords", [clustered(2000), np.random.default_rng(0).random((2000, 2))], ids=["clusters", "even"]
)
def test_blocks_lose_no_more_than_single_sites(coords):
    problem = problem_of(coords, coords[:, 0], "matern")
    exact = np.log(np.diag(np.linalg.cholesky(dense.covariance("matern", VALUES, coords)))).mean()
    blocks, singles = (Likelihood(problem, one, 20).at(VALUES).mean_log_sd for one in (None, compact_groups(2000)))
    assert 0 < blocks - exact < 1.2 * (singles - exact)


@pytest.mark.parametrize("name", ["two", "three"])
def test_several_variables(name):
    family, anisotropy, cross, values = several.MODELS[name]
    coords, data = several.sample(several.MODELS[name], 90, "shared")
    data[::9, 0] = np.nan
    problem = problem_of(coords, data, family, anisotropy, cross=cross, value_names=several.names_of(values))
    values, likelihood = problem.space.clipped(values), Likelihood(problem, None, 12)
    points, labels, y, _ = (part[problem.store.tree.order] for part in several.stacked(coords, data))
    sets = list(sets_of(likelihood))

    def matrix(values):
        return several.covariance(family, values, points, labels)

    def expected(values):
        precision = precision_of(sets, matrix(values))
        return (np.linalg.slogdet(precision / (2 * np.pi))[1] - y @ precision @ y) / 2

    point = likelihood.at(values, gradient=True)
    assert len(sets) < len(y) / 2 and point.log_likelihood == pytest.approx(expected(values), abs=1e-5)
    assert point.gradient == pytest.approx(slopes_of(expected, problem, values), rel=1e-4, abs=1e-3)
    information = information_of(sets, matrix(values), slopes_of(matrix, problem, values))
    assert point.fisher == pytest.approx(information, rel=1e-4, abs=1e-4)


def test_a_site_picks_the_nearest_of_what_its_block_has_found():
    problem = problem_of(clustered(701), np.sin(np.arange(701.0)), "exponential")
    tree = problem.store.tree
    for blocks in Likelihood(problem, None, 12).patches.local.values():
        singles, points = as_single_sites(blocks, blocks.group, tree.metric, 7), tree.points[blocks.sites]
        for row in blocks.index:
            for place, site in enumerate(row[:BLOCK][row[:BLOCK] >= 0]):
                candidates = np.append(row[:place], row[BLOCK:][row[BLOCK:] >= 0])
                nearest = candidates[np.argsort(np.linalg.norm(points[candidates] - points[site], axis=1))]
                found = singles.index[blocks.sites[site] - blocks.group.rows[0]]
                assert found.tolist() == [site, *nearest, *[-1] * 7][:8]


def test_one_step_from_the_pilot_ends_at_the_top_of_the_loss(monkeypatch):
    data, passes, evaluate = exact_field(False, 0.5, 0.01), [], Loss.at
    monkeypatch.setattr(Loss, "at", lambda *given, **more: passes.append(1) or evaluate(*given, **more))
    brief = lifmpi.estimate(*data, family="exponential").lif_estimates
    assert len(passes) == 1
    whole = lifmpi.estimate(*data, family="exponential", finish="never")
    assert len(passes) > 2
    for name, truth in {"variance": 1, "range": 0.015, "nugget": 0.01}.items():
        error = whole.standard_errors[name]
        assert abs(brief[name] - whole.estimates[name]) < 0.3 * error and abs(brief[name] - truth) < 3 * error
