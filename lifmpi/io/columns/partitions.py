"""Hive partitions: folders named like date=2024-01-01, in which Spark and pandas keep a column that the files lack."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from urllib.parse import unquote

from lifmpi.io.table import TEXT, Chunk, Part, Table
from lifmpi.io.text.numbers import kind_of, parse_column

_NULL = "__HIVE_DEFAULT_PARTITION__"


def with_partitions(table: Table, folders: Sequence[str]) -> Table:
    """Add a constant column for each partition among the `folders`. A grid gets none."""
    pairs = (map(unquote, folder.split("=", 1)) for folder in folders if "=" in folder[1:])
    cells = {name: "" if cell == _NULL else cell for name, cell in pairs if name not in table.names}
    if not cells or not table.named or (table.axes(()) and not table.is_point_layer):
        return table
    count, names = len(table.names), [*table.names, *cells]

    def stored(chosen: Sequence[int]) -> list[int]:
        return [position for position in chosen if position < count] or [0]  # some column must count the rows

    def load(chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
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
        split_length=lambda chosen: table.split_length(stored(chosen)),
        auxiliary=table.auxiliary | set(range(count, len(names))),
    )
