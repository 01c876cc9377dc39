"""Run under mpirun with --with-mpi: the parts from which the distributed store is made, against plain NumPy."""

import dataclasses
import math

import numpy as np
import pytest
from scipy.spatial.distance import cdist

from lifmpi.data.checks.values import check_observations
from lifmpi.parallel import bisection, peers
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import digest, exact_mean
from lifmpi.parallel.routing import Route, even_edges, gather_rows, scatter_rows
from lifmpi.parallel.team import Team
from lifmpi.sites.neighbours import earlier_neighbours, nearest
from lifmpi.sites.site_blocks import block_patches
from lifmpi.sites.sorting import build_tree, sort_rows
from lifmpi.sites.store import Group, SiteStore, compact_patch
from lifmpi.system.errors import InputError

pytestmark = pytest.mark.mpi

GENERATOR = np.random.default_rng(0)
TABLES = {
    "scattered": GENERATOR.random((3000, 3)),
    "ties": GENERATOR.integers(4, size=(2000, 3)).astype(float),
    "clusters": GENERATOR.normal(size=(2500, 3)) * 10.0 ** GENERATOR.integers(-9, 3, (2500, 1)),
    "missing values": np.c_[GENERATOR.integers(3, size=(1000, 2)), GENERATOR.choice([1, np.inf], 1000)],
    "few": GENERATOR.random((5, 3)),
}


@pytest.fixture
def team(comm):
    made = Team(comm, 1)
    yield made
    made.close()


def own(comm, array):
    return np.array_split(array, comm.size)[comm.rank]


@pytest.mark.parametrize("name", TABLES)
def test_the_ranks_hold_the_tree_of_one_process_between_them(comm, team, name):
    whole, tree = (
        build_tree(Team(threads=1), TABLES[name], np.eye(2), 3),
        sort_rows(team, own(comm, TABLES[name]), np.eye(2), 3),
    )
    assert len(tree.own) <= len(whole.own) / comm.size + 256 and tree.leaf_size == whole.leaf_size
    for array in ("table", "points", "order", "priority"):
        assert (getattr(tree, array) == getattr(whole, array)[tree.own.start : tree.own.stop]).all()


def find_earlier(sites, tree, count):
    return (yield from earlier_neighbours(tree, sites, count))


def find(places, tree, count):
    return (yield from nearest(tree, places, count))


@pytest.mark.parametrize("name", TABLES)
def test_neighbours_are_the_nearest_of_all_ranks(comm, team, name):
    tree = sort_rows(team, own(comm, TABLES[name]), np.eye(2), 3)
    points, places = np.concatenate(comm.allgather(tree.points)), np.random.default_rng(comm.rank).normal(size=(200, 2))
    (found,) = team.map_local(find, [places / 3], tree, min(40, len(points)))
    squares = cdist(places / 3, points, "sqeuclidean").astype(np.float32)
    assert (found == np.argsort(squares, axis=1, kind="stable")[:, :40]).all()


@pytest.mark.parametrize("name", TABLES)
def test_early_sites_find_their_neighbours_on_other_ranks(comm, team, name):
    tree = sort_rows(team, own(comm, TABLES[name]), np.eye(2), 3)
    points, priority = (np.concatenate(comm.allgather(array)) for array in (tree.points, tree.priority))
    sites = np.argsort(priority)[comm.rank : 90 : comm.size]
    for count in (2, 6):
        (found,) = team.map_local(find_earlier, [sites], tree, count)
        squares = cdist(points[sites], points, "sqeuclidean").astype(np.float32)
        squares[priority >= priority[sites, None]] = np.inf
        order = np.argsort(np.hstack([squares, squares + np.inf]), axis=1, kind="stable")[:, :count]
        assert (found[:, 1:] == np.where(np.arange(count) < np.isfinite(squares).sum(axis=1)[:, None], order, -1)).all()


@pytest.mark.parametrize("name", ["scattered", "clusters", "few"])
def test_blocks_and_their_neighbours_are_those_of_one_process(comm, team, name):
    def rows(team, tree):
        patches = block_patches(team, SiteStore(tree, False, np.empty(0)), 12)[0].local
        return {at: np.where(one.index < 0, -1, one.sites[one.index]).tolist() for at, one in patches.items()}

    alone, ours = Team(threads=1), rows(team, sort_rows(team, own(comm, TABLES[name]), np.eye(2), 3))
    together = {at: index for part in comm.allgather(ours) for at, index in part.items()}
    assert together == rows(alone, build_tree(alone, TABLES[name], np.eye(2), 3))


def test_sites_may_be_numbered_beyond_32_bits(comm, team):
    """As if ranks with 2³³ sites came before these."""
    tree, shift = sort_rows(team, own(comm, TABLES["scattered"]), np.eye(2), 3), 2**33
    far = team.register(dataclasses.replace(tree, edges=tree.edges + shift))
    rows = np.arange(comm.rank, 3000, 7)
    plain, shifted = (
        team.map_local(compact_patch, [Group(rows + start, None)], SiteStore(one, False, np.empty(0)), 10)[0].opened()
        for one, start in ((tree, 0), (far, shift))
    )
    assert (shifted.sites - shift == plain.sites).all() and len(plain.sites) > 2000
    assert (shifted.index == plain.index).all() and (shifted.data == plain.data).all()


def test_rows_may_be_numbered_beyond_32_bits(comm, team):
    values, rows = np.where(np.arange(9) == 4, 1e99 * comm.rank, np.arange(9.0)), 2**40 * comm.rank + np.arange(9)
    with pytest.raises(InputError, match=f"in row {2**40 + 4}:"):
        check_observations(np.arange(9), values, rows=rows, peers=team.peers)
    assert team.peers.edges(2**31).tolist() == [2**31 * rank for rank in range(comm.size + 1)]
    assert even_edges(2**62, 4).tolist() == [2**60 * rank for rank in range(5)]


class Watched:
    """A communicator that notes the longest buffer of its calls."""

    def __init__(self, comm):
        self._comm, self.rank, self.size, self.longest = comm, comm.rank, comm.size, 0

    def __getattr__(self, name):
        def call(*arguments):
            for part in (part for one in arguments for part in (one if isinstance(one, tuple) else [one])):
                if isinstance(part, np.ndarray | memoryview | bytes | bytearray):
                    self.longest = max(self.longest, memoryview(part).nbytes)
            return getattr(self._comm, name)(*arguments)

        return call


def test_no_message_is_longer_than_the_limit(comm, monkeypatch):
    monkeypatch.setattr(peers, "MESSAGE_BYTES", 256)
    ranks, rows = Peers(Watched(comm)), np.arange(3000.0).reshape(-1, 3) + comm.rank
    every = [rows - comm.rank + rank for rank in range(comm.size)]
    assert np.array_equal(ranks.allgather(rows), every) and np.array_equal(ranks.bcast(rows, 1), every[1])
    assert np.array_equal(ranks.gather(rows), every if comm.rank == 0 else [])
    assert np.array_equal(ranks.scatter(every if comm.rank == 0 else None), rows)
    assert np.array_equal(ranks.sum(rows), sum(every)) and np.array_equal(
        ranks.alltoall(dict(enumerate(every))), [rows] * comm.size
    )
    assert np.array_equal(ranks.exscan(rows.astype(int).ravel()), sum(every[: comm.rank], 0 * rows).ravel())
    route = Route(ranks, np.arange(1000) % comm.size)
    assert np.array_equal(route.back(-route.send(rows)), -rows)
    whole = gather_rows(ranks, rows)
    assert np.array_equal(scatter_rows(ranks, whole if comm.rank == 0 else None, ranks.edges(1000)), rows)
    assert ranks.comm.longest == 256


@pytest.mark.parametrize("name", ["scattered", "ties", "clusters"])
def test_summaries_are_those_of_the_whole_column(comm, team, name, monkeypatch):
    monkeypatch.setattr(bisection, "_FEW", 0)
    table, ranks = TABLES[name], team.peers
    column = own(comm, table[:, 0])
    assert bisection.median(ranks, column) == np.median(table[:, 0])
    assert (np.concatenate(comm.allgather(bisection.sorted_values(ranks, column))) == np.sort(table[:, 0])).all()
    assert exact_mean(ranks, column) == exact_mean(Peers(), table[::-1, 0])
    assert exact_mean(ranks, column) == pytest.approx(math.fsum(table[:, 0]) / len(table), rel=1e-15)
    assert digest(ranks, [own(comm, table)]) == digest(Peers(), [table[::-1]]) != digest(Peers(), [table[:, ::-1]])


def failing(item, tree):
    yield from tree.take(np.arange(tree.count), "points")
    yield from tree.take(np.arange(tree.count), "points")
    return 1 / item


def sorted_rows(team):
    return sort_rows(team, own(team, TABLES["scattered"]), np.eye(2), 0)


def test_a_remote_task_that_fails_on_one_rank_is_an_error_on_all(team):
    with pytest.raises(ZeroDivisionError):
        team.lead(lambda: team.map(failing, [1] * 15 + [0] + [1] * 30, team.run(sorted_rows, team)))
