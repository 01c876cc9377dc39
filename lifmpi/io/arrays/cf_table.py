"""CF variables as a table. The chosen ones are broadcast over their common dimensions, with a row for each cell."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.columns.names import role
from lifmpi.data.reference import Reference
from lifmpi.data.times.zones import UNIVERSAL
from lifmpi.io.arrays.cf_variables import Variable, decoded
from lifmpi.io.arrays.grid_mapping import plane_reference
from lifmpi.io.arrays.packing import FILL_ATTRIBUTES
from lifmpi.io.arrays.slices import Box
from lifmpi.io.table import NUMBER, TEXT, Chunk, Layer, Note, Part, Positions, Table, require_table_memory
from lifmpi.system.errors import InputError


def cf_table(variables: list[Variable], attributes: Mapping[str, Any], is_seekable: bool, note: Note) -> Table:
    """Return a column for each variable that has more than one value. `attributes` are the global ones."""
    dataset = _Dataset(variables, attributes, note)
    return Table(
        dataset.names,
        [NUMBER if column.is_numeric else TEXT for column in dataset.columns],
        dataset.load,
        row_word="cell",
        auxiliary=dataset.auxiliary,
        units={position: column.text("units") for position, column in enumerate(dataset.columns)},
        split_length=lambda chosen: math.prod(dataset.grid_of(chosen).values()) if is_seekable else 0,
        axes=dataset.axes,
        reference=dataset.reference,
        layers=dataset.layers,
        open_layer=dataset.open_layer,
        check_dimensions=dataset.check_dimensions,
        check_values=dataset.check_values,
    )


class _Dataset:
    """Its methods are the functions that `Table` describes."""

    def __init__(self, variables: list[Variable], attributes: Mapping[str, Any], note: Note) -> None:
        self._variables, self._attributes, self._note = variables, attributes, note
        self._planes: dict[tuple[int, int], Reference] = {}  # kept, since pyproj is slow and its notes would repeat
        self.columns = [variable for variable in variables if math.prod(variable.sizes.values()) > 1]
        if not self.columns:
            raise InputError("it has no variables with more than one value in its root group")
        self.names = [column.name for column in self.columns]

        mentions = [variable.text(key) for variable in variables for key in ("coordinates", "bounds", "climatology")]
        mentions.append(str(decoded(attributes.get("coordinates", ""))))
        not_data = self._dimensions(range(len(self.columns))) | set(" ".join(mentions).split())
        self.auxiliary = frozenset(position for position, name in enumerate(self.names) if name in not_data)
        self._data = [at for at, column in enumerate(self.columns) if column.is_numeric and at not in self.auxiliary]

    def load(self, chosen: Positions, part: Part) -> Iterator[Chunk]:
        sizes = self.grid_of(chosen)
        cells = part.range_in(math.prod(sizes.values()))
        require_table_memory(len(cells), len(chosen), part)
        yield [self.columns[position].on_grid(sizes, cells, self._note) for position in chosen], None

    def grid_of(self, chosen: Positions) -> dict[str, int]:
        """Return the dimensions that these columns span together, in the order of the one that has most."""
        widest_first = sorted((self.columns[position] for position in chosen), key=lambda column: -len(column.sizes))
        sizes = {dimension: size for column in widest_first for dimension, size in column.sizes.items()}
        coords = [position for position in chosen if position in self.auxiliary]
        if len(coords) < len(chosen) and len(sizes) > max(len(widest_first[0].sizes), len(self._dimensions(coords))):
            raise self._unshared(chosen)
        return sizes

    def axes(self, values: Positions) -> Positions:
        columns, names = self.columns, self.names
        dimensions = max((list(columns[position].sizes) for position in values or self._data), key=len, default=[])
        most = 4 if any(role(name) == "time" for name in dimensions) else 3
        if not 2 <= len(dimensions) <= most:
            return ()
        # By convention the last dimension is x; where the file says otherwise, it wins.
        found = [names.index(dimension) for dimension in reversed(dimensions) if dimension in names]
        found.sort(key=lambda position: columns[position].axis_rank())
        # A curvilinear grid has two-dimensional longitudes and latitudes, and axes that only number its cells.
        curved = [at for at, one in enumerate(columns) if one.angle and len(set(one.sizes) & set(dimensions)) == 2]
        curved.sort(key=lambda position: columns[position].axis_rank())
        if [columns[position].angle for position in curved] == ["lon", "lat"]:
            plane = columns[curved[0]].sizes
            if all(columns[position].is_index() for position in found if names[position] in plane):
                return curved + [position for position in found if names[position] not in plane]
        return found if len(found) == len(dimensions) else ()

    def reference(self, coords: Positions) -> Reference:
        units = tuple(self.columns[position].time_unit for position in coords)
        plane = self._plane(coords[0], coords[1]) if len(coords) > 1 and not any(units[:2]) else Reference()
        return replace(plane, time_units=units, zone=UNIVERSAL if any(units) else "")

    def layers(self, coords: Positions) -> Positions:
        if len(plane := self._dimensions(coords)) != 2:
            return []
        return [at for at in self._data if set(self.columns[at].sizes) == plane and not self.columns[at].angle]

    def open_layer(self, position: int, coords: Positions) -> Layer | None:
        layer = self.columns[position]
        if len(layer.sizes) != 2:
            return None

        def read(box: Box) -> np.ndarray:
            return layer.read(box).reshape([side.stop - side.start for side in box])

        def centres(axis: Variable) -> np.ndarray:
            sizes = {name: size for name, size in layer.sizes.items() if name in axis.sizes}
            return axis.on_grid(sizes).astype(float).reshape([sizes.get(name, 1) for name in layer.sizes])

        has_fill = any(name in layer.attributes for name in FILL_ATTRIBUTES)
        has_nodata = has_fill and np.dtype(layer.data.dtype).itemsize > 1
        return Layer(read, has_nodata, [centres(self.columns[axis]) for axis in coords])

    def check_dimensions(self, coords: Positions, others: Positions) -> None:
        spanned = self._dimensions(coords)
        for column in (self.columns[position] for position in others):
            further = {name: size for name, size in column.sizes.items() if name not in spanned}
            if further and len(further) < len(column.sizes):
                raise _pooled(column.name, further, [self.names[position] for position in coords], self.names)

    def check_values(self, coords: Positions, values: Positions) -> None:
        chosen = [*coords, *values]
        if len(self.grid_of(chosen)) > max(len(self.columns[position].sizes) for position in chosen):
            raise self._unshared(chosen)

    def _dimensions(self, positions: Positions) -> set[str]:
        return {dimension for position in positions for dimension in self.columns[position].sizes}

    def _plane(self, first: int, second: int) -> Reference:
        if (first, second) not in self._planes:
            pair = self.columns[first], self.columns[second]
            self._planes[first, second] = plane_reference(self._variables, self._attributes, *pair, self._note)
        return self._planes[first, second]

    def _unshared(self, chosen: Positions) -> InputError:
        found = ", ".join(f"'{self.names[position]}' has {tuple(self.columns[position].sizes)}" for position in chosen)
        return InputError(f"the variables do not share their dimensions: {found}")


def _pooled(name: str, further: Mapping[str, int], coords: list[str], names: list[str]) -> InputError:
    """Return the error for a variable that varies along `further` dimensions than the coordinates."""
    first = next(iter(further))
    sizes = " and ".join(f"'{dimension}' ({size:,} steps)" for dimension, size in further.items())
    problem = f"'{name}' also varies along {sizes}, and its slices would be pooled as if they were one"
    as_coordinates = f"give --coords {','.join([*coords, *further])} with --anisotropy axes"
    if len(further) == 1 and first in names and role(first) == "time":
        return InputError(
            f"{problem}. Give --time {first}; or choose one slice with --select {first}=VALUE; or {as_coordinates}, "
            "or the slices to --value as replicates"
        )
    has_room = len(coords) + len(further) <= 3 and set(further) <= set(names)
    return InputError(
        f"{problem}. Choose one slice with --select {first}=VALUE; or save the slices as variables of their own, and "
        "give them all to --value as replicates" + (f"; or {as_coordinates}" if has_room else "")
    )
