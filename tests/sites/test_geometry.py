import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.distance import cdist

from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.sites.bins import from_labels, random_bins, rectangular_bins, spatial_bins, widened
from lifmpi.sites.lattice import find_lattice
from lifmpi.sites.neighbours import all_neighbours, earlier_neighbours
from lifmpi.sites.numbering import renumber
from lifmpi.sites.sorting import build_tree


def tree_of(table, dim, threads=1):
    return build_tree(Team(threads=threads), table, np.eye(dim), seed=3)


@settings(max_examples=25)
@given(st.integers(2, 300), st.integers(1, 4), st.integers(1, 40), st.booleans())
def test_neighbours_are_the_nearest(count, dim, wanted, on_grid):
    points = np.random.default_rng(count).random((count, dim))
    tree, sites = tree_of(np.round(points * 6) if on_grid else points, dim), np.arange(count)
    distances = cdist(tree.points, tree.points)
    earlier, others = tree.priority < tree.priority[:, None], sites != sites[:, None]
    for search, allowed in ((earlier_neighbours, earlier), (all_neighbours, others)):
        found = run_locally(search(tree, sites, wanted))[:, 1:]
        expected = np.sort(np.pad(np.where(allowed, distances, np.inf), ((0, 0), (0, 40)), constant_values=np.inf))
        got = np.where((found >= 0) & allowed[sites[:, None], found], distances[sites[:, None], found], np.inf)
        np.testing.assert_allclose(got, expected[:, :wanted], rtol=1e-6)  # keys are in single precision
        assert all(len(set(row[row >= 0])) == (row >= 0).sum() for row in found)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_shortlists_miss_no_neighbour_where_the_density_jumps(dim):
    generator = np.random.default_rng(dim)
    centres, widths = generator.random((6, 1, dim)), np.geomspace(1e-4, 0.3, 6)[:, None, None]
    tree = tree_of((centres + widths * generator.normal(size=(6, 400, dim))).reshape(-1, dim), dim)
    distances = np.where(tree.priority < tree.priority[:, None], cdist(tree.points, tree.points), np.inf)
    found = run_locally(earlier_neighbours(tree, np.arange(2400), 12))[:, 1:]
    got = np.where(found >= 0, np.take_along_axis(distances, found, axis=1), np.inf)
    np.testing.assert_allclose(got, np.sort(distances)[:, :12], rtol=1e-6)


def test_the_order_depends_on_neither_rows_nor_threads():
    generator = np.random.default_rng(0)
    table = np.column_stack([generator.integers(60, size=(20_000, 2)), generator.random(20_000)])
    shuffled = generator.permutation(table)
    assert (table[tree_of(table, 2).order] == shuffled[tree_of(shuffled, 2, threads=2).order]).all()


def test_renumbering_keeps_every_runs_sites():
    index = np.random.default_rng(0).integers(-1, 30, size=(50, 4), dtype=np.int32)
    local, sites, starts = renumber(index, [0, 7, 50])
    for rows, first, last in ((slice(0, 7), *starts[:2]), (slice(7, 50), *starts[1:])):
        assert list(sites[first:last]) == list(dict.fromkeys(index[rows][index[rows] >= 0]))
        assert (np.where(local[rows] < 0, -1, sites[first + local[rows]]) == index[rows]).all()


def test_spatial_bins_are_equal_and_compact():
    tree = tree_of(np.random.default_rng(0).random((5000, 2)), 2)
    bins = from_labels(spatial_bins(tree.points, 23))
    assert sorted(np.concatenate(bins)) == list(range(5000))
    assert {len(sites) for sites in bins} == {217, 218}
    assert sum(np.ptp(tree.points[sites], axis=0).prod() for sites in bins) < 1  # their boxes do not overlap


def test_rectangular_bins_and_their_overlap():
    coords = np.indices((12, 6)).reshape(2, -1).T.astype(float)
    labels = rectangular_bins(coords, 8)
    bins = from_labels(labels)
    assert [np.ptp(coords[sites], axis=0).tolist() for sites in bins] == [[2, 2]] * 8
    assert np.bincount(widened(labels, 8, coords, 1.0).bins).tolist() == [16, 16, 20, 20, 20, 20, 16, 16]


def test_random_bins_have_the_papers_chances():
    for uniform, shares in ((True, [1, 1, 1, 1]), (False, [1, 1, 2, 2])):
        sizes = np.bincount(random_bins(range(60_000), 4, uniform, 0))
        assert sizes == pytest.approx(60_000 * np.array(shares) / sum(shares), rel=0.03)


def test_a_grid_with_holes_is_recognised_and_scattered_sites_are_not():
    coords = np.delete(np.indices((5, 4)).reshape(2, -1).T, [4, 5, 6, 7, 9], axis=0) * [0.3, 7.0] + 100
    lattice = find_lattice(coords)
    assert lattice.shape == (5, 4) and lattice.steps == pytest.approx([0.3, 7.0])
    assert find_lattice(np.random.default_rng(0).random((30, 2))) is None
