"""Neighbours for kriging: the nearest sites and, in a gap, also the nearest in each sector around the target.

In a gap the nearest sites crowd on one side and say much the same. Those across the gap are what is missing. Nested
models and forecasts take further sites too; `rules.py` has the searches.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.data.variables import TAGS, labels_of
from lifmpi.model.specification import Model
from lifmpi.parallel.remote import RemoteTask
from lifmpi.prediction import rules
from lifmpi.sites.neighbours import nearest, nearest_of_each
from lifmpi.sites.tree import Tree

# Targets whose neighbourhoods have one size: their positions among all targets, and a row of sites for each.
Neighbourhoods = list[tuple[np.ndarray, np.ndarray]]


def kriging_neighbours(tree: Tree, points: np.ndarray, count: int, model: Model) -> RemoteTask[Neighbourhoods]:
    """With several variables, all targets must be of one, and only that variable gets further neighbours."""
    places = tree.place(points)
    if not tree.by_variable:
        return (yield from _widen(tree, points, places, (yield from nearest(tree, places, count)), model))
    label = int(labels_of(points[0])) if len(points) else 0
    index, own = yield from nearest_of_each(tree, places, label, count)
    found = yield from _widen(tree.by_variable[label], points[:, :-TAGS], places, index.take(own, axis=1), model)
    return [(among, np.hstack([near, np.delete(index[among], own, axis=1)])) for among, near in found]


def _widen(
    tree: Tree, points: np.ndarray, places: np.ndarray, index: np.ndarray, model: Model
) -> RemoteTask[Neighbourhoods]:
    """Add to the nearest sites `index` those that a gap, a long structure or a forecast calls for."""
    if index.shape[1] >= tree.present:
        return [(np.arange(len(index)), index)] if len(index) else []
    if model.geometry.has_time:
        in_gap, is_forecast = yield from _gaps_and_forecasts(tree, places, index)
        everywhere: Sequence[rules.Search] = ()
    else:
        in_gap, is_forecast = (yield from _in_gap(tree, places, index)), np.zeros(len(index), dtype=bool)
        everywhere = rules.NESTED_SEARCHES if model.is_nested else ()
    in_sector, found = rules.NESTED_SECTOR_SEARCHES if model.is_nested else rules.SECTOR_SEARCHES, []
    for has_sectors, looks_back in itertools.product((False, True), repeat=2):
        among = np.flatnonzero((in_gap == has_sectors) & (is_forecast == looks_back))
        if not among.size:
            continue
        sectors = _sectors(points[among], model.geometry) if has_sectors else []
        further = [*everywhere, *rules.FORECAST_SEARCHES] if looks_back else everywhere
        searches = [*itertools.product(in_sector, sectors), *((search, None) for search in further)]
        own, taken = places[among], index[among]
        for search, sector in searches:
            more = yield from nearest(tree, own, search.number, taken, sector, search.share, search.time_scale)
            taken = np.hstack([taken, more])
        found.append((among, taken))
    return found


def _in_gap(tree: Tree, places: np.ndarray, index: np.ndarray) -> RemoteTask[np.ndarray]:
    def lags(rows: np.ndarray | slice, columns: list[int] | slice) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
        (offsets,) = yield from tree.take(index[rows][:, columns], "points")
        offsets -= places[rows, None]
        return offsets, np.sqrt(np.einsum("mkd,mkd->mk", offsets, offsets))

    closest, furthest = (yield from lags(slice(None), [0, -1]))[1].T
    in_gap = closest > rules.SCREENED_RATIO * furthest
    doubtful = np.flatnonzero(in_gap & (closest <= rules.GAP_RATIO * furthest))
    offsets, distances = yield from lags(doubtful, slice(None))
    in_gap[doubtful] = np.linalg.norm(np.einsum("mkd->md", offsets), axis=1) > rules.ONE_SIDED * distances.sum(axis=1)
    return in_gap


def _gaps_and_forecasts(tree: Tree, places: np.ndarray, index: np.ndarray) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    """Mark the targets in a gap within the data's period, and those whose neighbours are all earlier or all later."""
    # A search in space and time may leave the last columns empty. The furthest site stands in for them.
    furthest = index[np.arange(len(index)), (index >= 0).sum(axis=1) - 1]
    index, times = np.where(index < 0, furthest[:, None], index), places[:, -1]
    in_gap = (yield from _in_gap(tree, places, index)) & (tree.box[0, -1] <= times) & (times <= tree.box[1, -1])
    (near,) = yield from tree.take(index, "points")
    lags = near[:, :, -1] - times[:, None]
    return in_gap, (lags < 0).all(axis=1) | (lags > 0).all(axis=1)


def _sectors(points: np.ndarray, geometry: Geometry) -> list[np.ndarray]:
    """Return each sector around the points as the inward normals (m, planes, d) of the planes that bound it.

    With three coordinates, half of the sectors lie above the point and half below.
    """
    last_axis = np.tile(np.eye(geometry.axes)[-1], (len(points), 1))
    if geometry.coordinates == 1:
        return [last_axis[:, None], -last_axis[:, None]]
    halves = [[last_axis], [-last_axis]] if geometry.coordinates == 3 else [[]]
    east, north = geometry.local_axes(points)
    angles = rules.SECTOR_ROTATION + np.linspace(0, 2 * np.pi, rules.SECTORS // len(halves) + 1)
    normals = [np.cos(angle) * north - np.sin(angle) * east for angle in angles]
    return [
        np.stack([first, -second, *half], axis=1) for first, second in itertools.pairwise(normals) for half in halves
    ]
