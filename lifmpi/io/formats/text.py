"""Whatever no other reader has recognised: delimited text, unless it is a known format that is not read."""

from lifmpi.io.formats.input_file import ZIP, InputFile
from lifmpi.io.table import Table
from lifmpi.io.text.delimited import open_text
from lifmpi.system.errors import InputError

_UNSUPPORTED = {
    ZIP: "a zip archive, but not .xlsx, .npz or a single table: unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook: save it as .xlsx or CSV",
    b"CDF\x05": "NetCDF in the CDF-5 variant: convert it with `nccopy -k nc4`",
    b"\x0e\x03\x13\x01": "HDF4: convert it to HDF5 or GeoTIFF",
    b"\x80\x04\x95": "a pickle, which is never loaded: save it as CSV or Parquet",
    b"\x80\x05\x95": "a pickle, which is never loaded: save it as CSV or Parquet",
}


def open_table(file: InputFile) -> Table:
    if file.path.suffix.lower() in (".dbf", ".prj") and file.path.with_suffix(".shp").exists():
        raise InputError("it is one part of a shapefile: give the .shp")
    for signature, description in _UNSUPPORTED.items():
        if file.head.startswith(signature):
            raise InputError(f"it is {description}")
    return open_text(file.stream, file.size)
