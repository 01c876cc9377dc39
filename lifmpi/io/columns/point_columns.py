"""A table's column of points, offered as coordinates beside its other columns."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lifmpi.data.columns.names import COORDINATE_PAIRS, axis_role, role
from lifmpi.data.columns.points import WKT_POINT
from lifmpi.data.reference import Reference
from lifmpi.io.table import NUMBER, TEXT, WHOLE, Loaded, Part, Table, pair_reference

_PLACES = {name for pair in COORDINATE_PAIRS for name in pair}
_COMPARED = 1 << 14  # rows


def has_named_pair(names: Sequence[str]) -> bool:
    roles = {role(name) for name in names}
    return any(set(pair) <= roles for pair in COORDINATE_PAIRS)


def with_points(table: Table, source: int, reference: Reference, has_z: bool, *, yields: bool = True) -> Table:
    """Add x, y and any z of the column `source`, which loads as (n, 3).

    If the geometry `yields`, a pair of columns that are named like coordinates stays the first choice.
    """
    count, own = len(table.names), [*reference.names, "z"][: 2 + has_z]
    second_choice = yields and has_named_pair(table.names)
    if second_choice or set(own) & set(table.names):
        own = [f"geometry_{name}" for name in own]
    kinds = [TEXT if position == source else kind for position, kind in enumerate(table.kinds)]
    copies = {position for position, name in enumerate(table.names) if axis_role(name) in _PLACES}
    others = [
        i for i, kind in enumerate(kinds) if kind == NUMBER and i not in copies and role(table.names[i]) != "label"
    ]
    # The height of the points is the value only if nothing else can be.
    auxiliary = {*table.auxiliary, *copies, count, count + 1, *[count + 2] * (has_z and bool(others))}

    def stored(chosen: Sequence[int]) -> list[int]:
        return list(dict.fromkeys(source if position >= count else position for position in chosen))

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        for loaded, rows in table.load(stored(chosen), part):
            columns = dict(zip(stored(chosen), loaded, strict=True))
            if source in columns and columns[source].ndim == 1:  # no cell held a point
                columns[source] = np.full((len(columns[source]), 3), np.nan)
            yield [columns[i] if i < count else columns[source][:, i - count] for i in chosen], rows

    def reference_of(coords: Sequence[int]) -> Reference:
        pair = list(coords[:2])
        if reference.crs and table.reloads and len(pair) == 2 and set(pair) <= copies:
            # Columns that only repeat the geometry share its system.
            chosen = [*pair, count, count + 1]
            length = table.length(stored(chosen))
            first_rows = load(chosen, Part(range(min(length, _COMPARED))) if length else WHOLE)
            if all(np.array_equal(columns[:2], columns[2:], equal_nan=True) for columns, _ in first_rows):
                return replace(reference, degrees=reference.degrees and not yields)
        return pair_reference(reference, (count, count + 1), coords)

    return replace(
        table,
        names=[*table.names, *own],
        kinds=[*kinds, *[NUMBER] * len(own)],
        load=load,
        length=lambda chosen: table.length(stored(chosen)),
        groups={**table.groups, table.names[source]: (count, count + 1)},
        auxiliary=frozenset(auxiliary),
        axes=lambda values: () if second_choice else (count, count + 1),
        reference=reference_of,
        planar=not second_choice,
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
