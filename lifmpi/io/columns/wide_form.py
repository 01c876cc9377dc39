"""Stations in wide form, with a column for each date, read as if they had a row for each reading."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lifmpi.data.columns.names import matches
from lifmpi.data.reference import Reference
from lifmpi.io.table import DATE, NUMBER, TEXT, Chunk, Note, Part, Table
from lifmpi.io.text.dates import Dates, from_digits, is_date

# A time may follow a stem: the X that R puts before a digit, or a variable's name, as in rain_2020.
_NAME = re.compile(r"(?P<stem>X|[A-Za-z]\w*?[ _])?(?P<time>\d.*|[A-Za-z]{3,9}[-/. ]+\d.*)")
_NUMBER = re.compile(r"\d+(\.\d+)?")


def melted(table: Table, time: str, note: Note) -> Table:
    """Add the columns `time` and "value", if the table has no such time but several columns named by dates."""
    if not time or not table.named or matches(time, table.names) or not (found := _time_columns(table.names)):
        return table
    dated, steps = found
    count, first = len(table.names), table.names[dated[0]]
    note(f"wide form: the {len(dated):,} columns from '{first}' to '{table.names[dated[-1]]}' are the times")

    def stored(chosen: Sequence[int]) -> list[int]:
        return [position for position in chosen if position < count]

    def load(chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
        parsers = {at: one for at, one in part.parsers.items() if at < count}
        parsers |= dict.fromkeys(dated, part.parsers[count + 1]) if count + 1 in part.parsers else {}
        done, kept = part.span.start if part.span else 0, stored(chosen)
        for columns, rows in table.load([*kept, *dated], part._replace(parsers=parsers)):
            size = len(columns[0])
            own = {at: column.repeat(len(dated), axis=0) for at, column in zip(kept, columns, strict=False)}
            own |= {count: np.tile(steps, size), count + 1: np.column_stack(columns[len(kept) :]).ravel()}
            yield [own[at] for at in chosen], (done + 1 + np.arange(size) if rows is None else rows).repeat(len(dated))
            done += size

    def reference(coords: Sequence[int]) -> Reference:
        own = table.reference(stored(coords))
        return replace(own, time_units=(*own.time_units, *[""] * len(coords))[: len(coords)])

    kinds = [TEXT if at in dated else kind for at, kind in enumerate(table.kinds)]  # so that none is chosen
    return replace(
        table,
        names=[*table.names, time, "value"],
        kinds=[*kinds, DATE if steps.dtype.kind == "M" else NUMBER, NUMBER],
        load=load,
        reference=reference,
        axes=lambda values: table.axes(dated),
        split_length=lambda chosen: table.split_length([*stored(chosen), *dated]),
        check_dimensions=lambda coords, others: table.check_dimensions(stored(coords), [*stored(others), *dated]),
        check_values=lambda coords, values: table.check_values(stored(coords), [*stored(values), *dated]),
        layers=lambda coords: (),
        units={**table.units, count + 1: table.units.get(dated[0], "")},
        raster=None,
        is_melted=True,
    )


def _time_columns(names: Sequence[str]) -> tuple[list[int], np.ndarray] | None:
    """Return the one series of columns that are named by times after a common stem, and those times; or None."""
    by_stem: dict[str, dict[int, str]] = {}
    for position, name in enumerate(names):
        match = _NAME.fullmatch(name.strip())
        stem, time = ("", name.strip()) if is_date(name.strip()) or not match else (match["stem"] or "", match["time"])
        if is_date(time) or _NUMBER.fullmatch(time):
            by_stem.setdefault(stem, {})[position] = time
    series = [own for own in by_stem.values() if len(own) > 1]
    if len(series) != 1:
        return None
    positions, texts = list(series[0]), list(series[0].values())
    if all(map(_NUMBER.fullmatch, texts)):
        return positions, from_digits(np.array(texts, dtype=float))
    return positions, Dates()(texts, lambda at: f"the name of column {positions[at] + 1}")
