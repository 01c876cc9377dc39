"""Shapefiles, GeoPackages, GeoJSON and FlatGeobuf: a row for each point."""

import os
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lifmpi.data.columns.names import axis_role, listing
from lifmpi.data.columns.points import from_wkb
from lifmpi.data.reference import NOT_DEGREES, Reference, within_degree_range
from lifmpi.io.columns.point_columns import with_points
from lifmpi.io.errors import NoRows
from lifmpi.io.formats.input_file import SHAPEFILE, InputFile
from lifmpi.io.table import DATE, NUMBER, TEXT, Chunk, Note, Part, Table, require_table_memory
from lifmpi.io.text.numbers import kind_of, parse_objects
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require

_SAMPLE_FEATURES = 100


def open_table(file: InputFile) -> Table:
    """Return the one layer of points."""
    source = _gdal_source(file)
    pyogrio = require("pyogrio", "vector", "reading a vector file")
    # pyogrio warns of measures that it drops, of unusual names, and of dates that it mends.
    file.stack.enter_context(warnings.catch_warnings())
    warnings.filterwarnings("ignore", module="pyogrio")
    layer = _layer_of_points(pyogrio.list_layers(source).tolist(), file.note)

    def read(**options: Any) -> tuple[dict[str, Any], np.ndarray, dict[str, np.ndarray]]:
        # As text, because pyogrio would otherwise drop the zone of a time.
        meta, _, shapes, fields = pyogrio.raw.read(source, layer=layer, datetime_as_string=True, **options)
        return meta, shapes, dict(zip(meta["fields"], fields, strict=True))

    meta, shapes, sample = read(max_features=_SAMPLE_FEATURES)
    if not len(shapes):
        raise NoRows("it has no rows of data")
    names = [*sample, "geometry"]

    def points(shapes: np.ndarray) -> np.ndarray:
        return from_wkb(shapes.tolist(), lambda row: f"feature {row + 1}")

    def load(chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
        require_table_memory(max(pyogrio.read_info(source, layer=layer)["features"], 0), len(chosen) + 4)
        _, shapes, fields = read(columns=[names[position] for position in chosen if position < len(sample)])

        def column(position: int) -> np.ndarray:
            if position == len(sample):
                return points(shapes)
            return parse_objects(fields[names[position]], names[position], "feature", part.parsers.get(position))

        yield [*map(column, chosen)], None

    reference = Reference.parsed(meta["crs"])
    try:
        first = points(shapes)
    except InputError:  # which is raised again unless other columns are chosen as the coordinates
        first = np.full((1, 3), np.nan)
    if reference.degrees and not within_degree_range(first[:, :2]):
        file.note(NOT_DEGREES)
        reference = Reference()
    table = Table(names, [*_kinds(sample), TEXT], load, row_word="feature", can_reload=True)
    return with_points(table, len(sample), reference, bool(np.isfinite(first[:, 2]).any()), comes_first=True)


def _gdal_source(file: InputFile) -> str | bytes:
    """Return the file's path as GDAL needs it, or its content where the path would mislead GDAL."""

    def has(suffix: str) -> bool:
        return file.path.with_suffix(suffix).exists() or file.path.with_suffix(suffix.upper()).exists()

    path, suffix = os.path.abspath(file.path), file.path.suffix.lower()
    if file.archive:
        shapefile = next(name for name in file.members if name.lower().endswith(".shp"))
        archive = path if file.path.suffix == ".zip" else f"{{{path}}}"  # GDAL knows one by its ending, or by braces
        return f"/vsizip/{archive}/{shapefile}"
    is_plain = "!" not in path and ";" not in file.path.name
    if not file.head.startswith(SHAPEFILE):
        is_known = suffix in (".gpkg", ".fgb", ".geojson", ".json")
        return path if file.is_on_disk and is_plain and is_known else file.stream.read()
    if not file.is_on_disk or suffix not in (".shp", ".shx") or not has(".shx"):
        raise InputError("a shapefile must end in .shp and have its .shx and .dbf beside it, or all be in one zip")
    if not is_plain:
        raise InputError("the reader of shapefiles takes ! and ; in a path for separators: rename it")
    if not has(".dbf"):
        file.note("the shapefile has no .dbf beside it, so it has no columns but its coordinates")
    return path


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
