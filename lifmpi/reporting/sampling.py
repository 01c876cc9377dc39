"""Even samples, which bound the report's work for any number of sites."""

from dataclasses import replace

import numpy as np

from lifmpi.data.rows import rows_at
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.sites.draws import seed_bits, uniforms

MOST_DRAWN = 1 << 20  # rows that a picture shows, which are several for each of its pixels
_MOST_MARKED = 3000  # sites on a map, beyond which their dots would hide it


def stratified(total: int, most: int, bits: int) -> np.ndarray:
    """Return all numbers below `total`, or one at random from each of `most` equal runs of them."""
    if total <= most:
        return np.arange(total)
    edges = np.rint(np.linspace(0, total, most + 1)).astype(np.int64)
    return edges[:-1] + (uniforms(0, most, bits) * np.diff(edges)).astype(np.int64)


def drawn_rows(total: int, peers: Peers) -> np.ndarray:
    """Return the rows that the master draws. The other ranks draw none."""
    return stratified(total if peers.is_master else 0, MOST_DRAWN, seed_bits(0, 39))


def with_few_sites(fit: FittedModel, peers: Peers, marks_sites: bool = True) -> list[FittedModel]:
    """Collective: return each variable's fit, with only the rows that the master marks on a map or along a line."""
    most, each = _MOST_MARKED if marks_sites else 0, []
    if fit.geometry.coordinates == 1:  # along a line the values themselves are drawn
        most = MOST_DRAWN
    for own in (fit.alone(label, peers) for label in range(len(fit.model.nuggets))):
        shown = stratified(own.n if peers.is_master and most else 0, most, seed_bits(0, 39))
        each.append(replace(own, observations=rows_at(own.observations, shown, peers), trace=[]))
    return each
