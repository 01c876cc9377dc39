"""The likelihood over blocks of sites, against dense formulas on the same conditioning sets."""

import graphlib

import dense
import numpy as np
import pytest
from problems import problem_of, slopes_of

from lifmpi.inference.likelihood import Likelihood
from lifmpi.sites.site_blocks import BLOCK
from lifmpi.sites.store import compact_groups

VALUES = {"variance": 1.3, "range": 0.15, "smoothness": 0.8, "nugget": 0.05}
NESTED = {"variance.1": 1.0, "range.1": 0.05, "variance.2": 0.5, "range.2": 0.4, "nugget": 0.05}


@pytest.fixture(autouse=True)
def blocks_for_few_rows(monkeypatch):
    monkeypatch.setattr("lifmpi.inference.rules.FEW_ROWS", 0)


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
