"""The conditional rows of all sites as one sparse triangular matrix G, whose rows are spread over the ranks.

G acts on *panels*: eight columns, with room below a rank's own rows for a halo. Each group of rows has a *slot* for
every site that it touches. The transpose fills the slots, and a site then sums its own in the groups' order, so the
bits do not depend on the ranks. All ranks call every method together.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.linalg.buckets import bucket
from lifmpi.linalg.kernel import Floats, Floats2, Ints, Longs, Shorts2, kernel
from lifmpi.linalg.lanes import LANES, float_at, fma, int_at, load, spread, store
from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.halo import Halo, Share
from lifmpi.parallel.remote import RemoteTask
from lifmpi.sites.filters.conditional import rows_and_derivatives
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.numbering import renumber
from lifmpi.sites.store import SiteStore
from lifmpi.sites.tree import Tree, group_size

_LEAST_PIVOT = 1e-13  # relative to the diagonal; below it, rounding decides
_SLOT_BITS = 0xFFFF
_FORWARDS, _BACKWARDS = 1, 2  # a pass multiplies by G, by its transpose, or by both
_NONE, _NO_PANEL = np.empty(0), np.empty((0, LANES))


@dataclass(frozen=True)
class Traces:
    """What is known of G exactly, over all ranks. Γ is the covariance."""

    singular: bool
    log_determinant: float
    derivatives: np.ndarray  # tr(G ∂Γ Gᵀ)
    fisher: np.ndarray  # of the Vecchia likelihood that G defines


def rows_a_group(count: int, neighbours: int) -> int:
    """Return the `group_size`, or a part of it whose slots are sure to have 16-bit numbers. They then stay in cache."""
    return min(group_size(count), 1 << max((_SLOT_BITS // (neighbours + 1)).bit_length() - 1, 0))


class SparseFactor:
    """A row of G is a site less its prediction from earlier neighbours, scaled to unit variance.

    The share's groups must have the `rows_a_group`.
    """

    def __init__(self, share: Share, store: SiteStore, neighbours: int) -> None:
        self._share, self._index = share, np.empty((share.count, neighbours + 1), np.int16)
        touched = share.team.map_local(self._search, share.groups, store.tree)
        self._slot_starts, self._most_slots = np.cumsum([0, *map(len, touched)]), max([1, *map(len, touched)])
        sites = np.concatenate([np.empty(0, np.int64), *touched])
        self.halo = Halo(share, sites)
        self._places, self.height = self.halo.local(sites), self.halo.height
        self._list_slots(sites)
        self._slots, self._entries = aligned(self._slot_halo.height, LANES), np.empty(self._index.shape)
        skipped = share.start - store.tree.own.start
        self._points = self.with_halo(store.own(slice(skipped, skipped + share.count)).points)

    def _search(self, rows: range, tree: Tree) -> RemoteTask[np.ndarray]:
        sites = self._share.start + np.arange(rows.start, rows.stop)
        found = yield from earlier_neighbours(tree, sites, self._index.shape[1] - 1)
        index, touched, _ = renumber(found)
        self._index[rows.start : rows.stop] = np.where(index < 0, index[:, :1], index)  # with the coefficient 0
        return touched

    def _list_slots(self, sites: np.ndarray) -> None:
        """List the slots of each own site in ascending order, whichever ranks hold them."""
        share = self._share
        of_slots = Share(share.team, share.team.peers.edges(len(sites)), max(len(sites), 1))
        parcels = np.column_stack([sites, np.arange(of_slots.start, of_slots.stop)])
        own, slots = np.concatenate(share.deliver(sites, parcels)).T
        own = (own - share.start).astype(np.int32)
        self._source_starts = np.append(0, np.cumsum(np.bincount(own, minlength=share.count)))
        ordered = np.empty(len(slots), np.int64)
        bucket(own, np.ascontiguousarray(slots), self._source_starts.copy(), ordered)
        self._slot_halo = Halo(of_slots, ordered)
        self._sources = self._slot_halo.local(ordered)

    def with_halo(self, own: np.ndarray) -> np.ndarray:
        """Return an array of this rank's sites, followed by the other ranks' that its rows touch."""
        whole = np.empty((self.height, *own.shape[1:]))
        whole[: len(own)] = own
        self.halo.fill(whole)
        return whole

    @property
    def diagonal(self) -> np.ndarray:
        return self._entries[:, 0]

    def assemble(self, covariance: Covariance, known: np.ndarray) -> Traces:
        """`known` is the noise variance of this rank's sites besides the nugget, or empty."""
        slopes, count = len(covariance.by), self._share.count
        self._noise = self.with_halo(covariance.noise(known, self._points[:count]))
        sums = self._share.total(self._fill, (slopes + 1, slopes + 2), covariance)
        return Traces(bool(sums[-1, 1]), sums[-1, 0], sums[:-1, slopes], sums[:-1, :slopes])

    def _fill(self, start: int, stop: int, group: int, sums: np.ndarray, covariance: Covariance) -> None:
        """A group's sums are the information beside Σ aᵀ ∂Γ a, and below them Σ log a₀ and its singular rows."""
        slopes = len(covariance.by)
        for first in range(start, stop, group):
            run, own = slice(first, min(first + group, stop)), sums[first // group]
            rows, own[:slopes, :slopes] = self.rows_of(first // group, covariance)
            self._entries[run], precisions = rows[0], rows[0, :, 0]
            own[:slopes, slopes] = -2 * (rows[1:, :, 0] / precisions).sum(axis=1)
            is_lost = precisions**2 * (covariance.sill + self._noise[run]) * _LEAST_PIVOT > 1
            own[slopes, :2] = np.log(precisions).sum(), is_lost.sum()

    def rows_of(
        self, group: int, covariance: Covariance, table: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Do as `rows_and_derivatives` for one own group, with the assembled noise. A `table` is at its `places`."""
        places, rows = self.places(group), self._share.groups[group]
        index = self._index[rows.start : rows.stop].view(np.uint16).astype(np.int32)
        index[:, 1:][index[:, 1:] == index[:, :1]] = -1
        points, noise = self._points.take(places, axis=0), self._noise[places]
        return rows_and_derivatives(covariance, points, noise, index, table=table)

    def places(self, group: int) -> np.ndarray:
        """Return where the sites that a group touches lie in an array `with_halo`."""
        return self._places[slice(*self._slot_starts[group : group + 2])]

    def multiply(self, panel: np.ndarray, out: np.ndarray) -> None:
        self.halo.fill(panel)
        self._share.run(self._pass, _FORWARDS, panel, _NONE, out)

    def multiply_transposed(self, panel: np.ndarray, out: np.ndarray) -> None:
        self._share.run(self._pass, _BACKWARDS, panel, _NONE, _NO_PANEL)
        self._sum_slots(_NONE, _NONE, _NO_PANEL, out)

    def multiply_twice(
        self, panel: np.ndarray, out: np.ndarray, scales: np.ndarray = _NONE, diagonal: np.ndarray = _NONE
    ) -> np.ndarray:
        """Multiply by GᵀG in one pass; or by S GᵀG S + D, given the `scales` S `with_halo` and a `diagonal` D.

        Return each column's inner product with its image, given a `diagonal`. `out` may be the `panel` itself.
        """
        self.halo.fill(panel)
        self._share.run(self._pass, _FORWARDS | _BACKWARDS, panel, scales, _NO_PANEL)
        return self._sum_slots(scales, diagonal, panel, out)

    def _pass(self, start: int, stop: int, ways: int, panel: np.ndarray, scales: np.ndarray, out: np.ndarray) -> None:
        pattern = self._share.group, self._slot_starts, self._places, self._index, self._entries
        gathered = aligned(self._most_slots, LANES, zeroed=False)
        _multiply(start, stop, ways, *pattern, panel, scales, gathered, self._slots, out)

    def column_squares(self, spare: np.ndarray) -> np.ndarray:
        """Return the diagonal of GᵀG. A `spare` panel is overwritten."""

        def fill(group: int) -> None:
            run, slots = self._share.groups[group], self._slots[slice(*self._slot_starts[group : group + 2])]
            index, entries = (one[run.start : run.stop].ravel() for one in (self._index, self._entries))
            slots[:, 0] = np.bincount(index.view(np.uint16), entries**2, len(slots))

        self._share.team.map_local(fill, range(len(self._share.groups)))
        self._sum_slots(_NONE, _NONE, _NO_PANEL, spare)
        return spare[: self._share.count, 0].copy()

    def _sum_slots(self, scales: np.ndarray, diagonal: np.ndarray, panel: np.ndarray, out: np.ndarray) -> np.ndarray:
        self._slot_halo.fill(self._slots)
        arrays = self._source_starts, self._sources, self._slots, scales, diagonal, panel, out
        return self._share.total(_sum_slots, (LANES,), *arrays)


@kernel
def _multiply(
    start: int,
    stop: int,
    ways: int,
    group: int,
    slot_starts: Longs,
    places: Ints,
    index: Shorts2,
    entries: Floats2,
    panel: Floats2,
    scales: Floats,
    gathered: Floats2,
    slots: Floats2,
    out: Floats2,
) -> None:
    """The product goes to the `slots` if it is taken backwards, and else to `out`."""
    width = index.shape[1]
    for first in range(start, stop, group):
        base = slot_starts[first // group]
        for slot in range(slot_starts[first // group + 1] - base):
            place = int_at(places, base + slot)
            if ways & _FORWARDS:
                scale = float_at(scales, place) if scales.size else 1.0
                store(gathered, slot * LANES, load(panel, place * LANES) * scale)
            if ways & _BACKWARDS:
                store(slots, (base + slot) * LANES, spread(0.0))
        for row in range(first, min(first + group, stop)):
            if ways & _FORWARDS:
                value = other = spread(0.0)  # two sums, which the processor can overlap
                for at in range(row * width, row * width + width):
                    term = load(gathered, (int_at(index, at) & _SLOT_BITS) * LANES)
                    value, other = other, fma(float_at(entries, at), term, value)
                value += other
            else:
                value = load(panel, row * LANES)
            if not ways & _BACKWARDS:
                store(out, row * LANES, value)
                continue
            for at in range(row * width, row * width + width):
                to = (base + (int_at(index, at) & _SLOT_BITS)) * LANES
                store(slots, to, fma(float_at(entries, at), value, load(slots, to)))


@kernel
def _sum_slots(
    start: int,
    stop: int,
    group: int,
    sums: Floats2,
    starts: Longs,
    sources: Ints,
    slots: Floats2,
    scales: Floats,
    diagonal: Floats,
    panel: Floats2,
    out: Floats2,
) -> None:
    for first in range(start, stop, group):
        product = spread(0.0)
        for site in range(first, min(first + group, stop)):
            value = spread(0.0)
            for at in range(starts[site], starts[site + 1]):
                value += load(slots, int_at(sources, at) * LANES)
            if scales.size:
                value = value * scales[site]
            if diagonal.size:
                own = load(panel, site * LANES)
                value = fma(diagonal[site], own, value)
                product = fma(own, value, product)
            store(out, site * LANES, value)
        store(sums, first // group * LANES, product)
