"""Even samples, which bound the report's work for any number of sites."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lifmpi.data.rows import only_rows, rows_at
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import fetch_rows
from lifmpi.reporting.plots.frame import middle_slice
from lifmpi.sites.draws import seed_bits, uniforms

MOST_DRAWN = 1 << 20  # rows that a picture shows, which are several for each of its pixels
_MOST_MARKED = 3000  # sites on a map, beyond which their dots would hide it
_TIME_ROUNDING = 1e-12  # by which a step of a grid may miss the time of a reading


def stratified(total: int, most: int, bits: int) -> np.ndarray:
    """Return all numbers below `total`, or one at random from each of `most` equal runs of them."""
    if total <= most:
        return np.arange(total)
    edges = np.rint(np.linspace(0, total, most + 1)).astype(np.int64)
    return edges[:-1] + (uniforms(0, most, bits) * np.diff(edges)).astype(np.int64)


def drawn_rows(total: int, peers: Peers) -> np.ndarray:
    """Return the rows that the master draws. The other ranks draw none."""
    return stratified(total if peers.is_master else 0, MOST_DRAWN, seed_bits(0, 39))


def shown_times(
    fit: FittedModel, coords: np.ndarray, sd: np.ndarray, axes: Sequence[np.ndarray] | None, peers: Peers
) -> tuple[float, float] | None:
    """Collective: return the first and last time that a map of these targets shows, or None if it shows all."""
    if not fit.geometry.has_time or fit.observations.coords.shape[1] < 3:
        return None
    if axes:
        return (axes[-1][len(axes[-1]) // 2],) * 2
    edges = peers.edges(len(coords))
    coords, sd = fetch_rows(peers, edges, drawn_rows(int(edges[-1]), peers), coords, sd)
    coords = coords[np.isfinite(sd if sd.ndim == 1 else sd[:, 0])]
    times = coords[middle_slice(coords, fit.observations.coord_names)[0], -1] if len(coords) else None
    return peers.bcast(None if times is None else (times.min(), times.max()))


def with_few_sites(
    fit: FittedModel, peers: Peers, marks_sites: bool = True, times: tuple[float, float] | None = None
) -> list[FittedModel]:
    """Collective: return each variable's fit, with only the rows that the master marks on a map or along a line.

    Given the first and last of the `times`, its `n` counts the rows between those.
    """
    most, each = _MOST_MARKED if marks_sites else 0, []
    if fit.geometry.coordinates == 1:  # along a line the values themselves are drawn
        most = MOST_DRAWN
    for own in (fit.alone(label, peers) for label in range(len(fit.model.nuggets))):
        observations, count = own.observations, own.n
        if times:
            when, rounding = observations.coords[:, -1], _TIME_ROUNDING * np.abs(times).max()
            observations = only_rows(observations, (when >= times[0] - rounding) & (when <= times[1] + rounding), peers)
            count = peers.count(len(observations.coords))
        shown = stratified(count if peers.is_master and most else 0, most, seed_bits(0, 39))
        each.append(replace(own, observations=rows_at(observations, shown, peers), n=count, trace=[]))
    return each
