"""Vector and lidar files, written by geopandas and laspy."""

import gzip
import json
import sys
import zipfile

import geopandas
import laspy
import numpy as np
import pandas
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose, assert_array_equal

from lifmpi.data.columns.points import from_wkb
from lifmpi.io.reading import read_observations
from lifmpi.io.sites import read_sites

FORMATS = ["a.shp", "a.gpkg", "a.geojson", "a.fgb", "a.parquet"]
X, Y, ZINC = np.array([[10.5, 11.25, 12], [50.5, 51, 49.75], [7.5, 8, 9]])


def points(crs=32633, z=None, **columns):
    return geopandas.GeoDataFrame(columns, geometry=geopandas.points_from_xy(X, Y, z), crs=crs)


@pytest.fixture
def written(tmp_path):
    def written(frame, name, **options):
        options |= {"spatial_index": False} if name.endswith(".fgb") else {}  # which would sort the rows
        (frame.to_parquet if name.endswith(".parquet") else frame.to_file)(tmp_path / name, **options)
        return tmp_path / name

    return written


def code(read):
    return pyproj.CRS.from_wkt(read.crs).to_epsg()


@pytest.mark.parametrize("name", FORMATS)
@pytest.mark.parametrize("crs", [32633, 4326])
def test_points_come_with_their_system(name, crs, written):
    read = read_observations(written(points(crs, id=[1, 2, 3], site=list("abc"), zinc=ZINC), name))
    assert_array_equal(np.hstack([read.coords, read.values]).T, [X, Y, ZINC])
    assert (code(read), read.lonlat, read.value_names, read.warnings) == (crs, crs == 4326, ("zinc",), ())


@pytest.mark.parametrize("name", ["a.shp", "a.parquet"])
def test_a_height_is_the_value_only_if_nothing_else_is(name, written, table_of):
    assert_array_equal(table_of(written(points(z=-ZINC), name)).T, [X, Y, -ZINC])
    path = written(points(z=-ZINC, zinc=ZINC), name)
    assert_array_equal(table_of(path).T, [X, Y, ZINC])
    assert_array_equal(table_of(path, coords=["x", "y", "z"]).T, [X, Y, -ZINC, ZINC])


def test_numbers_stored_as_text_are_the_value_if_nothing_else_is(written, table_of):
    assert_array_equal(table_of(written(points(id=[1, 2, 3], zinc=ZINC.astype(str)), "a.shp")).T, [X, Y, ZINC])
    assert_array_equal(table_of(written(points(code=["01", "02", "03"], zinc=ZINC), "a.shp")).T, [X, Y, ZINC])


def test_the_geometry_outranks_stale_columns(written, table_of):
    path = written(points(x=X + 100, y=Y, zinc=ZINC), "a.gpkg")
    assert_array_equal(table_of(path).T, [X, Y, ZINC])
    stale = read_observations(path, coords=["x", "y"])
    assert (stale.coords[:, 0].tolist(), stale.crs) == ((X + 100).tolist(), "")


def test_geoparquet_with_its_coordinates_as_columns_too(written):
    read = read_observations(written(points(easting=X, northing=Y, zinc=ZINC), "a.parquet"))
    assert (read.coord_names, code(read)) == (("easting", "northing"), 32633)


def test_geoparquet_in_the_arrow_encoding(written, table_of):
    assert_array_equal(table_of(written(points(v=ZINC), "a.parquet", geometry_encoding="geoarrow")).T, [X, Y, ZINC])


def test_gaps_and_dates_in_a_vector_file(written):
    times = pandas.to_datetime(["1970-01-02T06:00+06:00", None, "1970-01-04T06:00+06:00"])
    frame = points(count=pandas.array([1, 2, None]), when=times)
    frame.loc[0, "geometry"] = None
    sites = read_sites(written(frame, "a.gpkg"), columns=["count", "when"])
    assert_array_equal(
        [sites.coords[:, 0], *sites.columns.values()], [[np.nan, *X[1:]], [1, 2, np.nan], [1, np.nan, 3]]
    )


def test_packed_vector_files(written, tmp_path, table_of, save):
    written(points(zinc=ZINC), "a.shp")
    with zipfile.ZipFile(tmp_path / "download", "w") as archive:
        for part in tmp_path.glob("a.*"):
            archive.write(part, f"survey/{part.name}")
    packed = save(gzip.compress(written(points(zinc=ZINC), "b.geojson").read_bytes()), "b.gz")
    for path in (tmp_path / "download", packed):
        assert_array_equal(table_of(path).T, [X, Y, ZINC])


def test_a_path_that_gdal_would_misread(written, tmp_path, table_of):
    assert_array_equal(table_of(written(points(zinc=ZINC), "a.gpkg").rename(tmp_path / "new!;.gpkg")).T, [X, Y, ZINC])


def test_geojson_that_is_not_in_degrees(save):
    features = [
        {"type": "Feature", "properties": {"v": v}, "geometry": {"type": "Point", "coordinates": [5e5 + v, 4e6]}}
        for v in (1, 2)
    ]
    read = read_observations(save(json.dumps({"name": "n" * 600, "type": "FeatureCollection", "features": features})))
    assert (read.coords[:, 0].tolist(), read.lonlat, read.crs) == ([500_001, 500_002], False, "")


def test_refused_vector_files(written, refusal, table_of):
    areas = points(zinc=ZINC).set_geometry(shapely.buffer(shapely.points(X, Y), 1), crs=32633)
    assert "feature 1 is a polygon, not a point" in refusal(written(areas, "a.gpkg", layer="areas"))
    assert_array_equal(table_of(written(points(zinc=ZINC), "a.gpkg", layer="soil")).T, [X, Y, ZINC])
    assert "several layers, 'soil', 'wells'" in refusal(written(points(zinc=ZINC), "a.gpkg", layer="wells"))
    path = written(points(zinc=ZINC), "a.shp")
    assert "give the .shp" in refusal(path.with_suffix(".dbf"))
    path.with_suffix(".shx").unlink()
    assert "its .shx" in refusal(path)


@pytest.mark.parametrize("options", [{}, {"byte_order": 0}, {"flavor": "iso"}, {"include_srid": True}])
def test_every_dialect_of_wkb(options):
    texts = ["POINT (1 2)", "POINT Z (1 2 3)", "MULTIPOINT ((1 2))", "POINT EMPTY", "MULTIPOINT EMPTY", None]
    cells = shapely.to_wkb(shapely.set_srid(shapely.from_wkt(texts), 4326), **options)
    assert_array_equal(from_wkb(list(cells), str), [[1, 2, np.nan], [1, 2, 3], [1, 2, np.nan], *[[np.nan] * 3] * 3])


@pytest.mark.parametrize("cell", ["POINT ({} {})", '"Point({} {})"', "POINT Z ({} {} 4)", "MULTIPOINT (({} {}))"])
@pytest.mark.parametrize("separator", [",", ";", "\t"])
def test_a_wkt_column(cell, separator, save, table_of):
    rows = [f"{cell.format(x, y)}{separator}{v}" for x, y, v in zip(X, Y, ZINC, strict=True)]
    path = save("\n".join([f"WKT{separator}zinc", *rows]))
    for options in ({}, {"coords": ["WKT"]}):
        assert_array_equal(table_of(path, **options).T, [X, Y, ZINC])


def test_wkt_alone_with_an_srid_and_in_other_formats(save, tmp_path, table_of, refusal):
    sites = read_sites(save("geom\nSRID=4326;POINT(1 2)\nPOINT EMPTY\nSRID=4326;POINT(3 4)\n"))
    assert_array_equal(sites.coords, [[1, 2], [np.nan, np.nan], [3, 4]])
    assert sites.reference.degrees
    frame = pandas.DataFrame({"zinc": ZINC, "place": points().geometry.to_wkt()})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    for name in ("a.parquet", "a.xlsx"):
        assert_array_equal(table_of(tmp_path / name).T, [X, Y, ZINC])
    assert "line 4" in refusal(save('WKT,v\nPOINT (1 2),1\nPOINT (2 2),2\n"LINESTRING (0 0, 1 1)",3\n'))


def test_named_columns_outrank_wkt(save, table_of):
    assert table_of(save("WKT,x,y,v\nPOINT (8 9),1,2,3\nPOINT (9 9),2,2,4\n")).tolist() == [[1, 2, 3], [2, 2, 4]]


def cloud(path):
    header = laspy.LasHeader(point_format=6)
    header.scales, header.offsets = [0.01] * 3, [10, 50, 0]
    header.add_crs(pyproj.CRS("EPSG:32633+5703"))
    las = laspy.LasData(header)
    las.x, las.y, las.z = (np.append(column, 0) for column in (X, Y, ZINC))
    las.intensity, las.withheld = [4, 5, 6, 7], [0, 0, 0, 1]
    las.write(path)
    return path


@pytest.mark.parametrize("name", ["a.las", "a.laz"])
def test_lidar(name, tmp_path, table_of, refusal):
    path = cloud(tmp_path / name)
    read = read_observations(path)
    assert_allclose(np.hstack([read.coords, read.values]).T, [X, Y, ZINC], rtol=1e-14)
    assert (code(read), read.dropped) == (32633, 1)
    assert_allclose(table_of(path, value=["intensity"]).T, [X, Y, [4, 5, 6]], rtol=1e-14)
    path.write_bytes(path.read_bytes()[:-30])
    assert "truncated" in refusal(path)


def test_absent_readers_name_their_extra(written, tmp_path, refusal, monkeypatch):
    paths = written(points(zinc=ZINC), "a.gpkg"), written(points(zinc=ZINC), "a.parquet"), cloud(tmp_path / "a.las")
    for path, module, extra in zip(paths, ("pyogrio", "pyproj", "laspy"), ("vector", "crs", "lidar"), strict=True):
        with monkeypatch.context() as patch:
            patch.setitem(sys.modules, module, None)
            assert f"install the '{extra}' extra" in refusal(path)
