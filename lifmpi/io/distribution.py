"""Who reads which part of a data set, and how the rows then come to be spread over the ranks in order.

Each rank takes an equal run of the bytes of all files. A file that cannot be cut goes to one rank, which deals it out
as it reads if it is large. So does the master, with all files, if other ranks cannot see theirs.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lifmpi.data.columns.names import listing
from lifmpi.data.reference import Reference, is_same_system
from lifmpi.data.rows import ROWS_A_FILE
from lifmpi.io.formats.detection import naming
from lifmpi.io.sources import Source
from lifmpi.io.table import WHOLE, NoRows, Note, Parser, Part, Table, silent
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import even_edges, place_rows
from lifmpi.system.errors import InputError

_CELLS_A_PARCEL = 1 << 19


class _Parcel(NamedTuple):
    place: tuple[int, int, int]  # the file, the part of it, and a count within that
    columns: list[np.ndarray]
    rows: np.ndarray | None


@dataclass
class Reading:
    """`chosen` are columns of the first file, of which `at` are the coordinates. `clean` sees each piece of each."""

    source: Source
    at: list[int]
    chosen: list[int]
    reference: Reference
    clean: Callable[[int, np.ndarray], np.ndarray]
    note: Note
    parsers: Mapping[int, Parser]  # as in `Part`
    is_again: bool = False  # whether the first file has been read, and so must be opened anew
    _empty: list[str] = field(default_factory=list)

    def columns(self) -> tuple[list[np.ndarray], np.ndarray | None]:
        """Collective: return this rank's rows in their own types, and their numbers."""
        peers = self.source.peers
        with ExitStack() as stack:
            own, large = self._plan(stack)
            with peers.failing_together():
                parcels = list(itertools.chain.from_iterable(own))
            parcels += _dealt_out(peers, itertools.chain.from_iterable(large))
        if empty := [name for names in peers.allgather(self._empty) for name in names]:
            self.note(f"passed over for having no rows of data: {listing(empty, most=5)}")
        return _in_order(peers, parcels, [self.source.first.names[position] for position in self.chosen])

    def _plan(self, stack: ExitStack) -> tuple[list[Iterator[_Parcel]], list[Iterator[_Parcel]]]:
        """Return the reads whose rows this rank keeps, and those that it deals out."""
        peers, files = self.source.peers, self.source.files
        if peers.size == 1:
            return [self._whole(number, WHOLE) for number in range(len(files))], []
        starts = np.cumsum([0, *(max(file.stamp[0], 1) if file.stamp else 1 for file in files)])
        low, high = even_edges(int(starts[-1]), peers.size)[peers.rank : peers.rank + 2].tolist()
        touched = np.flatnonzero((starts[:-1] < high) & (starts[1:] > low) & (low < high)).tolist()
        dealing = Part(crowd=peers.on_node / peers.size)
        if peers.any(not all(files[number].is_here() for number in touched)):
            return [], [self._whole(number, dealing) for number in range(len(files) * peers.is_master)]

        # Files of one data set are alike, and opening one that cannot be cut may cost as much as reading it.
        can_cut = peers.on_master(lambda: self.source.first.length(self.chosen) > 0)
        cuts, surveys = {}, {}
        with peers.failing_together():
            for number in touched if can_cut else ():
                start, size = int(starts[number]), int(starts[number + 1] - starts[number])
                if (low > start or high < start + size) and (opened := self._open(number, stack, low <= start)):
                    length = opened[0].length(opened[1])
                    span = range(length * max(low - start, 0) // size, length * min(high - start, size) // size)
                    if length:
                        cuts[number], surveys[number] = (*opened, span), opened[0].survey(span)
        by_rank, own, large = peers.allgather(surveys), [], []
        for number in touched:
            lines, quotes = np.cumsum([(0, 0), *(survey.get(number, (0, 0)) for survey in by_rank)], axis=0).T
            if number in cuts and not (quotes[:-1] % 2).any():  # or a cut may lie inside a quoted cell
                table, chosen, span = cuts[number]
                own.append(self._parcels(number, table, chosen, Part(span, int(lines[peers.rank]), peers.on_node)))
            elif low <= starts[number] and starts[number + 1] - starts[number] > starts[-1] / peers.size:
                large.append(self._whole(number, dealing))
            elif low <= starts[number]:
                own.append(self._whole(number, Part(crowd=peers.on_node)))
        return own, large

    def _open(self, number: int, stack: ExitStack, is_told: bool = True) -> tuple[Table, list[int]] | None:
        """Return a file's table and its positions of the chosen columns, or None if it has no rows."""
        first, file = self.source.first, self.source.files[number]
        if number == 0 and self.source.peers.is_master and not self.is_again:
            return first, self.chosen
        try:
            table = file.table(stack, silent, self.source.select, self.source.time)
        except NoRows:
            self._empty += [file.name] * (is_told and file.name not in self._empty)
            return None
        if number == 0:
            return table, self.chosen
        with naming(file.name):
            places, model = _same_columns(first, table, self.chosen), self.source.files[0].name
            if places is None:
                raise InputError(f"its columns are {listing(table.names)}, but {model} has {listing(first.names)}")
            at = [places[position] for position in self.at]
            table.check(at, [place for place in places.values() if place not in at])
            own, theirs = table.reference(at), self.reference
            if replace(own, crs="") != replace(theirs, crs="") or not is_same_system(own.crs, theirs.crs):
                raise InputError(f"its coordinates have another reference system or unit than those of {model}")
        return table, list(places.values())

    def _whole(self, number: int, part: Part) -> Iterator[_Parcel]:
        with ExitStack() as stack:
            if opened := self._open(number, stack):
                yield from self._parcels(number, *opened, part)

    def _parcels(self, number: int, table: Table, chosen: Sequence[int], part: Part) -> Iterator[_Parcel]:
        start = done = part.span.start if part.span else 0
        part = part._replace(parsers={chosen[self.chosen.index(at)]: parser for at, parser in self.parsers.items()})
        is_alone = self.source.peers.size == len(self.source.files) == 1
        with naming(self.source.files[number].name):
            for count, (columns, rows) in enumerate(table.load(chosen, part)):
                if rows is None and not is_alone:
                    rows = np.arange(done + 1, done + 1 + len(columns[0]))
                done += len(columns[0])
                columns = [self.clean(position, column) for position, column in zip(self.chosen, columns, strict=True)]
                yield _Parcel((number, start, count), columns, None if rows is None else rows + number * ROWS_A_FILE)


def _same_columns(first: Table, table: Table, chosen: list[int]) -> dict[int, int] | None:
    names, wanted = list(table.names), [first.names[position] for position in chosen]
    if names == list(first.names):
        return {position: position for position in chosen}
    if table.named and first.named and all(names.count(name) == first.names.count(name) == 1 for name in wanted):
        return {position: names.index(name) for position, name in zip(chosen, wanted, strict=True)}
    return None


def _dealt_out(peers: Peers, parcels: Iterator[_Parcel]) -> list[_Parcel]:
    """Collective: send each parcel that any rank reads, in small pieces, to one rank after another."""
    if peers.size == 1:
        return list(parcels)

    def small(parcel: _Parcel) -> Iterator[_Parcel]:
        assert parcel.rows is not None
        count = len(parcel.rows)
        for run in spans(count, max(min(_CELLS_A_PARCEL // len(parcel.columns), -(-count // peers.size)), 1)):
            own = slice(run.start, run.stop)
            place = *parcel.place[:2], (parcel.place[2] << 40) + run.start
            yield _Parcel(place, [column[own] for column in parcel.columns], parcel.rows[own])

    pieces = itertools.chain.from_iterable(map(small, parcels))
    kept: list[_Parcel] = []
    while True:
        with peers.failing_together():
            batch = list(itertools.islice(pieces, peers.size))
        if not peers.any(len(batch)):
            return kept
        kept += peers.alltoall({(peers.rank + at) % peers.size: piece for at, piece in enumerate(batch)})


def _in_order(peers: Peers, parcels: list[_Parcel], names: list[str]) -> tuple[list[np.ndarray], np.ndarray | None]:
    parcels = sorted((parcel for parcel in parcels if len(parcel.columns[0])), key=lambda parcel: parcel.place)
    by_rank = peers.allgather([(parcel.place, len(parcel.columns[0])) for parcel in parcels])
    if not any(by_rank):
        raise InputError("it has no rows of data")
    arrays: list = []
    for name in names:  # each column is let go of as soon as it is joined
        arrays.append(_joined(peers, [parcel.columns.pop(0) for parcel in parcels], name))
    if parcels and parcels[0].rows is None:
        return arrays, None
    arrays.append(np.concatenate([np.empty(0, np.int64), *(parcel.rows for parcel in parcels)]))
    places = [place for own in by_rank for place in own]
    if places != sorted(places):
        ends = dict(zip(sorted(places), itertools.accumulate(count for _, count in sorted(places)), strict=True))
        runs = [np.arange(ends[place] - place[1], ends[place]) for place in by_rank[peers.rank]]
        edges = even_edges(max(ends.values()), peers.size)
        arrays = place_rows(peers, edges, np.concatenate([np.empty(0, np.int64), *runs]), *arrays)
    return arrays[:-1], arrays[-1]


def _joined(peers: Peers, pieces: list[np.ndarray], name: str) -> np.ndarray:
    """Return the pieces in a type that holds those of all ranks. One with nothing in it has no say."""
    own = {piece.dtype for piece in pieces}
    types = set().union(*peers.allgather(own))
    if len({dtype.kind if dtype.kind in "Mm" else "f" for dtype in types}) > 1:
        is_blank = [piece.dtype.kind == "f" and np.isnan(piece).all() for piece in pieces]
        types = set().union(
            *peers.allgather({one.dtype for one, blank in zip(pieces, is_blank, strict=True) if not blank})
        )
        if len({dtype.kind for dtype in types}) > 1:
            raise InputError(f"column '{name}' holds dates only far down, or among numbers")
        blank_time = np.array("NaT", np.result_type(*types))
        pieces = [np.full(len(one), blank_time) if blank else one for one, blank in zip(pieces, is_blank, strict=True)]
    common = np.result_type(*types)
    if len(pieces) == 1:
        return pieces[0].astype(common, copy=False)
    return np.concatenate([np.empty(0, common), *pieces])
