"""Tables in binary formats, and files that cannot be read."""

import gzip
import os
import pickle
import subprocess
import sys
from datetime import date, datetime, timedelta, timezone
from decimal import Decimal
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import openpyxl
import pyarrow
import pyarrow.parquet
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from lifmpi.io.formats import detection
from lifmpi.io.reading import read_observations
from lifmpi.io.table import NUMBER, Table
from lifmpi.io.writers.outputs import write_grid, write_table


def named(data):
    return dict(zip(("x", "y", "v"), data.T, strict=True))


def hdf5(path, arrays, **attributes):
    with h5py.File(path, "w") as file:
        for name, array in arrays.items():
            file[name] = array
        file[name].attrs.update(attributes)
    return path


def npy(path, array):
    with path.open("wb") as file:
        np.save(file, array)
    return path


def npz(path, arrays):
    with path.open("wb") as file:
        np.savez(file, **arrays)
    return path


def parquet(path, columns):
    pyarrow.parquet.write_table(pyarrow.table(columns), path, row_group_size=7)
    return path


def xlsx(path, *sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


WRITERS = {
    "HDF5 vectors": lambda path, d: hdf5(path, named(d)),
    "HDF5 group": lambda path, d: hdf5(path, {f"survey/{name}": column for name, column in named(d).items()}),
    "HDF5 coords matrix": lambda path, d: hdf5(path, {"coords": d[:, :2], "values": d[:, 2]}),
    "HDF5 transposed": lambda path, d: hdf5(path, {"coords": d[:, :2].T, "values": d[:, 2]}),
    "HDF5 records": lambda path, d: hdf5(path, {"table": np.rec.fromarrays(d.T, names="x,y,v")}),
    "npy": npy,
    "npy big-endian Fortran": lambda path, d: npy(path, np.asfortranarray(d, ">f8")),
    "npy records": lambda path, d: npy(path, np.rec.fromarrays(d.T[::-1], names="v,y,x")),
    "npz": lambda path, d: npz(path, named(d)),
    "Parquet": lambda path, d: parquet(path, named(d)),
}


@pytest.mark.parametrize("form", WRITERS)
def test_formats_give_the_same_bits_whatever_the_name(form, data, tmp_path, table_of):
    assert_array_equal(table_of(WRITERS[form](tmp_path / "data.csv", data)), data)


def test_hdf5_fill_value_and_packing(tmp_path, table_of):
    arrays = {"x": [0, 1, 2], "y": [5, 3, 4], "v": np.int16([10, -1, 30])}
    path = hdf5(tmp_path / "a.h5", arrays, _FillValue=-1, scale_factor=0.5, add_offset=100)
    assert table_of(path).tolist() == [[0, 5, 105], [2, 4, 115]]


def test_missing_code_is_compared_in_single_precision(tmp_path, table_of):
    path = npy(tmp_path / "a.npy", np.float32([[0, 1], [1, -999.9], [2, 3]]))
    assert table_of(path, missing=[-999.9]).tolist() == [[0, 1], [2, 3]]


@pytest.mark.parametrize("layout", ["rows along y", "rows along x", "mesh"])
def test_arrays_on_a_grid(layout, tmp_path, table_of):
    x, y = np.arange(4.0), np.arange(3.0)
    mesh = np.meshgrid(x, y, indexing="ij" if layout == "rows along x" else "xy")
    x, y = mesh if layout == "mesh" else (x, y)
    table = table_of(npz(tmp_path / "a.npz", {"x": x, "y": y, "v": mesh[0] + 10 * mesh[1]}))
    assert len(np.unique(table, axis=0)) == 12
    assert_array_equal(table[:, 2], table[:, 0] + 10 * table[:, 1])


def test_arrays_of_different_lengths_are_refused(tmp_path, refusal):
    assert "'v' has shape (2,)" in refusal(npz(tmp_path / "a.npz", {"x": [1, 2, 3], "y": [3, 1, 2], "v": [1, 2]}))


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (pyarrow.array([-1, None, 3], "int16"), [-1, 3]),
        (pyarrow.array([200, None, 3], "uint8"), [200, 3]),
        (pyarrow.array([0.5, None, 3], "float32"), [0.5, 3]),
        ([True, None, False], [1, 0]),
        ([Decimal("1.25"), None, Decimal("3")], [1.25, 3]),
        (["1.25", None, "3"], [1.25, 3]),
        ([date(1970, 1, 2), None, date(2024, 1, 5)], [1, 19727]),
        ([timedelta(hours=12), None, timedelta(days=2)], [0.5, 2]),
        ([datetime(1970, 1, day, 14, tzinfo=timezone(timedelta(hours=2))) for day in (1, 2, 3)], [0.5, 1.5, 2.5]),
    ],
)
def test_parquet_types(column, expected, tmp_path, table_of):
    path = parquet(tmp_path / "a.parquet", {"x": [1, 2, 3], "v": column})
    assert table_of(path, value=["v"])[:, 1].tolist() == expected


def test_excel_table_behind_a_cover_sheet_and_a_title(data, tmp_path, table_of):
    rows = [["Survey"], [], ["site", "x", "y", "v"], *(["a", *row] for row in data.tolist()), ["b", 1, 2, "#N/A"]]
    path = xlsx(tmp_path / "a.xlsx", [["Year", 2020]], rows)
    assert_allclose(table_of(path), data, rtol=1e-15)  # openpyxl writes 16 digits


def test_excel_dates(tmp_path, table_of):
    path = xlsx(tmp_path / "a.xlsx", [["day", "v"], [datetime(2024, 1, 5, 12), 1e-9], [date(2024, 2, 1), -2.5e22]])
    assert table_of(path).tolist() == [[19727.5, 1e-9], [19754, -2.5e22]]


def test_excel_numbers_stored_as_text_have_their_own_decimal_mark(tmp_path, table_of):
    path = xlsx(tmp_path / "a.xlsx", [["x", "y", "v"], [1.125, "2.000", "3,5"], [0.5, "800", "1.500,25"]])
    assert table_of(path).tolist() == [[1.125, 2000, 3.5], [0.5, 800, 1500.25]]


def test_excel_fault_names_the_row(tmp_path, refusal):
    path = xlsx(tmp_path / "a.xlsx", [["x", "v"], [1, 2], [], [2, "dry"], [3, 4]])
    assert refusal(path).startswith("row 4, column 'v': 'dry' is not a number")


def test_pipe(table_of):
    reading, writing = os.pipe()
    os.write(writing, b"x,v\n1,2\n3,4\n")
    os.close(writing)
    assert table_of(f"/dev/fd/{reading}").tolist() == [[1, 2], [3, 4]]
    os.close(reading)


def test_absent_file_and_folder(tmp_path, refusal):
    assert refusal(tmp_path / "absent.csv") == "no such file"
    assert refusal(tmp_path) == "it is a folder with no files of data in it"


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        (b"", "it is empty"),
        (b" \n\n", "it is empty"),
        (gzip.compress(b"", mtime=0), "it is empty"),
        (b"x,y,v\n", "it has no rows of numbers"),
        (bytes(range(256)), "a binary file of no known format"),
        (b"\xd0\xcf\x11\xe0" + bytes(100), "save it as .xlsx or CSV"),
        (pickle.dumps([1.0, 2.0], 4), "a pickle, which is never loaded"),
    ],
    ids=["empty", "blank", "empty gzip", "header only", "binary", "xls", "pickle"],
)
def test_file_that_is_no_table(content, expected, save, refusal):
    assert expected in refusal(save(content))


@pytest.mark.parametrize("form", ["gzip", "HDF5 vectors", "npy", "npz", "Parquet"])
def test_truncated_file(form, data, tmp_path, refusal):
    path = tmp_path / "data.csv.gz"
    if form == "gzip":
        write_table(path, named(np.tile(data, (1000, 1))))
    else:
        WRITERS[form](path, data)
    path.write_bytes(path.read_bytes()[:-50])
    assert "may be truncated or damaged" in refusal(path)


class Marker:
    """Leaves a folder behind if it is ever unpickled."""

    def __init__(self, path):
        self.path = str(path)

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("form", ["npy", "npz"])
def test_objects_are_never_unpickled(form, tmp_path, refusal):
    objects = np.array([Marker(tmp_path / "unpickled")] * 2)
    path = npy(tmp_path / "a", objects) if form == "npy" else npz(tmp_path / "a", {"x": [1, 2], "v": objects})
    assert "pickled Python objects" in refusal(path, value=["v"])
    assert not (tmp_path / "unpickled").exists()


def grid(path):
    write_grid(path, [0, 1], [0, 1], {"v": np.eye(2)}, coord_names="xy", lonlat=False, crs="")
    return path


@pytest.mark.parametrize(
    ("module", "extra", "write"),
    [
        ("pyarrow.parquet", "arrow", lambda folder: parquet(folder / "a", {"x": [1]})),
        ("openpyxl", "excel", lambda folder: xlsx(folder / "a", [[1]])),
        ("h5netcdf", "netcdf", lambda folder: grid(folder / "a.nc")),
        ("rasterio", "geotiff", lambda folder: grid(folder / "a.tif")),
    ],
)
def test_absent_reader_names_its_extra(module, extra, write, tmp_path, monkeypatch, refusal):
    path = write(tmp_path)
    monkeypatch.setitem(sys.modules, module, None)
    assert f"install the '{extra}' extra" in refusal(path)


def test_table_too_large_for_memory_is_refused_before_it_is_read(tmp_path, refusal):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in "xyv":
            file.create_dataset(name, (10**13,), "f8", chunks=(1000,))
    assert "10,000,000,000,000 rows needs about 880,000.0 GB" in refusal(tmp_path / "a.h5")


def modules_after_reading(paths, blocked=()):
    """Read the files in a new interpreter that lacks the modules `blocked`, and return those that it imported."""
    script = f"""
import sys
sys.modules.update(dict.fromkeys({blocked!r}))
from lifmpi.io.reading import read_observations
for path in sys.argv[1:]:
    read_observations(path)
print(*(name for name, module in sys.modules.items() if module))
"""
    return set(subprocess.check_output([sys.executable, "-c", script, *paths], text=True).split())


@pytest.fixture(scope="module")
def large_csv(tmp_path_factory):
    path = tmp_path_factory.mktemp("large") / "a.csv"
    write_table(path, named(np.random.default_rng(0).normal(size=(80_000, 3))))
    return path


def test_large_file_is_read_exactly(large_csv):
    read = read_observations(large_csv)
    assert_array_equal(np.hstack([read.coords, read.values]), np.random.default_rng(0).normal(size=(80_000, 3)))
    assert_array_equal(read.rows, np.arange(2, 80_002))


def test_small_csv_imports_nothing_heavy(save):
    heavy = {"pandas", "pyarrow", "h5py", "scipy", "numba", "numpy.ma"}
    assert not heavy & modules_after_reading([save("x,v\n1,2\n3,4\n")])


def test_no_reader_imports_pandas(large_csv, tmp_path):
    paths = [large_csv, grid(tmp_path / "a.nc"), grid(tmp_path / "a.tif"), xlsx(tmp_path / "b", [[1, 2], [3, 5]])]
    paths.append(parquet(tmp_path / "c", {"time": [datetime(2024, 1, 1), datetime(2024, 1, 2)], "v": [1, 2]}))
    modules = modules_after_reading(paths)
    assert "pyarrow.csv" in modules
    assert "pandas" not in modules


def test_core_formats_need_no_extra(large_csv, data, tmp_path):
    extras = ("pyarrow", "pandas", "xarray", "h5netcdf", "rasterio", "openpyxl")
    paths = [large_csv, hdf5(tmp_path / "a", named(data)), npy(tmp_path / "b", data), npz(tmp_path / "c", named(data))]
    assert "h5py" in modules_after_reading(paths, blocked=extras)


def test_a_format_needs_one_module_and_one_line(save, monkeypatch, table_of, refusal, data):
    """The recipe in `formats/__init__.py`, followed for rows of three doubles behind a signature."""

    def open_table(file):
        rows = np.frombuffer(file.stream.read()[4:]).reshape(-1, 3)
        return Table(["x", "y", "v"], [NUMBER] * 3, lambda chosen, part: iter([([*rows.T[chosen]], None)]))

    monkeypatch.setitem(sys.modules, "lifmpi.io.formats.triples", SimpleNamespace(open_table=open_table))
    monkeypatch.setattr(detection, "FORMATS", {"triples": detection._starts_with(b"TRIP"), **detection.FORMATS})
    content = b"TRIP" + data.tobytes()
    assert_array_equal(table_of(save(content)), data)
    assert_array_equal(table_of(save(gzip.compress(content))), data)
    assert "truncated or damaged" in refusal(save(content[:-8]))


def test_every_reader_is_in_the_table_of_formats():
    modules = [path for path in Path(detection.__file__).parent.glob("*.py") if "def open_table(" in path.read_text()]
    assert {path.stem for path in modules} == set(detection.FORMATS)
