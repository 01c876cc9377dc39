"""Output files, as other programs read them."""

import csv
import errno
import fcntl
import sys
from contextlib import ExitStack, contextmanager

import h5py
import numpy as np
import pandas
import pytest
import rasterio
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import lifmpi
from lifmpi.io.reading import read_observations
from lifmpi.io.sites import read_sites
from lifmpi.io.writers import csv_text as csv_output
from lifmpi.io.writers.atomic import replacing
from lifmpi.io.writers.guard import guard_outputs
from lifmpi.io.writers.outputs import GRID_SUFFIXES, TABLE_SUFFIXES, check_output, write_grid, write_table
from lifmpi.system.errors import InputError
from lifmpi.system.stopping import partial_file

COLUMNS = {"x": np.array([0.1, 1e-300, -2 / 3]), "count": np.array([1, -2, 3]), "mean": np.array([np.nan, 1e22, 5])}
X, Y = np.array([10.0, 12, 14, 16]), np.array([40.0, 41, 42])
FIELD = X + 100 * Y[:, None]


@pytest.mark.parametrize("name", ["out.csv", "OUT.CSV.GZ"])
@pytest.mark.parametrize("arrow_from", [0, 10**9], ids=["arrow", "python"])
def test_csv_keeps_every_bit(name, arrow_from, tmp_path, monkeypatch):
    monkeypatch.setattr(csv_output, "_CELLS_THAT_REPAY_ARROW", arrow_from)
    monkeypatch.setattr(csv_output, "_CELLS_PER_CHUNK", 6)
    write_table(tmp_path / name, COLUMNS)
    frame = pandas.read_csv(tmp_path / name, converters={"x": float})
    pandas.testing.assert_frame_equal(frame, pandas.DataFrame(COLUMNS), check_exact=True)


def test_standard_output(capsys):
    write_table(None, {"x": np.array([0.1, 2]), "mean": np.array([np.nan, 3])})
    assert capsys.readouterr().out == "x,mean\n0.1,\n2.0,3.0\n"


def test_hdf5_keeps_order_and_attributes(tmp_path):
    write_table(tmp_path / "out.h5", COLUMNS, attributes={"seed": 7})
    with h5py.File(tmp_path / "out.h5") as file:
        assert (list(file), dict(file.attrs)) == (list(COLUMNS), {"seed": 7, "format": 1, "kind": "table"})
        assert_array_equal([file[name][:] for name in file], list(COLUMNS.values()))


def test_table_of_a_later_format_is_refused(tmp_path, refusal):
    write_table(tmp_path / "out.h5", COLUMNS)
    with h5py.File(tmp_path / "out.h5", "a") as file:
        file.attrs["format"] = 2
    assert "upgrade lifmpi" in refusal(tmp_path / "out.h5")


@pytest.mark.parametrize("name", ["=1+1", "+a", "-a", "@SUM(A1)", " =a", "\t=a"])
def test_name_is_never_a_formula(name, tmp_path):
    write_table(tmp_path / "out.csv", {name: np.ones(1)})
    assert next(csv.reader((tmp_path / "out.csv").read_text().splitlines())) == ["'" + name]


@pytest.mark.parametrize("suffix", [".csv", ".h5"])
@pytest.mark.parametrize("name", ["=1+1", "mg/kg", 'a,"b";c', "µg m⁻³", "50%"])
def test_awkward_names_read_back(name, suffix, tmp_path):
    write_table(tmp_path / f"out{suffix}", {"x": X, name: 2 * X})
    read = read_observations(tmp_path / f"out{suffix}")
    assert (read.value_names, read.values.ravel().tolist()) == ((name,), [20, 24, 28, 32])


def test_rows_that_are_all_missing_keep_their_place(tmp_path):
    write_table(tmp_path / "out.csv", {"x": np.array([1, np.nan, 3])})
    assert_array_equal(read_sites(tmp_path / "out.csv").coords[:, 0], [1, np.nan, 3])


def grid(path, *, lonlat=False, crs="", x=X):
    layers = {"mean": FIELD, "sd": np.where(FIELD == 4010, np.nan, -FIELD)}
    write_grid(path, x, Y, layers, coord_names=("lon", "lat") if lonlat else ("x", "y"), lonlat=lonlat, crs=crs)
    return path


@pytest.mark.parametrize(("lonlat", "code"), [(True, 4326), (False, 32633)])
def test_geotiff_is_in_place_and_north_up(lonlat, code, tmp_path):
    crs = "" if lonlat else rasterio.CRS.from_epsg(code).to_wkt()
    with rasterio.open(grid(tmp_path / "out.tif", lonlat=lonlat, crs=crs)) as raster:
        assert (tuple(raster.bounds), raster.crs.to_epsg()) == ((9, 39.5, 17, 42.5), code)
        assert (raster.descriptions, raster.read(1)[0, 0]) == (("mean", "sd"), 4210)
        assert next(raster.sample([(14, 40)])).tolist() == [4014, -4014]
        assert np.argwhere(raster.read_masks(2) == 0).tolist() == [[2, 0]]


def test_netcdf_is_in_place_for_xarray(tmp_path):
    with xarray.open_dataset(grid(tmp_path / "out.nc", lonlat=True)) as dataset:
        assert dataset["mean"].dims == ("lat", "lon")
        assert dataset["mean"].sel(lon=14, lat=40) == 4014
        assert np.isnan(dataset["sd"].sel(lon=10, lat=40))
        assert (dataset["lon"].units, dataset["lat"].units) == ("degrees_east", "degrees_north")


@pytest.mark.parametrize(("lonlat", "code"), [(True, 4326), (False, 32633)])
def test_netcdf_is_in_place_for_gdal(lonlat, code, tmp_path):
    path = grid(tmp_path / "out.nc", lonlat=lonlat, crs="" if lonlat else rasterio.CRS.from_epsg(code).to_wkt())
    with rasterio.open(f"netcdf:{path}:mean") as raster:
        assert (tuple(raster.bounds), raster.crs.to_epsg()) == ((9, 39.5, 17, 42.5), code)
        assert_array_equal(raster.read(1), FIELD[::-1])


@pytest.mark.parametrize("name", ["out.nc", "out.tif"])
@pytest.mark.parametrize("lonlat", [False, True])
def test_grid_reads_back(name, lonlat, tmp_path):
    read = read_observations(grid(tmp_path / name, lonlat=lonlat), value=["mean"])
    assert (len(read.coords), read.lonlat, bool(read.crs)) == (12, lonlat, lonlat)
    assert_allclose(read.values[:, 0], read.coords @ [1, 100], rtol=1e-15)


def test_uneven_grid_is_no_geotiff(tmp_path):
    with pytest.raises(InputError, match="evenly spaced"):
        grid(tmp_path / "out.tif", x=np.array([0.0, 1, 2, 4]))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("data.csv", "it is the input"),
        ("link.csv", "it is the input"),
        ("absent/out.csv", "does not exist"),
        ("folder.csv", "it is a folder"),
        ("out.txt", "must end in one of .csv, "),
        ("n" * 300 + ".csv", "File name too long"),
    ],
    ids=["input", "link to the input", "no folder", "folder", "suffix", "long name"],
)
def test_bad_output_is_refused_and_nothing_is_touched(name, expected, save, tmp_path):
    source = save("kept")
    (tmp_path / "link.csv").symlink_to(source)
    (tmp_path / "folder.csv").mkdir()
    with pytest.raises(InputError) as caught:
        guard_outputs({"--out": (tmp_path / name, TABLE_SUFFIXES + GRID_SUFFIXES)}, [source])
    assert str(caught.value).startswith(f"cannot write {tmp_path / name}: ")
    assert expected in str(caught.value)
    assert (len(list(tmp_path.iterdir())), source.read_text()) == (3, "kept")


def test_checking_a_good_output_leaves_nothing(tmp_path):
    check_output(tmp_path / "out.csv", TABLE_SUFFIXES)
    assert not list(tmp_path.iterdir())


def test_absent_writer_is_found_before_the_work(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(InputError, match="install the 'geotiff' extra"):
        check_output(tmp_path / "out.tif", GRID_SUFFIXES)


@pytest.mark.parametrize(
    ("failure", "raised", "message"),
    [(OSError(errno.ENOSPC, ""), InputError, "No space left"), (KeyboardInterrupt(), KeyboardInterrupt, None)],
)
def test_failed_write_keeps_the_old_file(failure, raised, message, save, tmp_path):
    path = save("old")
    with pytest.raises(raised, match=message), replacing(path) as temporary:
        temporary.write_text("half")
        raise failure
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


def test_replacing_keeps_links_and_permissions(save, tmp_path):
    path = save("old")
    path.chmod(0o640)
    (tmp_path / "link.csv").symlink_to(path)
    with replacing(tmp_path / "link.csv") as temporary:
        temporary.write_text("new")
    assert (path.read_text(), path.stat().st_mode & 0o777) == ("new", 0o640)


def test_stale_side_files_go(save, tmp_path):
    stale = [save("old", f"out.tif{ending}") for ending in (".ovr", ".aux.xml", ".msk")]
    style = save("the user's", "out.qml")
    grid(tmp_path / "out.tif")
    assert [path.exists() for path in (*stale, style)] == [False, False, False, True]


@pytest.fixture(scope="module")
def fit():
    return lifmpi.estimate([0, 1, 2, 3], [1, 3, 2, 4], family="gaussian", fix={"variance": 1, "range": 1, "nugget": 1})


def test_hdf5_is_written_without_locks(fit, tmp_path, monkeypatch):
    """A lock that is already taken makes `flock` fail, as a file system without locks does."""
    with ExitStack() as stack:

        @contextmanager
        def locked(target):
            with partial_file(target) as temporary:
                fcntl.flock(stack.enter_context(temporary.open("rb")), fcntl.LOCK_EX)
                yield temporary

        monkeypatch.setattr("lifmpi.io.writers.atomic.partial_file", locked)
        fit.save(tmp_path / "fit.h5")
        write_table(tmp_path / "table.h5", {"x": np.arange(3.0), "v": np.arange(3.0)})
        assert lifmpi.load(tmp_path / "fit.h5").estimates == fit.estimates
        assert len(read_observations(tmp_path / "table.h5").coords) == 3
        assert len(read_observations(grid(tmp_path / "out.nc"), value=["mean"]).coords) == 12


@pytest.mark.parametrize("mode", ["r", "r+"])
def test_a_fit_that_is_held_open_is_read(mode, fit, tmp_path):
    fit.save(tmp_path / "fit.h5")
    with h5py.File(tmp_path / "fit.h5", mode):
        assert lifmpi.load(tmp_path / "fit.h5").estimates == fit.estimates
