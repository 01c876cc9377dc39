"""Inner products between the matrices from which a bin's loss and gradient are made.

With A a bin's filter rows and C the correlation of the sites that they touch, the matrices are A C Aᵀ for each
of a covariance's layers, A D Aᵀ for each of its diagonals, and y yᵀ of the filtered data. They are formed for one pair
of tiles at a time, so memory does not grow with the square of a bin, and C is evaluated once for each pair of sites.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lifmpi.estimators.lif.tile_kernel import BAND, accumulate
from lifmpi.linalg.lanes import LANES
from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.model.kernels.blocks import AXES
from lifmpi.sites.numbering import renumber

TILE = 64  # rows. More would touch too many sites for the cache, unless they are compact


@dataclass(frozen=True)
class Bins:
    """Sets of a patch's rows. A large bin is held by several patches, each with a stripe of its pairs of tiles."""

    members: np.ndarray  # the rows, bin after bin
    starts: np.ndarray
    weights: np.ndarray
    # For the last so many members, the bins that they have at finer levels. Two that share one are no pair here.
    labels: np.ndarray
    tile: int = TILE  # the most rows in one
    stripe: int = 0
    stripes: int = 1

    @classmethod
    def of_runs(cls, starts: np.ndarray, weights: np.ndarray, stripe: int = 0, stripes: int = 1) -> "Bins":
        return cls(np.arange(starts[-1], dtype=np.int32), starts, weights, np.empty((0, 0)), TILE, stripe, stripes)


@dataclass(frozen=True)
class Tiles:
    """Bins that are cut into runs of rows, each with its own list of sites."""

    bins: Bins
    index: np.ndarray  # (members, k + 1) into the tile's list
    sites: np.ndarray  # the lists, of the patch's sites, one after the other
    site_starts: np.ndarray
    row_starts: np.ndarray
    bin_starts: np.ndarray  # in tiles

    @cached_property
    def room(self) -> tuple[int, int]:
        """The most sites and rows that a tile needs space for."""
        sites, rows = (np.diff(starts).max(initial=1) for starts in (self.site_starts, self.row_starts))
        return _in_bands(sites + LANES), _in_bands(rows)

    @classmethod
    def cut(cls, bins: Bins, index: np.ndarray) -> "Tiles":
        size = min(bins.tile, np.iinfo(np.int16).max // (BAND * index.shape[1]) * BAND)
        counts = -(-np.diff(bins.starts) // size)
        first_tiles = np.append(0, np.cumsum(counts)).astype(np.int32)
        starts = np.repeat(bins.starts[:-1] - size * first_tiles[:-1], counts) + size * np.arange(first_tiles[-1])
        row_starts = np.append(starts, bins.starts[-1]).astype(np.int32)
        local, sites, site_starts = renumber(index.take(bins.members, axis=0), row_starts)
        local = np.maximum(local, 0, out=local).astype(np.int16)
        return cls(bins, local, sites.astype(np.int32), site_starts, row_starts, first_tiles)


def inner_products(
    tiles: Tiles,
    coefficients: np.ndarray,
    filtered: np.ndarray,
    points: np.ndarray,
    diagonals: np.ndarray,
    covariance: Covariance,
    probes: np.ndarray | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Return Σ_bins w ⟨B, B′⟩ for all matrices B, B′, and Σ_bins w zᵀBz for each column z of `probes`.

    The order is that of `covariance.weights`, and last the mean of y yᵀ over the columns of `filtered`. `probes` has a
    multiple of eight columns.
    """
    bins, fields, extras = tiles.bins, len(covariance.constants), diagonals.shape[1]
    matrices, described = fields + extras, 1 + filtered.shape[1] + bins.labels.shape[1]
    room, size = tiles.room
    probes = np.empty((0, 0)) if probes is None else probes.take(bins.members, axis=0)
    gram, forms = np.zeros((matrices + 1, (matrices + 1) * LANES)), np.zeros((matrices, probes.shape[1]))
    strip_tables = _tables(2 * fields, room)
    strip = strip_tables.reshape(fields, -1)
    accumulate(
        tiles.index,
        bins.members,
        bins.labels,
        tiles.sites,
        tiles.site_starts,
        tiles.row_starts,
        tiles.bin_starts,
        bins.weights,
        bins.stripe,
        bins.stripes,
        coefficients,
        filtered,
        probes,
        points,
        diagonals,
        covariance.terms,
        np.append(covariance.constants, np.zeros(extras)),
        covariance.weighing,
        np.full(len(points), -1, dtype=np.int32),
        aligned(AXES, room),
        aligned(covariance.place_rows, room),
        aligned(covariance.place_rows, room),
        aligned(len(covariance.layers) + 1, strip.shape[1], zeroed=False) if covariance.weighing.size else strip,
        strip,
        strip_tables,
        _tables(2 * fields, BAND),
        _tables(2 * fields, room * size // BAND),
        _tables(2 * extras, room),
        _tables(2 * matrices, size * size // BAND),
        _tables(matrices + 2, size),
        aligned(described, size),
        aligned(described, size),
        gram,
        forms,
    )
    lower = gram.reshape(matrices + 1, matrices + 1, LANES).sum(axis=2)
    return lower + np.tril(lower, -1).T, forms


def _in_bands(count: int) -> int:
    return -(-int(count) // BAND) * BAND


def _tables(count: int, vectors: int) -> np.ndarray:
    """The padding keeps the tables from all mapping to the same cache sets."""
    return aligned(count, (vectors + 3) * LANES, zeroed=False)
