"""LAS and LAZ point clouds."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lifmpi.data.reference import Reference
from lifmpi.io.formats.input_file import InputFile
from lifmpi.io.table import NUMBER, Chunk, Note, Part, Table, pair_reference, require_table_memory
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require

_POINTS_AT_ONCE = 250_000
_GROUND, _NOISE = 2, (7, 18)  # the classes of the LAS specification
_MODEL_KEY, _PROJECTION_KEY, _UNIT_KEY = 1024, 3072, 3076  # GeoTIFF's keys, in which LAS gives its CRS
_METRES = {9001: 1.0, 9002: 0.3048, 9003: 1200 / 3937}  # in a metre, a foot and a US survey foot, by EPSG code


def open_table(file: InputFile) -> Table:
    """Return a row for each point, which can be loaded once. The height is the value, unless another is chosen."""
    laspy = require("laspy", "lidar", "reading LAS and LAZ")
    require("pyproj", "lidar", "reading LAS and LAZ")
    reader = file.stack.enter_context(laspy.open(file.stream, closefd=False))
    header = reader.header
    if header.are_points_compressed and not laspy.LazBackend.detect_available():
        require("lazrs", "lidar", "reading LAZ")
    reference = _reference(header, file.note)
    # X, Y and Z are the stored integers, and x, y and z the coordinates.
    others = [one.name for one in header.point_format.dimensions if one.num_elements == 1][3:]
    fields = ["x", "y", "z", *others]

    def load(chosen: Sequence[int], part: Part) -> Iterator[Chunk]:
        require_table_memory(header.point_count, len(chosen), part)
        classes, done = np.zeros(256, dtype=int), 0
        for points in reader.chunk_iterator(_POINTS_AT_ONCE):
            # "Withheld" is the format's word for deleted.
            is_void = np.asarray(points.withheld, dtype=bool) | np.isin(np.asarray(points.classification), _NOISE)
            yield [np.where(is_void, np.nan, np.asarray(points[fields[at]], float)) for at in chosen], None
            classes += np.bincount(np.asarray(points.classification), minlength=256)
            done += len(points)
        if done < header.point_count:
            raise InputError(f"it is truncated: it holds {done:,} of its {header.point_count:,} points")
        if noise := classes[[*_NOISE]].sum():
            file.note(f"{noise:,} points are classed as noise, and are left out")
        if 0 < classes[_GROUND] < done - noise:
            ground = f"{classes[_GROUND]:,} of {done:,}"
            file.note(f"points of every class are read, and only {ground} are classed as ground")

    return Table(
        [*reference.names, *fields[2:]],
        [NUMBER] * len(fields),
        load,
        row_word="point",
        auxiliary=frozenset(range(len(fields))) - {2},
        axes=lambda values: (0, 1),
        reference=lambda coords: pair_reference(reference, (0, 1), coords),
        is_point_layer=True,
    )


def _reference(header: Any, note: Note) -> Reference:
    """Return the CRS, unless the keys contradict it. laspy takes the first EPSG code, whatever the others say."""
    records = [*header.vlrs, *(header.evlrs or ())]
    keys = {key.id: key.value_offset for record in records for key in getattr(record, "geo_keys", ())}
    try:
        system = header.parse_crs()
    except require("pyproj", "lidar", "reading LAS and LAZ").exceptions.CRSError:
        system, keys = None, {_MODEL_KEY: 1}
    if any(getattr(record, "string", "") for record in records) and system:  # WKT, which says it all
        return Reference.parsed(system)
    is_projected = keys.get(_MODEL_KEY) == 1 or _PROJECTION_KEY in keys
    if is_projected and not (system and system.is_projected):
        note("its projection has no EPSG code, so the reference system is taken as unknown: name it with --crs")
        return Reference()
    unit = _METRES.get(keys.get(_UNIT_KEY, 0))
    if is_projected and unit and abs(system.axis_info[0].unit_conversion_factor / unit - 1) > 1e-3:
        note(
            f"its unit is not that of '{system.name}', so the reference system is taken as unknown: name it with --crs"
        )
        return Reference()
    return Reference.parsed(system)
