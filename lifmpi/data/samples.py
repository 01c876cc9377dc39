"""A subsample of locations that depends neither on the order of the rows nor on the ranks: those of least hash."""

from typing import NamedTuple

import numpy as np

from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import fingerprints

MOST_PLACES = 3000


class Sample(NamedTuple):
    coords: np.ndarray
    total: int  # the number of locations that it was drawn from


def row_hashes(*matrices: np.ndarray) -> np.ndarray:
    """Return a 64-bit hash of each row of the matrices side by side. Equal rows have equal hashes."""
    # Adding 0 turns -0 into 0, and NaN has many patterns of bits.
    return fingerprints(np.nan_to_num(column + 0.0, nan=np.inf) for matrix in matrices for column in matrix.T)


def sample_of(coords: np.ndarray, peers: Peers) -> Sample:
    """Collective: return the same distinct locations on every rank. Rows with a missing coordinate are skipped."""
    coords = coords[np.isfinite(coords).all(axis=1)]
    own, hashes = _least_hashes(coords)
    # Each rank first offers a little more than its share, which will do unless the ranks have many rows in common.
    bound = peers.max(hashes[: 2 * MOST_PLACES // peers.size + 1].max(initial=0))
    for offered in (own[hashes <= bound], own):
        least = _least_hashes(np.concatenate(peers.allgather(offered)))[0]
        if len(least) == MOST_PLACES:
            break
    return Sample(least, peers.count(len(coords)))


def _least_hashes(coords: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    hashes, shortlist = row_hashes(coords), 8 * MOST_PLACES
    if len(hashes) > shortlist:  # a shortlist spares sorting all rows, unless it is full of duplicates
        is_small = hashes <= np.partition(hashes, shortlist)[shortlist]
        if len(np.unique(hashes[is_small])) >= MOST_PLACES:
            coords, hashes = coords[is_small], hashes[is_small]
    hashes, first = np.unique(hashes, return_index=True)
    return coords[first[:MOST_PLACES]] + 0.0, hashes[:MOST_PLACES]
