"""Vectors whose rows are spread over the ranks, for use inside `Team.run`.

Every rank must create these objects, and call what communicates, in the same order.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lifmpi.parallel.assignment import runs_of, spans
from lifmpi.parallel.routing import owners
from lifmpi.parallel.team import Team


def balanced_edges(costs: np.ndarray, group: int, count: int, ranks: int) -> np.ndarray:
    """Return where each rank's rows begin, and `count`: runs of whole groups, of about equal cost."""
    return np.minimum(group * runs_of(costs, ranks), count)


class Share:
    """This rank's run of the rows. Sums go group by group and then in the groups' order, whatever the team."""

    def __init__(self, team: Team, edges: np.ndarray, group: int) -> None:
        self.team, self.edges, self.group = team, edges, group
        self.start, self.stop = int(edges[team.rank]), int(edges[team.rank + 1])
        self.count = self.stop - self.start
        self.groups = spans(self.count, group)
        tasks = 1 if team.threads.count == 1 else 4 * team.threads.count
        self._runs = spans(self.count, group * max(1, -(-len(self.groups) // tasks)))

    def run(self, function: Callable[..., Any], *arguments: Any) -> None:
        """Have the threads call `function(start, stop, *arguments)` on runs of whole groups, numbered from 0."""
        self.team.threads.map(lambda rows: function(rows.start, rows.stop, *arguments), self._runs)

    def total(self, function: Callable[..., Any], shape: tuple[int, ...], *arguments: Any) -> np.ndarray:
        """Return the sum over all ranks of what `function(start, stop, group, sums, *arguments)` finds.

        It puts each group's sum into `sums[row // group]`, which has the given shape.
        """
        sums = np.zeros((len(self.groups), *shape))
        self.run(function, self.group, sums, *arguments)
        return np.concatenate(self.team.peers.allgather(sums)).sum(axis=0)

    def deliver(self, rows: np.ndarray, parcels: np.ndarray) -> list[np.ndarray]:
        """Send each parcel to the owner of its row. Return what came from each rank, in the order sent."""
        ranks = owners(self.edges, rows)
        ends = np.cumsum(np.bincount(ranks, minlength=self.team.size))
        piles = np.split(parcels[np.argsort(ranks, kind="stable")], ends[:-1])
        return self.team.peers.alltoall(dict(enumerate(piles))) if self.team.size > 1 else piles

    def is_foreign(self, rows: np.ndarray) -> np.ndarray:
        return (rows < self.start) | (rows >= self.stop)


class Halo:
    """The rows of other ranks that this one reads. A local vector has its own rows first, and then these."""

    def __init__(self, share: Share, wanted: np.ndarray) -> None:
        self._share = share
        self._ghosts = np.unique(wanted[share.is_foreign(wanted)])
        self.height = share.count + len(self._ghosts)
        cuts = (share.count + np.searchsorted(self._ghosts, share.edges)).tolist()
        self._incoming = {at: slice(*cuts[at : at + 2]) for at in range(len(cuts) - 1) if cuts[at + 1] > cuts[at]}
        asked = share.deliver(self._ghosts, self._ghosts)
        self._outgoing = {rank: rows - share.start for rank, rows in enumerate(asked) if rows.size}

    @property
    def rows(self) -> np.ndarray:
        """The global number of each row of a local vector."""
        return np.concatenate([np.arange(self._share.start, self._share.stop), self._ghosts])

    def local(self, rows: np.ndarray) -> np.ndarray:
        """Return where wanted rows lie in a local vector."""
        places, foreign = rows - self._share.start, self._share.is_foreign(rows)
        places[foreign] = self._share.count + np.searchsorted(self._ghosts, rows[foreign])
        return places.astype(np.int32, copy=False)

    def fill(self, vector: np.ndarray) -> None:
        """Fetch the other ranks' rows, and give them what they want of ours."""
        outgoing = {rank: vector.take(rows, axis=0) for rank, rows in self._outgoing.items()}
        self._share.team.peers.sendrecv(outgoing, {rank: vector[rows] for rank, rows in self._incoming.items()})
