"""Folders named like date=2024-01-01, in which Spark, Arrow and pandas keep a column that their files then lack."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from urllib.parse import unquote

from lifmpi.io.table import TEXT, Loaded, Part, Table
from lifmpi.io.text.numbers import kind_of, parse_column

_NULL = "__HIVE_DEFAULT_PARTITION__"


def with_partitions(table: Table, folders: Sequence[str]) -> Table:
    """Add a column for each of the `folders` that is named so. None is taken for the value unless it is asked for."""
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:])
    cells = {name: "" if cell == _NULL else cell for name, cell in pairs if name not in table.names}
    if not cells or not table.named or table.axes(()) and not table.planar:
        return table
    count, names = len(table.names), [*table.names, *cells]

    def stored(chosen: Sequence[int]) -> list[int]:
        return [position for position in chosen if position < count] or [0]

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        constants = {
            at: part.parsers.get(at, parse_column)([cells[names[at]]], "", lambda _: "a folder's name")
            for at in chosen
            if at >= count
        }
        for columns, rows in table.load(stored(chosen), part):
            own = dict(zip(stored(chosen), columns, strict=True))
            yield [own[at] if at < count else constants[at].repeat(len(columns[0])) for at in chosen], rows

    return replace(
        table,
        names=names,
        kinds=[*table.kinds, *(kind_of(cell) or TEXT for cell in cells.values())],
        load=load,
        length=lambda chosen: table.length(stored(chosen)),
        auxiliary=table.auxiliary | set(range(count, len(names))),
    )
