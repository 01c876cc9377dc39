import itertools

import dense
import numpy as np
import pytest

from lifmpi.model.covariance import Covariance
from lifmpi.model.specification import Model
from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.laplacian import stencil
from lifmpi.sites.filters.polynomial import default_neighbours, polynomial_rows
from lifmpi.sites.lattice import Lattice
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.sorting import build_tree


def tree_of(points):
    return build_tree(Team(threads=1), points, np.eye(points.shape[1]), seed=0)


def monomials(offsets, order):
    powers = [row for row in itertools.product(range(order), repeat=offsets.shape[1]) if sum(row) < order]
    return np.array([(offsets**row).prod(axis=1) for row in powers])


@pytest.mark.parametrize(("dim", "order", "width"), [(1, 2, 6), (2, 1, 4), (2, 2, 7), (2, 3, 11), (3, 2, 8)])
def test_polynomial_rows_are_the_least_norm_solution(dim, order, width):
    tree = tree_of(np.random.default_rng(0).random((60, dim)))
    index, rows = run_locally(polynomial_rows(tree, np.arange(60), order, default_neighbours(order, dim)))
    assert rows.shape == (60, width)
    for sites, row in zip(index, rows, strict=True):
        system = monomials(tree.points[sites] - tree.points[sites[0]], order)
        expected = np.append(1, np.linalg.lstsq(system[:, 1:], -system[:, 0])[0])
        np.testing.assert_allclose(row, expected / np.linalg.norm(expected), atol=1e-9)


def test_a_site_beside_a_line_takes_more_neighbours():
    line = np.column_stack([np.linspace(0, 1, 30), np.zeros(30)])
    tree = tree_of(np.vstack([line, line + [0, 0.4], [[0.5, 0.05]]]))
    index, rows = run_locally(polynomial_rows(tree, np.arange(61), 2, 6))
    assert rows.shape[1] > 7 and (rows[:, 0] > 0).all()
    for sites, row in zip(index, rows, strict=True):
        assert np.abs(monomials(tree.points[sites], 2) @ row).max() < 1e-9


def test_iterated_laplacian_is_the_biharmonic_stencil():
    offsets, weights = stencil(Lattice((9, 9), np.ones(2), np.empty(0)), 2)
    found = dict(zip(map(tuple, offsets.tolist()), 20 * weights / weights[0], strict=True))
    assert len(found) == 13
    assert [found[at] for at in [(0, 0), (0, 1), (1, 1), (-2, 0)]] == pytest.approx([20, -8, 2, 1])


@pytest.mark.parametrize("family", dense.FAMILIES)
def test_conditional_rows_are_those_of_the_inverse_covariance(family):
    generator, values = np.random.default_rng(1), {"variance": 2.0, "range": 0.2, **dense.FAMILIES[family]}
    tree, noise = tree_of(generator.random((45, 2))), generator.uniform(0.01, 0.1, 45)
    index = run_locally(earlier_neighbours(tree, np.arange(45), 9)).astype(np.int32)
    rows = conditional_rows(Covariance(Model(family, "none", 2), values), tree.points, noise, index)
    for sites, row in zip(index, rows, strict=True):
        present = sites[sites >= 0]
        precision = np.linalg.inv(dense.covariance(family, values, tree.points[present]) + np.diag(noise[present]))[0]
        np.testing.assert_allclose(row[sites >= 0], precision / np.sqrt(precision[0]), atol=1e-6)
        assert not row[sites < 0].any()
