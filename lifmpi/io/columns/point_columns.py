"""A table's column of points, offered as coordinates beside its other columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lifmpi.data.columns.names import COORDINATE_PAIRS, axis_role, role
from lifmpi.data.columns.points import WKT_POINT
from lifmpi.data.reference import Reference
from lifmpi.io.table import NUMBER, TEXT, WHOLE, Chunk, Part, Table, pair_reference

_PLACES = {name for pair in COORDINATE_PAIRS for name in pair}
_ROWS_COMPARED = 1 << 14  # to tell whether two columns repeat the geometry


def has_named_pair(names: Sequence[str]) -> bool:
    roles = {role(name) for name in names}
    return any(set(pair) <= roles for pair in COORDINATE_PAIRS)


def with_points(table: Table, source: int, reference: Reference, has_z: bool, *, comes_first: bool = False) -> Table:
    """Add x, y and any z of the column `source`, which loads as (n, 3).

    Unless the geometry `comes_first`, a pair of columns that are named like coordinates stays the first choice.
    """
    count, own = len(table.names), [*reference.names, "z"] if has_z else [*reference.names]
    second_choice = not comes_first and has_named_pair(table.names)
    if second_choice or set(own) & set(table.names):
        own = [f"geometry_{name}" for name in own]
    kinds = [TEXT if position == source else kind for position, kind in enumerate(table.kinds)]
    copies = {position for position, name in enumerate(table.names) if axis_role(name) in _PLACES}
    auxiliary = {*table.auxiliary, *copies, count, count + 1}
    numbers = [position for position, kind in enumerate(kinds) if kind == NUMBER and position not in copies]
    if has_z and any(role(table.names[position]) != "label" for position in numbers):
        auxiliary.add(count + 2)  # the height of the points is the value only if nothing else can be

    def stored(chosen: Sequence[int]) -> list[int]:
        return list(dict.fromkeys(source if position >= count else position for position in chosen))

    def load(chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
        for loaded, rows in table.load(stored(chosen), part):
            columns = dict(zip(stored(chosen), loaded, strict=True))
            if source in columns and columns[source].ndim == 1:  # no cell held a point
                columns[source] = np.full((len(columns[source]), 3), np.nan)
            yield [columns[i] if i < count else columns[source][:, i - count] for i in chosen], rows

    def reference_of(coords: Sequence[int]) -> Reference:
        pair = list(coords[:2])
        if reference.crs and table.can_reload and len(pair) == 2 and set(pair) <= copies:
            # Columns that only repeat the geometry share its system.
            chosen = [*pair, count, count + 1]
            length = table.split_length(stored(chosen))
            first_rows = load(chosen, Part(range(min(length, _ROWS_COMPARED))) if length else WHOLE)
            if all(np.array_equal(columns[:2], columns[2:], equal_nan=True) for columns, _ in first_rows):
                return replace(reference, degrees=reference.degrees and comes_first)
        return pair_reference(reference, (count, count + 1), coords)

    return replace(
        table,
        names=[*table.names, *own],
        kinds=[*kinds, *[NUMBER] * len(own)],
        load=load,
        split_length=lambda chosen: table.split_length(stored(chosen)),
        matrices={**table.matrices, table.names[source]: (count, count + 1)},
        auxiliary=frozenset(auxiliary),
        axes=lambda values: () if second_choice else (count, count + 1),
        reference=reference_of,
        is_point_layer=not second_choice,
    )


def with_wkt(table: Table, sample: Sequence[Sequence[str]]) -> Table:
    """Add the coordinates of the first column whose cells in the `sample` rows are like POINT (1 2), if any is."""
    found = {}
    for position, cells in zip(range(len(table.names)), zip(*sample, strict=True), strict=False):
        points = [match for cell in cells if (match := WKT_POINT.fullmatch(cell)) and match["numbers"]]
        if points:
            found[position] = points[0]
    table = replace(table, kinds=[TEXT if position in found else kind for position, kind in enumerate(table.kinds)])
    if not found or not table.named:
        return table
    source, point = min(found.items(), key=lambda item: item[0])
    srid = 0 if has_named_pair(table.names) else int(point["srid"] or 0)
    has_z = len(point["numbers"].split()) > 2 and (point["axes"] or "").upper() != "M"
    return with_points(table, source, Reference.parsed(srid), has_z)
