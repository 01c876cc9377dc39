"""Inner products between the matrices from which a bin's loss and gradient are made.

With A a bin's filter rows and C the correlation of the sites that they touch, the matrices are A C Aᵀ for each
of a covariance's layers, A D Aᵀ for each of its diagonals, and y yᵀ of the filtered data. They are formed for one pair
of tiles at a time, so memory does not grow with the square of a bin, and C is evaluated once for each pair of sites.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.linalg.lanes import LANES
from lifmpi.linalg.scratch import aligned
from lifmpi.methods.lif.tile_kernel import BLOCK, TILE, accumulate
from lifmpi.model.blocks import AXES
from lifmpi.model.covariance import Covariance
from lifmpi.sites.numbering import renumber


@dataclass(frozen=True)
class Tiles:
    """A patch's bins, cut into runs of at most `TILE` rows, each with its own list of sites."""

    index: np.ndarray  # (m, k + 1) into the tile's list
    sites: np.ndarray  # the lists, of the patch's sites, one after the other
    site_starts: np.ndarray
    row_starts: np.ndarray
    bin_starts: np.ndarray  # in tiles
    bin_weights: np.ndarray
    stripe: int
    stripes: int

    @classmethod
    def cut(cls, index: np.ndarray, bin_starts: np.ndarray, weights: np.ndarray, stripe: int, stripes: int) -> "Tiles":
        counts = -(-np.diff(bin_starts) // TILE)
        first_tiles = np.append(0, np.cumsum(counts)).astype(np.int32)
        starts = np.repeat(bin_starts[:-1] - TILE * first_tiles[:-1], counts) + TILE * np.arange(first_tiles[-1])
        row_starts = np.append(starts, bin_starts[-1]).astype(np.int32)
        local, sites, site_starts = renumber(index, row_starts)
        sites = sites.astype(np.int32)
        return cls(
            np.maximum(local, 0, out=local), sites, site_starts, row_starts, first_tiles, weights, stripe, stripes
        )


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
    fields = len(covariance.constants)
    matrices = fields + diagonals.shape[1]
    room = -(-int(np.diff(tiles.site_starts).max(initial=1)) // LANES) * LANES
    probes = np.empty((0, 0)) if probes is None else probes
    gram, forms = np.zeros((matrices + 1, (matrices + 1) * LANES)), np.zeros((matrices, probes.shape[1]))
    strip = _scratch(fields, room * LANES)
    accumulate(
        tiles.index,
        tiles.sites,
        tiles.site_starts,
        tiles.row_starts,
        tiles.bin_starts,
        tiles.bin_weights,
        tiles.stripe,
        tiles.stripes,
        coefficients,
        filtered,
        probes,
        points,
        diagonals,
        covariance.terms,
        np.append(covariance.constants, np.zeros(diagonals.shape[1])),
        covariance.weighing,
        np.full(len(points), -1, dtype=np.int32),
        aligned(AXES, room),
        aligned(covariance.place_rows, room),
        aligned(covariance.place_rows, room),
        _scratch(len(covariance.layers) + 1, room * LANES) if covariance.weighing.size else strip,
        strip,
        _scratch(matrices, room * TILE),
        _scratch(matrices, TILE * TILE),
        _scratch(matrices + 1, BLOCK),
        aligned(1 + filtered.shape[1], TILE),
        gram,
        forms,
    )
    lower = gram.reshape(matrices + 1, matrices + 1, LANES).sum(axis=2)
    return lower + np.tril(lower, -1).T, forms


def _scratch(rows: int, columns: int) -> np.ndarray:
    """The padding keeps the rows from all mapping to the same cache sets."""
    return aligned(rows, columns + 3 * LANES, zeroed=False)
