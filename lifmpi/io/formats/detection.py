"""Which reader a file needs. Its first bytes decide, since names are often wrong."""

import io
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import BinaryIO, cast

from lifmpi.io.table import EVERYTHING, Loaded, NoRows, Note, Part, PathLike, Selection, Table
from lifmpi.system.errors import InputError

_COMPRESSIONS = {b"\x1f\x8b": "gzip", b"BZh": "bz2", b"\xfd7zXZ\0": "lzma"}
_HDF5 = b"\x89HDF\r\n\x1a\n"
_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_ASCII_GRID_KEY = re.compile(
    rb"^[ \t]*(ncols|nrows|[xy]llcorner|[xy]llcenter|cellsize|d[xy])[ \t]+[-+.\d]", re.I | re.M
)
_SHAPEFILE = b"\0\0\x27\x0a"
_SQLITE = b"SQLite format 3\0"
_VECTOR = (_SHAPEFILE, _SQLITE, b"fgb\x03")
_TABLES = (_SHAPEFILE, b"fgb\x03", b"LASF", b"PAR1", b"\x93NUMPY", b"PK\x03\x04")
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*\{\s*"')
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as .xlsx or CSV",
    b"CDF\x05": "NetCDF in the CDF-5 variant: convert it with `nccopy -k nc4`",
    b"\x0e\x03\x13\x01": "HDF4: convert it to HDF5 or GeoTIFF",
    b"\x80\x04\x95": "a pickle, which is never loaded: save it as CSV or Parquet",
    b"\x80\x05\x95": "a pickle, which is never loaded: save it as CSV or Parquet",
}


def open_table(
    name: PathLike, stack: ExitStack, note: Note, path: PathLike | None = None, select: Selection = EVERYTHING
) -> Table:
    """Return the table of a file, which stays open as long as the `stack`. `path` is where it is, if not at `name`."""
    blamed = reading_errors
    with naming(name), blamed():
        file = Path(path or name).expanduser()
        stream: BinaryIO = stack.enter_context(file.open("rb"))
        if not stream.seekable():  # a pipe
            stream = io.BytesIO(stream.read())
        table = _open(file, stream, stack, note, select)

    def load(chosen: Sequence[int], part: Part) -> Iterator[Loaded]:
        with blamed():
            yield from table.load(chosen, part)

    asked = {
        field: naming(name)(blamed()(getattr(table, field))) for field in ("axes", "reference", "length", "survey")
    }
    return replace(table, load=load, **asked)


@contextmanager
def naming(name: PathLike) -> Iterator[None]:
    """Put a name in front of every `InputError` from the block that has none yet."""
    try:
        yield
    except InputError as error:
        if getattr(error, "is_named", False):
            raise
        named = type(error)(f"{os.fspath(name)}: {error}")
        vars(named).update(is_named=True)
        raise named from None


@contextmanager
def reading_errors() -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError("no such file") from None
    except PermissionError:
        raise InputError("permission to read it is denied") from None
    except MemoryError:
        raise InputError("memory ran out while reading it: ask for more, or crop or thin the data") from None
    except Exception as error:  # the libraries answer a damaged file with errors of every class
        cause = " ".join(str(error.__cause__ or error).split()) or type(error).__name__
        raise InputError(f"it cannot be read, and may be truncated or damaged ({cause:.200})") from None


def _open(path: Path, stream: BinaryIO, stack: ExitStack, note: Note, select: Selection = EVERYTHING) -> Table:
    """Import each reader only when it is needed: h5py alone takes as long as reading a small table."""
    size = stream.seek(0, os.SEEK_END)
    start = _start(stream)
    for signature, module in _COMPRESSIONS.items():
        if start.startswith(signature):
            size = _unpacked_size(stream, size) if module == "gzip" else 3 * size
            stream = stack.enter_context(import_module(module).open(stream))
            start = _start(stream)
            break
    if not start:
        raise NoRows("it is empty")
    if _HDF5 in (start[:8], start[512:520]):  # MATLAB puts a block of its own first
        return _open_hdf5(stream, stack, note, select)
    if start.startswith((b"CDF\x01", b"CDF\x02")):
        from lifmpi.io.formats.netcdf import open_classic

        return open_classic(stream, size, stack, note, select)
    if driver := _raster_driver(path, stream, start):
        from lifmpi.io.formats.raster import open_raster

        if not isinstance(stream, io.BufferedReader):
            raise InputError("a raster must be a file of its own: unpack it first")
        return open_raster(path, driver, stack, note)
    if start.startswith(_VECTOR) or (_JSON.match(start) and _has_features(stream)):
        from lifmpi.io.formats.vector import open_vector

        return open_vector(_vector_source(path, stream, start.startswith(_SHAPEFILE), note), stack, note)
    if start.startswith(b"LASF"):
        from lifmpi.io.formats.lidar import open_lidar

        return open_lidar(stream, stack, note)
    if start.startswith(b"PAR1"):
        from lifmpi.io.formats.parquet import open_parquet

        return open_parquet(stream)
    if start.startswith(b"\x93NUMPY"):
        from lifmpi.io.arrays.named_arrays import open_npy

        return open_npy(stream, note)
    if start.startswith(b"PK\x03\x04"):
        return _open_zip(path, stream, stack, note)
    if path.suffix.lower() in (".dbf", ".prj") and path.with_suffix(".shp").exists():
        raise InputError("it is one part of a shapefile: give the .shp")
    for signature, description in _FOREIGN.items():
        if start.startswith(signature):
            raise InputError(f"it is {description}")
    from lifmpi.io.text.delimited import open_text

    return open_text(stream, size)


def holds_grid(path: PathLike) -> bool:
    """Say whether a file is one of a raster's formats, as against those of polygons."""
    if not (file := Path(path).expanduser()).is_file():
        return False
    with naming(path), reading_errors(), file.open("rb") as stream:
        start = _start(stream)
        return start.startswith((_HDF5, b"CDF")) or bool(_raster_driver(file, stream, start))


def parts_of(path: str) -> list[str]:
    """Return the further files that a file draws on, such as the tiles of a mosaic. A damaged file has none."""
    with suppress(Exception), open(path, "rb") as stream:
        if (start := _start(stream)).startswith(_HDF5):
            from lifmpi.io.formats import hdf5

            with hdf5.reading(path) as file:
                return hdf5.linked_files(file)
        if _raster_driver(Path(path), stream, start) not in ("", "GTiff", "AAIGrid"):
            from lifmpi.io.formats.raster import driver_and_files

            return driver_and_files(Path(path))[1]
    return []


def _raster_driver(path: Path, stream: BinaryIO, start: bytes) -> str:
    """Return GDAL's name for the format, or "". Asking GDAL takes as long as a small fit, so tables are spared that."""
    if start.startswith(_TIFF) or _is_ascii_grid(start):
        return "GTiff" if start.startswith(_TIFF) else "AAIGrid"
    is_table = start.startswith(_TABLES) or _JSON.match(start) or path.suffix.lower() in (".csv", ".tsv", ".xyz")
    if is_table or not isinstance(stream, io.BufferedReader) or (start.startswith(_SQLITE) and _has_layers(path)):
        return ""
    from lifmpi.io.formats.raster import driver_and_files

    return driver_and_files(path)[0]


def _has_layers(path: Path) -> bool:
    """A GeoPackage may hold features, or tiles of a raster."""
    import sqlite3

    with suppress(sqlite3.Error), closing(sqlite3.connect(f"{path.resolve().as_uri()}?immutable=1", uri=True)) as base:
        return bool(base.execute("select 1 from gpkg_contents where data_type = 'features'").fetchone())
    return True


def _start(stream: BinaryIO) -> bytes:
    stream.seek(0)
    start = stream.read(520)
    stream.seek(0)
    return start


def _is_ascii_grid(start: bytes) -> bool:
    keys = {key.lower() for key in _ASCII_GRID_KEY.findall(start.replace(b"\r", b"\n"))}
    return bool(_ASCII_GRID_KEY.match(start)) and {b"ncols", b"nrows"} < keys


def _has_features(stream: BinaryIO) -> bool:
    head = stream.read(1 << 16)
    stream.seek(0)
    return b'"features"' in head or b'"Feature"' in head


def _vector_source(path: Path, stream: BinaryIO, is_shapefile: bool, note: Note) -> str | bytes:
    """Return the file's path, or its content where the path would mislead GDAL."""

    def has(suffix: str) -> bool:
        return path.with_suffix(suffix).exists() or path.with_suffix(suffix.upper()).exists()

    name, suffix = os.path.abspath(path), path.suffix.lower()
    on_disk, plain = isinstance(stream, io.BufferedReader), "!" not in name and ";" not in path.name
    if not is_shapefile:
        return name if on_disk and plain and suffix in (".gpkg", ".fgb", ".geojson", ".json") else stream.read()
    if not on_disk or suffix not in (".shp", ".shx") or not has(".shx"):
        raise InputError("a shapefile must end in .shp and have its .shx and .dbf beside it, or all be in one zip")
    if not plain:
        raise InputError("the reader of shapefiles takes ! and ; in a path for separators: rename it")
    if not has(".dbf"):
        note("the shapefile has no .dbf beside it, so it has no columns but its coordinates")
    return name


def _unpacked_size(stream: BinaryIO, size: int) -> int:
    """Return the size that a gzip file declares, if believable: it wraps at 4 GB, and is noise in a truncated file."""
    stream.seek(max(size - 4, 0))
    declared = int.from_bytes(stream.read(4), "little")
    stream.seek(0)
    return declared if size <= declared <= 30 * size else 3 * size


def _open_hdf5(stream: BinaryIO, stack: ExitStack, note: Note, select: Selection) -> Table:
    from lifmpi.io.arrays.named_arrays import open_hdf5
    from lifmpi.io.formats.hdf5 import check_sources, reading

    file = stack.enter_context(reading(stream.name if isinstance(stream, io.BufferedReader) else stream))
    if "_NCProperties" in file.attrs or any(
        item is not None and "DIMENSION_LIST" in item.attrs for item in file.values()
    ):
        from lifmpi.io.formats.netcdf import open_netcdf4

        for item in file.values():
            check_sources(item)
        # HDF5 cannot follow a virtual data set from a stream, nor open by name a file that is open with locks.
        source = stream if file.driver == "fileobj" else stream.name
        file.close()
        stream.seek(0)
        return open_netcdf4(source, isinstance(stream, io.BufferedReader), stack, note, select)
    return open_hdf5(file, note)


def _open_zip(path: Path, stream: BinaryIO, stack: ExitStack, note: Note) -> Table:
    import zipfile

    from lifmpi.io.arrays.named_arrays import open_npz
    from lifmpi.io.formats.excel import open_excel

    archive = stack.enter_context(zipfile.ZipFile(stream))
    members = [name for name in archive.namelist() if not name.endswith("/") and not name.startswith("__MACOSX")]
    if "xl/workbook.xml" in members:
        return open_excel(stream, stack, note)
    if any(name.endswith(".npy") for name in members):
        return open_npz(archive, stack, note)
    shapefiles = [name for name in members if name.lower().endswith(".shp")]
    if len(shapefiles) == 1 and isinstance(stream, io.BufferedReader):
        from lifmpi.io.formats.vector import open_vector

        # GDAL knows an archive by its ending, or else by braces.
        name = os.path.abspath(path) if path.suffix == ".zip" else f"{{{os.path.abspath(path)}}}"
        return open_vector(f"/vsizip/{name}/{shapefiles[0]}", stack, note)
    if len(members) != 1 or members[0].endswith(".zip"):
        raise InputError("it is a zip archive, but not .xlsx, .npz or a single table: unpack it, or save it as CSV")
    return _open(path, cast(BinaryIO, stack.enter_context(archive.open(members[0]))), stack, note)
