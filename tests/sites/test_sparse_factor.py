"""The sparse factor's products, against a dense matrix."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.model.specification import Model
from lifmpi.parallel.halo import Share
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.sparse_factor import SparseFactor, rows_a_group
from lifmpi.sites.sorting import build_tree
from lifmpi.sites.store import SiteStore

COVARIANCE = Covariance(Model("exponential", "none", 2), {"variance": 2.0, "range": 0.3, "nugget": 0.0})


@settings(max_examples=8, deadline=None, derandomize=True)
@given(count=st.integers(2, 600), neighbours=st.integers(1, 12), seed=st.integers(0, 99))
def test_products_are_those_of_the_matrix_of_kriging_weights(count, neighbours, seed):
    generator, team, neighbours = np.random.default_rng(seed), Team(threads=1), min(neighbours, count - 1)
    tree = build_tree(team, generator.random((count, 4)) + 0.01, np.eye(2), seed)
    points, noise = tree.table[:, :2], tree.table[:, 3].copy()
    share = Share(team, tree.edges, rows_a_group(count, neighbours))
    factor = SparseFactor(share, SiteStore(tree, True, np.empty(0)), neighbours)
    factor.assemble(COVARIANCE, noise)

    distances = np.linalg.norm(points[:, None] - points, axis=2)
    whole, dense = 2 * np.exp(-distances / 0.3) + np.diag(noise), np.zeros((count, count))
    for site in range(count):
        earlier = np.flatnonzero(tree.priority < tree.priority[site])
        own = [site, *earlier[np.argsort(distances[site, earlier])[:neighbours]]]
        row = np.linalg.inv(whole[np.ix_(own, own)])[0]
        dense[site, own] = row / np.sqrt(row[0])

    panel, out, (scales, diagonal) = aligned(count, 8), aligned(count, 8), generator.random((2, count))
    panel[:] = generator.normal(size=panel.shape)
    factor.multiply(panel, out)
    np.testing.assert_allclose(out, dense @ panel, atol=1e-4)
    factor.multiply_transposed(panel, out)
    np.testing.assert_allclose(out, dense.T @ panel, atol=1e-4)
    forms = factor.multiply_twice(panel, out, scales, diagonal)
    np.testing.assert_allclose(out, ((dense * scales).T @ (dense * scales) + np.diag(diagonal)) @ panel, atol=1e-3)
    np.testing.assert_allclose(forms, (panel * out).sum(axis=0))
    np.testing.assert_allclose(factor.column_squares(out), (dense**2).sum(axis=0), rtol=1e-4)


def test_the_slots_of_a_group_have_sixteen_bits():
    assert all(rows_a_group(10**9, count) * (count + 1) < 2**16 for count in range(1001))
