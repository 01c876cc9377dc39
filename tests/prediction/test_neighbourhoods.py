"""The further neighbours of a target in a gap."""

import numpy as np
import pytest

from lifmpi.data.geometry import Geometry
from lifmpi.model.specification import Model
from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.prediction.neighbourhoods import _sectors, kriging_neighbours
from lifmpi.sites.sorting import sort_rows


@pytest.mark.parametrize(
    "geometry",
    [Geometry(1), Geometry(2), Geometry(3), Geometry(2, True), Geometry(3, True), Geometry(2, True, True)],
    ids=str,
)
def test_every_direction_lies_in_exactly_one_sector(geometry):
    generator = np.random.default_rng(0)
    points = geometry.points(generator.uniform(-80, 80, (400, geometry.coordinates)))
    lags = generator.normal(size=points.shape)
    inside = np.array([(np.einsum("mpd,md->mp", one, lags) > 0).all(axis=1) for one in _sectors(points, geometry)])
    assert (inside.sum(axis=0) == 1).all() and inside.any(axis=1).all()


def test_a_target_in_a_gap_gets_sites_from_across_it_and_one_among_sites_does_not():
    sites = np.random.default_rng(0).random((4000, 2))
    tree = sort_rows(Team(threads=1), sites[np.abs(sites[:, 0] - 0.5) > 0.15], np.eye(2), 0)
    targets = np.array([[0.4, 0.5], tree.table[0] + 1e-6])
    found = run_locally(kriging_neighbours(tree, targets, 30, Model("exponential", "none", 2)))
    neighbours = {int(among[0]): index[0][index[0] >= 0] for among, index in found}
    is_across = tree.table[neighbours[0], 0] > 0.5
    assert not is_across[:30].any() and is_across[30:].sum() >= 12
    assert len(set(neighbours[0])) == len(neighbours[0]) and len(neighbours[1]) == 30
