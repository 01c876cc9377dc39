"""A few places that stand for many. They depend neither on the order of the rows nor on the ranks."""

from typing import NamedTuple

import numpy as np

from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import fingerprints

MOST_PLACES = 3000


class Sample(NamedTuple):
    coords: np.ndarray
    total: int  # of the places that it was taken from


def row_prints(*matrices: np.ndarray) -> np.ndarray:
    """Return a number for each row of the matrices side by side, which is the same for equal rows."""
    # Adding 0 turns -0 into 0, and NaN has many patterns of bits.
    return fingerprints(np.nan_to_num(column + 0.0, nan=np.inf) for matrix in matrices for column in matrix.T)


def sample_of(coords: np.ndarray, peers: Peers) -> Sample:
    """Collective: return on every rank the same distinct rows. Those that lack a coordinate do not count."""
    coords = coords[np.isfinite(coords).all(axis=1)]
    return Sample(_first(np.concatenate(peers.allgather(_first(coords)))), peers.count(len(coords)))


def _first(coords: np.ndarray) -> np.ndarray:
    prints = row_prints(coords)
    if len(prints) > 8 * MOST_PLACES:
        early = prints <= np.partition(prints, 8 * MOST_PLACES)[8 * MOST_PLACES]
        if len(np.unique(prints[early])) >= MOST_PLACES:
            coords, prints = coords[early], prints[early]
    return coords[np.unique(prints, return_index=True)[1][:MOST_PLACES]] + 0.0
