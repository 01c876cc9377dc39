"""Smooth surfaces through the regions' estimates, which give the parameters of a nonstationary fit at any place."""

from dataclasses import dataclass, replace

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.linalg.kernel import Floats2, kernel
from lifmpi.linalg.lanes import LANES, float_at, fma, load, spread, store
from lifmpi.linalg.scratch import aligned
from lifmpi.model.kernels.blocks import AXES

_SPACING_NEIGHBOURS = 4  # the centres whose distances give the width of another's weight
_WIDTH = 2.5  # squared, in squared distances to those
_CORRECTIONS = 4  # rounds that bring a surface near each region's estimate


@dataclass(frozen=True)
class Surfaces:
    """Each is an average over all centres, with weights (1 + distance² / width²)⁻⁴ / width². So it has no seams.

    Averaging alone would flatten peaks, so what is averaged is corrected until a surface nearly meets each region's
    estimate at its centre. Far from the data it tends to the mean of the nearest regions, and then of all.
    """

    metric: np.ndarray
    centres: np.ndarray  # (regions, AXES + 1): the place in the metric, and 1 / width²
    heights: np.ndarray  # (regions, surfaces)

    @classmethod
    def through(cls, centres: np.ndarray, estimates: np.ndarray, metric: np.ndarray) -> "Surfaces":
        table, places = np.zeros((len(centres), AXES + 1)), transformed(centres, metric)
        table[:, : places.shape[1]] = places
        count = min(_SPACING_NEIGHBOURS, len(centres) - 1)
        spacings = np.array([np.sort(((places - one) ** 2).sum(axis=1))[1 : count + 1].sum() for one in places])
        spacings = np.maximum(spacings, 1e-12 * spacings.max()) / count if spacings.any() else spacings + 1
        table[:, AXES] = 1 / (_WIDTH * spacings)
        surfaces = cls(metric, table, np.ascontiguousarray(estimates))
        for _ in range(_CORRECTIONS):
            surfaces = replace(surfaces, heights=surfaces.heights + estimates - surfaces.at(centres).T)
        return surfaces

    def at(self, points: np.ndarray, which: slice = slice(None)) -> np.ndarray:
        """Return (surfaces, points)."""
        heights, room = np.ascontiguousarray(self.heights[:, which]), -(-len(points) // LANES) * LANES
        places, out = aligned(AXES, room), aligned(heights.shape[1], room)
        places[: len(self.metric), : len(points)] = transformed(points, self.metric).T
        _average(self.centres, heights, places, aligned(1, len(heights) * LANES), out)
        return out[:, : len(points)]


@kernel
def _average(centres: Floats2, heights: Floats2, places: Floats2, weights: Floats2, out: Floats2) -> None:
    room, count = places.shape[1], heights.shape[1]
    for first in range(0, room, LANES):
        x, y = load(places, first), load(places, room + first)
        z, t = load(places, 2 * room + first), load(places, 3 * room + first)
        total = spread(0.0)
        for centre in range(len(centres)):
            at = centre * (AXES + 1)
            a, b = x - float_at(centres, at), y - float_at(centres, at + 1)
            c, d = z - float_at(centres, at + 2), t - float_at(centres, at + 3)
            narrowness = float_at(centres, at + AXES)
            root = 1.0 / fma(fma(a, a, fma(b, b, fma(c, c, d * d))), narrowness, spread(1.0))
            weight = (root * root) * (root * root) * narrowness
            store(weights, centre * LANES, weight)
            total += weight
        for surface in range(0, count, 2):
            partner, one, two = min(surface + 1, count - 1), spread(0.0), spread(0.0)
            for centre in range(len(centres)):
                weight = load(weights, centre * LANES)
                one = fma(weight, float_at(heights, centre * count + surface), one)
                two = fma(weight, float_at(heights, centre * count + partner), two)
            store(out, surface * room + first, one / total)
            store(out, partner * room + first, two / total)
