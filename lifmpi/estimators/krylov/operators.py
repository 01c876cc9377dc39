"""A rank's rows of the tapered covariance Γ, and of the sparse triangular G for which G Γ Gᵀ is close to the identity.

They act on *panels*: eight columns, with room below a rank's own rows for a halo. All ranks call every method together.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.estimators.krylov import kernels
from lifmpi.linalg.buckets import bucket
from lifmpi.linalg.kernel import Floats, Floats2, Ints, Longs, kernel
from lifmpi.linalg.lanes import LANES, float_at, fma, int_at, load, spread, store
from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.halo import Halo, Share
from lifmpi.parallel.remote import run_locally
from lifmpi.sites.filters.conditional import rows_and_derivatives
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.radius import compact_blocks, sites_within
from lifmpi.sites.store import SiteStore

_LEAST_PIVOT = 1e-13  # relative to the diagonal; below it, rounding decides


class _Operator:
    def __init__(self, share: Share, store: SiteStore, wanted: np.ndarray) -> None:
        self._share = share
        self._halo = Halo(share, wanted)
        self.height = self._halo.height
        self._points, _, self._known, _ = store.own(self._halo.rows)


class TaperedMatrix(_Operator):
    def __init__(self, share: Share, store: SiteStore, taper: float) -> None:
        places = store.tree.points[share.start : share.stop]

        def search(rows: range) -> tuple[np.ndarray, ...]:
            blocks = compact_blocks(places[rows.start : rows.stop])
            blocks[blocks >= 0] += rows.start
            return blocks, *sites_within(store.tree, places, blocks, taper)

        found = share.team.threads.map(search, share.groups or [range(0)])
        self._blocks, counts, sites = (np.concatenate(part) for part in zip(*found, strict=True))
        super().__init__(share, store, sites)
        self._pattern = self._blocks, np.append(0, np.cumsum(counts)), self._halo.local(sites)
        self._entries = aligned(len(sites), LANES)

    def assemble(self, covariance: Covariance) -> None:
        plain = covariance.without_derivatives()
        arrays = self._points, self._points, *self._pattern, self._entries
        self._share.run(kernels.fill_entries, *arrays, plain.terms, plain.sill)
        self._noise = covariance.noise(self._known, self._points[: self.height])

    def multiply(self, panel: np.ndarray, out: np.ndarray) -> None:
        self._halo.fill(panel)
        self._share.run(kernels.multiply, *self._pattern, self._entries, self._noise, panel, out)

    def derivative_forms(self, covariance: Covariance, left: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Return leftᵀ ∂Γ right, with a row for each derivative and a column for each of the panels'."""
        self._halo.fill(right)
        arrays = self._points, *self._pattern, left, right, covariance.terms, covariance.constants
        forms = self._share.total(kernels.layer_forms, (len(covariance.layers) + 1, LANES), *arrays)
        return np.einsum("jm,mc->jc", covariance.jacobian(False), forms[: len(covariance.matrices)])


@dataclass(frozen=True)
class Traces:
    """What is known of G exactly, over all ranks."""

    singular: bool
    log_determinant: float
    derivatives: np.ndarray  # tr(G ∂Γ Gᵀ)
    fisher: np.ndarray  # of the Vecchia likelihood that G defines


class Preconditioner(_Operator):
    """A row of G is a site less its prediction from earlier neighbours under Γ, scaled to unit variance."""

    def __init__(self, share: Share, store: SiteStore, neighbours: int) -> None:
        def search(rows: range) -> np.ndarray:
            found = run_locally(earlier_neighbours(store.tree, share.start + np.array(rows, int), neighbours))
            return _self_for_absent(found.astype(np.int32))

        sites = np.concatenate(share.team.threads.map(search, share.groups or [range(0)]))
        super().__init__(share, store, sites)
        self._index = self._halo.local(sites)
        self._starts = np.arange(share.count + 1) * (neighbours + 1)
        self._transpose(sites.ravel(), neighbours + 1)

    def _transpose(self, sites: np.ndarray, width: int) -> None:
        """List the entries of each own column in ascending order of their rows, whichever ranks hold those."""
        share = self._share
        foreign, entries = share.is_foreign(sites), np.arange(share.start * width, share.stop * width)
        parcels = share.deliver(sites[foreign], np.column_stack([sites[foreign], entries[foreign]]))
        parts = [(parcel[:, 0].astype(np.int32), parcel[:, 1]) for parcel in parcels]
        parts[share.team.rank] = sites[~foreign], entries[~foreign]
        sites, entries = (np.concatenate(part) for part in zip(*parts, strict=True))
        del parts
        sites -= share.start
        self._column_starts = np.append(0, np.cumsum(np.bincount(sites, minlength=share.count)))
        ordered = np.empty_like(entries)
        bucket(sites, entries, self._column_starts.copy(), ordered)
        del sites, entries
        self._entry_halo = Halo(share.widened(width), ordered)
        self._sources = self._entry_halo.local(ordered)
        ordered //= width
        self._column_halo = Halo(share, ordered)
        self._column_index = self._column_halo.local(ordered)
        self.height = max(self.height, self._column_halo.height)
        self._entries, self._column_entries = np.empty(self._entry_halo.height), np.empty(len(ordered))

    def assemble(self, covariance: Covariance) -> Traces:
        slopes, noise = len(covariance.by), covariance.noise(self._known, self._points)
        sums = self._share.total(self._condition, (slopes + 1, slopes + 2), covariance, noise)
        self._entry_halo.fill(self._entries)
        self._share.run(_take, self._column_starts, self._sources, self._entries, self._column_entries)
        return Traces(bool(sums[-1, 1]), sums[-1, 0], sums[:-1, slopes], sums[:-1, :slopes])

    def _condition(
        self, start: int, stop: int, group: int, sums: np.ndarray, covariance: Covariance, noise: np.ndarray
    ) -> None:
        """A group's sums are the information beside Σ aᵀ ∂Γ a, and below them Σ log a₀ and its singular rows."""
        entries, slopes = self._entries[: self._index.size].reshape(self._index.shape), len(covariance.by)
        for first in range(start, stop, group):
            run, own = slice(first, min(first + group, stop)), sums[first // group]
            index = self._index[run].copy()
            index[:, 1:][index[:, 1:] == index[:, :1]] = -1
            rows, own[:slopes, :slopes] = rows_and_derivatives(covariance, self._points, noise, index)
            entries[run], precisions = rows[0], rows[0, :, 0]
            own[:slopes, slopes] = -2 * (rows[1:, :, 0] / precisions).sum(axis=1)
            is_lost = precisions**2 * (covariance.sill + noise[index[:, 0]]) * _LEAST_PIVOT > 1
            own[slopes, :2] = np.log(precisions).sum(), is_lost.sum()

    def multiply(self, panel: np.ndarray, out: np.ndarray) -> None:
        self._halo.fill(panel)
        self._share.run(_multiply, self._starts, self._index.ravel(), self._entries, panel, out)

    def multiply_transposed(self, panel: np.ndarray, out: np.ndarray) -> None:
        self._column_halo.fill(panel)
        self._share.run(_multiply, self._column_starts, self._column_index, self._column_entries, panel, out)


def _self_for_absent(index: np.ndarray) -> np.ndarray:
    return np.where(index < 0, index[:, :1], index)


@kernel
def _take(start: int, stop: int, starts: Longs, sources: Ints, entries: Floats, out: Floats) -> None:
    for at in range(starts[start], starts[stop]):
        out[np.uint64(at)] = float_at(entries, int_at(sources, at))


@kernel
def _multiply(start: int, stop: int, starts: Longs, index: Ints, entries: Floats, panel: Floats2, out: Floats2) -> None:
    for row in range(start, stop):
        value = spread(0.0)
        for at in range(starts[row], starts[row + 1]):
            value = fma(float_at(entries, at), load(panel, int_at(index, at) * LANES), value)
        store(out, row * LANES, value)
