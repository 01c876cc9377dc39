"""Shapefiles, GeoPackages, GeoJSON and FlatGeobuf: a row for each point."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any

import numpy as np

from lifmpi.data.columns.names import axis_role, listing
from lifmpi.data.columns.points import from_wkb
from lifmpi.data.reference import Reference
from lifmpi.io.columns.point_columns import with_points
from lifmpi.io.table import DATE, NUMBER, TEXT, Loaded, NoRows, Note, Part, Table, require_fit_memory
from lifmpi.io.text.numbers import kind_of, parse_objects
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require

_SAMPLE_ROWS = 100


def open_vector(source: str | bytes, stack: ExitStack, note: Note) -> Table:
    """Return the layer of points in a file, given by its absolute path or its content."""
    pyogrio = require("pyogrio", "vector", "reading a vector file")
    # Of measures that it drops, of unusual names, and of dates that it mends.
    stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="pyogrio")
    layer = _layer_of_points(pyogrio.list_layers(source).tolist(), note)

    def read(**options: Any) -> tuple[dict[str, Any], np.ndarray, dict[str, np.ndarray]]:
        # As text, because pyogrio would otherwise drop the zone of a time.
        meta, _, shapes, fields = pyogrio.raw.read(source, layer=layer, datetime_as_string=True, **options)
        return meta, shapes, dict(zip(meta["fields"], fields, strict=True))

    meta, shapes, sample = read(max_features=_SAMPLE_ROWS)
    if not len(shapes):
        raise NoRows("it has no rows of data")
    names = [*sample, "geometry"]

    def points(shapes: np.ndarray) -> np.ndarray:
        return from_wkb(shapes.tolist(), lambda row: f"feature {row + 1}")

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        require_fit_memory(max(pyogrio.read_info(source, layer=layer)["features"], 0), len(chosen) + 4)
        _, shapes, fields = read(columns=[names[position] for position in chosen if position < len(sample)])
        yield (
            [
                parse_objects(fields[names[i]], names[i], "feature", part.parsers.get(i))
                if i < len(sample)
                else points(shapes)
                for i in chosen
            ],
            None,
        )

    reference = Reference.parsed(meta["crs"])
    try:
        first = points(shapes)
    except InputError:  # which is raised again unless other columns are chosen as the coordinates
        first = np.full((1, 3), np.nan)
    # GeoJSON is in degrees by definition, but many programs write projected coordinates into it without a word.
    if reference.degrees and (np.abs(first[:, :2]) > (720, 90)).any():
        note("the coordinates cannot be degrees, as the file has it, so their reference system is taken as unknown")
        reference = Reference()
    table = Table(names, [*_kinds(sample), TEXT], load, row_word="feature", reloads=True)
    return with_points(table, len(sample), reference, bool(np.isfinite(first[:, 2]).any()), yields=False)


def _layer_of_points(layers: list[list[str]], note: Note) -> str:
    spatial = [name for name, shape in layers if shape]
    found = [name for name, shape in layers if shape and "Point" in shape] or spatial
    if not found:
        raise InputError("it has no layer with geometries: export the table as CSV")
    if len(found) > 1:
        raise InputError(
            f"it has several layers, {listing(found)}: save one on its own, as `ogr2ogr one.gpkg FILE LAYER` does"
        )
    if len(spatial) > 1:
        note(f"reading the layer '{found[0]}'")
    return found[0]


def _kinds(sample: dict[str, np.ndarray]) -> list[str]:
    """Numbers that are stored as text count only if no others do, since they are often codes."""
    stored = {name for name, column in sample.items() if column.dtype.kind in "biuf"}
    accepted = [{DATE}] if any(not axis_role(name) for name in stored) else [{DATE}, {NUMBER}]
    kinds = []
    for name, column in sample.items():
        found = {kind_of(str(cell).strip()) for cell in column} - {""}
        kinds.append(NUMBER if name in stored else found.pop() if found in accepted else TEXT)
    return kinds
