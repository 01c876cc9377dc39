"""Even samples, which bound the report's work for any number of sites."""

import numpy as np

from lifmpi.runtime.peers import Peers
from lifmpi.sites.draws import seed_bits, uniforms

MOST_DRAWN = 1 << 20  # rows that a picture shows, which are several for each of its pixels


def stratified(total: int, most: int, bits: int) -> np.ndarray:
    """Return all numbers below `total`, or one at random from each of `most` equal runs of them."""
    if total <= most:
        return np.arange(total)
    edges = np.rint(np.linspace(0, total, most + 1)).astype(np.int64)
    return edges[:-1] + (uniforms(0, most, bits) * np.diff(edges)).astype(np.int64)


def drawn_rows(total: int, peers: Peers) -> np.ndarray:
    """Return the rows that the master draws. The other ranks draw none."""
    return stratified(total * peers.is_master, MOST_DRAWN, seed_bits(0, 39))
