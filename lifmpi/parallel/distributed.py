"""The simplest `Distributed` values: any object of which each rank has its own, and an array in blocks of rows."""

from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np

from lifmpi.parallel.peers import Peers
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.remote import RemoteTask, take_rows
from lifmpi.parallel.team import Part, Team

Local = TypeVar("Local")


@dataclass(frozen=True, eq=False)
class PerRank(Distributed, Generic[Local]):
    local: Local


@dataclass(frozen=True, eq=False)
class DistributedArray(PerRank[np.ndarray]):
    """Rank r holds the rows from `edges[r]` up to `edges[r + 1]`."""

    edges: np.ndarray
    rank: int

    @classmethod
    def of(cls, local: np.ndarray, peers: Peers) -> "DistributedArray":
        """Collective: return the array whose rows are every rank's `local` ones, in the order of the ranks."""
        return cls(local, peers.edges(len(local)), peers.rank)

    def take(self, positions: np.ndarray) -> RemoteTask[np.ndarray]:
        """Return the rows at any global positions."""
        return (yield from take_rows(self, self.edges, self.rank, positions, "local"))[0]


def kept_by_all(team: Team, value: Part) -> Part:
    """On the master: send every rank a copy to keep, so that later calls name the value instead of carrying it."""
    return team.run(_same, value)


def _same(value: Part) -> Part:
    return value
