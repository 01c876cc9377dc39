"""Which reader a file needs. Its first bytes decide, since names are often wrong."""

import re
from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path

from lifmpi.io.errors import NoRows, naming, reading_errors
from lifmpi.io.formats.input_file import SHAPEFILE, InputFile
from lifmpi.io.formats.raster import gdal_files, raster_driver
from lifmpi.io.table import EVERYTHING, Chunk, Note, Part, PathLike, Positions, Selection, Table

_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{\s*"')


def _starts_with(*signatures: bytes) -> Callable[[InputFile], bool]:
    return lambda file: file.head.startswith(signatures)


def _is_hdf5(file: InputFile) -> bool:
    return b"\x89HDF\r\n\x1a\n" in (file.head[:8], file.head[512:520])  # MATLAB puts a block of its own first


def _is_numpy(file: InputFile) -> bool:
    return file.head.startswith(b"\x93NUMPY") or any(name.endswith(".npy") for name in file.members)


def _is_vector(file: InputFile) -> bool:
    if _JSON.match(file.head):
        return re.search(rb'"features"|"Feature"', file.peek(1 << 16)) is not None
    if file.head.startswith(b"SQLite format 3\0"):  # a GeoPackage may hold features, or the tiles of a raster
        return not file.is_on_disk or _has_feature_layers(file.path) or not raster_driver(file)
    is_zipped_shapefile = file.is_on_disk and sum(name.lower().endswith(".shp") for name in file.members) == 1
    return is_zipped_shapefile or file.head.startswith((SHAPEFILE, b"fgb\x03"))  # the second is FlatGeobuf


def _is_raster(file: InputFile) -> bool:
    return not _JSON.match(file.head) and not file.archive and bool(raster_driver(file))


# The reader's module in this folder, and how to recognise its files. The first that matches is taken, and only that
# module is imported. The raster test may have to ask GDAL, which is slow, so new formats go above it.
FORMATS: dict[str, Callable[[InputFile], bool]] = {
    "hdf5": _is_hdf5,
    "netcdf": _starts_with(b"CDF\x01", b"CDF\x02"),
    "parquet": _starts_with(b"PAR1"),
    "lidar": _starts_with(b"LASF"),
    "excel": lambda file: "xl/workbook.xml" in file.members,
    "npy": _is_numpy,
    "vector": _is_vector,
    "raster": _is_raster,
    "text": lambda file: True,
}


def format_of(file: InputFile) -> str:
    return next(name for name, recognises in FORMATS.items() if recognises(file))


def open_file(
    name: PathLike, stack: ExitStack, note: Note, path: PathLike | None = None, select: Selection = EVERYTHING
) -> Table:
    """Return the table of a file, which stays open as long as the `stack`. `path` is where it is, if not at `name`."""
    with naming(name), reading_errors():
        file = InputFile.open(Path(path or name).expanduser(), stack, note, select).unpacked()
        if not file.head:
            raise NoRows("it is empty")
        table = import_module(f"lifmpi.io.formats.{format_of(file)}").open_table(file)

    # The table's functions read the file too, so their errors need the same translation.
    def load(chosen: Positions, part: Part) -> Iterator[Chunk]:
        with reading_errors():
            yield from table.load(chosen, part)

    fields = ("axes", "reference", "split_length", "count_lines")
    guarded = {field: naming(name)(reading_errors()(getattr(table, field))) for field in fields}
    return replace(table, load=load, **guarded)


def holds_grid(path: PathLike) -> bool:
    """Say whether a file has a format for grids, as against one for polygons."""
    if not (found := Path(path).expanduser()).is_file():
        return False
    with naming(path), reading_errors(), ExitStack() as stack:
        file = InputFile.open(found, stack)
        return file.head.startswith(b"CDF") or format_of(file) in ("hdf5", "raster")


def linked_files(path: str) -> list[str]:
    """Return the further files that a file draws on, such as the tiles of a mosaic. A damaged file has none."""
    with suppress(Exception), ExitStack() as stack:
        file = InputFile.open(Path(path), stack)
        if (kind := format_of(file)) == "hdf5":
            from lifmpi.io.arrays import hdf5_files

            return hdf5_files.external_files(stack.enter_context(hdf5_files.reading(path)))
        if kind == "raster":
            return gdal_files(file)
    return []


def _has_feature_layers(path: Path) -> bool:
    import sqlite3

    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as base:
        return bool(base.execute("select 1 from gpkg_contents where data_type = 'features'").fetchone())
    return True
