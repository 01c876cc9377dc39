"""LAS and LAZ point clouds."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import BinaryIO

import numpy as np

from lifmpi.data.reference import Reference
from lifmpi.io.table import NUMBER, Loaded, Note, Part, Table, pair_reference, require_room
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.extras import require

_POINTS_AT_ONCE = 250_000
_GROUND = 2


def open_lidar(stream: BinaryIO, stack: ExitStack, note: Note) -> Table:
    """Return a row for each point, which can be loaded once. The height is the value, unless another is chosen."""
    laspy = require("laspy", "lidar", "reading LAS and LAZ")
    require("pyproj", "lidar", "reading LAS and LAZ")
    reader = stack.enter_context(laspy.open(stream, closefd=False))
    header = reader.header
    if header.are_points_compressed and not laspy.LazBackend.detect_available():
        require("lazrs", "lidar", "reading LAZ")
    reference = Reference.parsed(header.parse_crs())
    # X, Y and Z are the stored integers, and x, y and z the coordinates.
    others = [one.name for one in header.point_format.dimensions if one.num_elements == 1][3:]
    fields = ["x", "y", "z", *others]

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        require_room(header.point_count, len(chosen), part)
        classes, done = np.zeros(256, dtype=int), 0
        for points in reader.chunk_iterator(_POINTS_AT_ONCE):
            withheld = np.asarray(points.withheld, dtype=bool)  # the format's word for deleted
            yield [np.where(withheld, np.nan, np.asarray(points[fields[at]], float)) for at in chosen], None
            classes += np.bincount(np.asarray(points.classification), minlength=256)
            done += len(points)
        if done < header.point_count:
            raise InputError(f"it is truncated: it holds {done:,} of its {header.point_count:,} points")
        if 0 < classes[_GROUND] < done:
            note(f"points of every class are read, and only {classes[_GROUND]:,} of {done:,} are classed as ground")

    return Table(
        [*reference.names, *fields[2:]],
        [NUMBER] * len(fields),
        load,
        row_word="point",
        auxiliary=frozenset(range(len(fields))) - {2},
        axes=lambda values: (0, 1),
        reference=lambda coords: pair_reference(reference, (0, 1), coords),
        planar=True,
    )
