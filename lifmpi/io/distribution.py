"""Reading in parallel: who reads which part of a data set, and how its rows end up in order in a block on each rank.

Each rank takes an equal share of the bytes of all files. A file that cannot be split is read by one rank, which
scatters it as it reads if it is large. If some ranks cannot see their files, the master reads and scatters them all.
"""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from lifmpi.data.columns.names import listing
from lifmpi.data.reference import Reference, is_same_system
from lifmpi.data.rows import ROWS_PER_FILE
from lifmpi.io.errors import NoRows, naming
from lifmpi.io.sources import Source
from lifmpi.io.table import WHOLE, Note, Parser, Part, Table, silent
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import even_edges, place_rows
from lifmpi.system.errors import InputError

_CELLS_PER_MESSAGE = 1 << 19


class _Piece(NamedTuple):
    """Consecutive rows of one file."""

    key: tuple[int, int, int]  # sorts pieces into the data set's order: the file, the start of the part, and a count
    columns: list[np.ndarray]
    rows: np.ndarray | None  # their numbers. None only if one rank reads one file, whose rows count from 1


class _Share(NamedTuple):
    """This rank's span of a file that is split."""

    table: Table
    chosen: list[int]
    span: range


@dataclass
class ParallelRead:
    source: Source
    coords: list[int]  # positions in the first file, as are all that follow
    chosen: list[int]  # all columns to read, including the coordinates
    reference: Reference  # of the first file's coordinates, which the others must share
    clean: Callable[[int, np.ndarray], np.ndarray]  # applied to each piece of each column, given its position
    note: Note
    parsers: Mapping[int, Parser]
    reopens_first: bool = False  # for a second pass, since most tables can be loaded only once
    _empty_files: list[str] = field(default_factory=list)

    def columns(self) -> tuple[list[np.ndarray], np.ndarray | None]:
        """Collective: return this rank's block of the chosen columns in their stored types, and the rows' numbers."""
        peers = self.source.peers
        with ExitStack() as stack:
            kept, scattered = self._plan(stack)
            with peers.failing_together():
                pieces = list(itertools.chain.from_iterable(kept))
            pieces += _scatter(peers, itertools.chain.from_iterable(scattered))
        if empty := [name for names in peers.allgather(self._empty_files) for name in names]:
            self.note(f"passed over for having no rows of data: {listing(empty, most=5)}")
        return _in_order(peers, pieces, [self.source.first.names[position] for position in self.chosen])

    def _plan(self, stack: ExitStack) -> tuple[list[Iterator[_Piece]], list[Iterator[_Piece]]]:
        """Return this rank's reads, not yet begun: those whose rows it keeps, and those whose rows it scatters."""
        peers, files = self.source.peers, self.source.files
        if peers.size == 1:
            return [self._read_whole(number, WHOLE) for number in range(len(files))], []

        # With the files laid end to end, this rank is responsible for the bytes from `low` to `high`.
        starts = np.cumsum([0, *(max(file.stamp[0], 1) if file.stamp else 1 for file in files)]).tolist()
        low, high = even_edges(starts[-1], peers.size)[peers.rank : peers.rank + 2].tolist()
        extents = {
            number: range(start, stop)
            for number, (start, stop) in enumerate(itertools.pairwise(starts))
            if max(start, low) < min(stop, high)
        }
        to_scatter = Part(memory_factor=peers.on_node / peers.size)
        if peers.any(not all(files[number].is_here() for number in extents)):
            numbers = range(len(files)) if peers.is_master else ()
            return [], [self._read_whole(number, to_scatter) for number in numbers]

        # The first file speaks for all, since opening one that cannot be split may cost as much as reading it.
        can_split = peers.on_master(lambda: self.source.first.split_length(self.chosen) > 0)
        with peers.failing_together():
            shares = self._shares(extents, low, high, stack) if can_split else {}
            counts = {number: share.table.count_lines(share.span) for number, share in shares.items()}
        counts_by_rank, kept, scattered = peers.allgather(counts), [], []
        for number, extent in extents.items():
            lines, quotes = np.cumsum([(0, 0), *(own.get(number, (0, 0)) for own in counts_by_rank)], axis=0).T
            if number in shares and not (quotes[:-1] % 2).any():  # after an odd number, a cut lies in a quoted cell
                table, chosen, span = shares[number]
                kept.append(self._read(number, table, chosen, Part(span, int(lines[peers.rank]), peers.on_node)))
            elif extent.start < low:  # the rank that has a file's first byte reads all of it
                continue
            elif len(extent) > starts[-1] / peers.size:
                scattered.append(self._read_whole(number, to_scatter))
            else:
                kept.append(self._read_whole(number, Part(memory_factor=peers.on_node)))
        return kept, scattered

    def _shares(self, extents: Mapping[int, range], low: int, high: int, stack: ExitStack) -> dict[int, _Share]:
        """Open the files of which this rank has only some bytes, and take the same fraction of their rows."""
        shares = {}
        for number, extent in extents.items():
            first, last = max(low - extent.start, 0), min(high - extent.start, len(extent))
            if last - first < len(extent) and (opened := self._open(number, stack, reports_empty=first == 0)):
                table, chosen = opened
                if length := table.split_length(chosen):
                    span = range(length * first // len(extent), length * last // len(extent))
                    shares[number] = _Share(table, chosen, span)
        return shares

    def _open(self, number: int, stack: ExitStack, reports_empty: bool = True) -> tuple[Table, list[int]] | None:
        """Return a file's table and its own positions of the chosen columns, or None if it has no rows."""
        first, file = self.source.first, self.source.files[number]
        if number == 0 and self.source.peers.is_master and not self.reopens_first:
            return first, self.chosen
        try:
            table = file.table(stack, silent, self.source.select, self.source.time)
        except NoRows:
            if reports_empty and file.name not in self._empty_files:
                self._empty_files.append(file.name)
            return None
        if number == 0:
            return table, self.chosen
        with naming(file.name):
            positions, first_name = _same_columns(first, table, self.chosen), self.source.files[0].name
            if positions is None:
                raise InputError(f"its columns are {listing(table.names)}, but {first_name} has {listing(first.names)}")
            coords = [positions[position] for position in self.coords]
            table.check_dimensions(coords, [position for position in positions.values() if position not in coords])
            own, expected = table.reference(coords), self.reference
            if replace(own, crs="") != replace(expected, crs="") or not is_same_system(own.crs, expected.crs):
                raise InputError(f"its coordinates have another reference system or unit than those of {first_name}")
        return table, list(positions.values())

    def _read_whole(self, number: int, part: Part) -> Iterator[_Piece]:
        with ExitStack() as stack:
            if opened := self._open(number, stack):
                yield from self._read(number, *opened, part)

    def _read(self, number: int, table: Table, chosen: Sequence[int], part: Part) -> Iterator[_Piece]:
        start = done = part.span.start if part.span else 0
        part = part._replace(parsers={chosen[self.chosen.index(at)]: parser for at, parser in self.parsers.items()})
        is_alone = self.source.peers.size == len(self.source.files) == 1
        with naming(self.source.files[number].name):
            for count, (columns, rows) in enumerate(table.load(chosen, part)):
                if rows is None and not is_alone:
                    rows = np.arange(done + 1, done + 1 + len(columns[0]))
                done += len(columns[0])
                columns = [self.clean(position, column) for position, column in zip(self.chosen, columns, strict=True)]
                yield _Piece((number, start, count), columns, None if rows is None else rows + number * ROWS_PER_FILE)


def _same_columns(first: Table, table: Table, chosen: list[int]) -> dict[int, int] | None:
    """Return the position in `table` of each chosen column of `first`, or None if that is not clear."""
    names, wanted = list(table.names), [first.names[position] for position in chosen]
    if names == list(first.names):
        return {position: position for position in chosen}
    if table.named and first.named and all(names.count(name) == first.names.count(name) == 1 for name in wanted):
        return {position: names.index(name) for position, name in zip(chosen, wanted, strict=True)}
    return None


def _scatter(peers: Peers, pieces: Iterator[_Piece]) -> list[_Piece]:
    """Collective: cut up the pieces that any rank reads, and send them round-robin. Return those that arrive here."""

    def cut(piece: _Piece) -> Iterator[_Piece]:
        assert piece.rows is not None
        (file, start, count), size = piece.key, len(piece.rows)
        for run in spans(size, max(min(_CELLS_PER_MESSAGE // len(piece.columns), math.ceil(size / peers.size)), 1)):
            own, key = slice(run.start, run.stop), (file, start, (count << 40) + run.start)
            yield _Piece(key, [column[own] for column in piece.columns], piece.rows[own])

    messages = itertools.chain.from_iterable(map(cut, pieces))
    received: list[_Piece] = []
    while True:
        with peers.failing_together():
            batch = list(itertools.islice(messages, peers.size))
        if not peers.any(len(batch)):
            return received
        received += peers.alltoall({(peers.rank + at) % peers.size: piece for at, piece in enumerate(batch)})


def _in_order(peers: Peers, pieces: list[_Piece], names: list[str]) -> tuple[list[np.ndarray], np.ndarray | None]:
    """Collective: join the pieces. If any were scattered, move rows so that the ranks hold consecutive blocks."""
    pieces = sorted((piece for piece in pieces if len(piece.columns[0])), key=lambda piece: piece.key)
    by_rank = peers.allgather({piece.key: len(piece.columns[0]) for piece in pieces})
    sizes = {key: size for own in by_rank for key, size in own.items()}
    if not sizes:
        raise InputError("it has no rows of data")
    # `pop` frees each column's pieces as soon as they are joined.
    arrays = [_joined(peers, [piece.columns.pop(0) for piece in pieces], name) for name in names]
    if pieces and pieces[0].rows is None:
        return arrays, None
    arrays.append(np.concatenate([np.empty(0, np.int64), *(piece.rows for piece in pieces)]))
    if list(sizes) != (keys := sorted(sizes)):
        ends = dict(zip(keys, itertools.accumulate(sizes[key] for key in keys), strict=True))
        indices = [np.arange(ends[piece.key] - sizes[piece.key], ends[piece.key]) for piece in pieces]
        edges = even_edges(sum(sizes.values()), peers.size)
        arrays = place_rows(peers, edges, np.concatenate([np.empty(0, np.int64), *indices]), *arrays)
    return arrays[:-1], arrays[-1]


def _joined(peers: Peers, parts: list[np.ndarray], name: str) -> np.ndarray:
    """Collective: concatenate a column's parts, in a type that holds those of all ranks."""
    types = set().union(*peers.allgather({part.dtype for part in parts}))
    if len({dtype.kind if dtype.kind in "Mm" else "f" for dtype in types}) > 1:
        # A part of a column of dates has been read as floats if all its cells are empty.
        is_blank = [part.dtype.kind == "f" and np.isnan(part).all() for part in parts]
        own = {part.dtype for part, blank in zip(parts, is_blank, strict=True) if not blank}
        types = set().union(*peers.allgather(own))
        if len({dtype.kind for dtype in types}) > 1:
            raise InputError(f"column '{name}' holds dates only far down, or among numbers")
        no_time = np.array("NaT", np.result_type(*types))
        parts = [np.full(len(part), no_time) if blank else part for part, blank in zip(parts, is_blank, strict=True)]
    common = np.result_type(*types)
    if len(parts) == 1:
        return parts[0].astype(common, copy=False)
    return np.concatenate([np.empty(0, common), *parts])
