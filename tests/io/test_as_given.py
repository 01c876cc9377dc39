"""Labels, attributes, limits of detection and times come back as they were given."""

import csv
import json
from pathlib import Path

import geopandas
import laspy
import numpy as np
import pandas as pd
import pyarrow
import pyarrow.parquet
import pyogrio
import pyproj
import pytest
import shapely
from launch import json_here, run_here

import lifmpi
from lifmpi.data.columns.censoring import uncensored
from lifmpi.io.text import delimited as text

FIX = {"family": "exponential", "fix": {"variance": 1, "range": 0.3, "nugget": 0.1}}
FLAGS = ["--family", "exponential", "--fix", "variance=1,range=0.3,nugget=0.1"]


@pytest.fixture(autouse=True)
def in_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def table():
    return pd.DataFrame(np.random.default_rng(0).random((60, 3)), columns=["x", "y", "value"])


@pytest.mark.parametrize("labels", [["1.1", "1.10", "2.1"], ["007", "7", "70"], [2**53, 2**53 + 1, 2**53 + 2]])
@pytest.mark.parametrize("form", ["csv", "large csv", "parquet", "frame"])
def test_labels_that_are_alike_as_floats_stay_apart(table, labels, form, monkeypatch):
    table = table.assign(unit=labels * 20, value=table["value"] + [0, 50, 100] * 20)
    table.to_csv("data.csv", index=False)
    table.to_parquet("data.parquet")
    monkeypatch.setattr(text, "_BYTES_THAT_REPAY_ARROW", 0 if form == "large csv" else np.inf)
    data = {"frame": table, "parquet": "data.parquet"}.get(form, "data.csv")
    fit = lifmpi.estimate(data, value="value", classes=["unit"], **FIX)
    assert [*fit.coefficients] == ["intercept", *(f"unit={label}" for label in labels[1:])]
    for targets in (table, "data.csv"):
        assert fit.predict(targets).mean == pytest.approx(table["value"], abs=1)


def test_a_number_finds_the_one_level_that_it_can_be(table):
    fit = lifmpi.estimate(table.assign(unit=["01", "02"] * 30), value="value", classes=["unit"], **FIX)
    assert (fit.predict(table.assign(unit=2.0)).mean == fit.predict(table.assign(unit="02")).mean).all()


@pytest.mark.parametrize("labels", [pd.Categorical([1, 2, 3] * 20), ["sand", "peat", "clay"] * 20])
def test_the_regressor_takes_categories_as_classes(table, labels):
    X, y = table[["x", "y"]].assign(soil=labels), table["value"] + [0, 9, 1] * 20
    found = lifmpi.Kriging(**FIX).fit(X, y).predict(X[:9])
    assert found == pytest.approx(
        lifmpi.estimate(X.assign(z=y), value="z", covariates="soil", **FIX).predict(X[:9]).mean
    )
    assert found == pytest.approx(y[:9], abs=1)


PROPERTIES = [
    {"fid": 7, "geom": "é", "code": 2**53 + 1, "farms": 12, "urban": True, "crops": ["rye", "oats"], "share": 0.1}
    | {"seen": "2024-03-01T14:00:00+11:00"},
    dict.fromkeys(["geom", "code", "farms", "urban", "crops", "share", "seen"]) | {"fid": 7},
]


def test_attributes_come_out_as_they_went_in(table):
    shapes = [shapely.box(at / 2, 0, at / 2 + 0.5, 1).__geo_interface__ for at in range(2)]
    features = [
        {"type": "Feature", "properties": own, "geometry": one} for own, one in zip(PROPERTIES, shapes, strict=True)
    ]
    Path("areas.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))
    lifmpi.estimate(table, **FIX).save("fit.h5")
    for source, out in (("areas.geojson", "out.gpkg"), ("out.gpkg", "out.csv"), ("areas.geojson", "out.geojson")):
        json_here("predict", "fit.h5", "--over", source, "--out", out)
    written = [one["properties"] for one in json.loads(Path("out.geojson").read_text())["features"]]
    assert [{name: one[name] for name in PROPERTIES[0]} for one in written] == PROPERTIES
    _, first, second = csv.reader(Path("out.csv").read_text().splitlines())
    assert first[:8] == ["7", "é", "9007199254740993", "12", "true", '["rye", "oats"]', "0.1", PROPERTIES[0]["seen"]]
    assert second[:8] == ["7"] + [""] * 7


def test_typed_attributes_keep_their_types(table):
    times = pd.to_datetime(["2024-03-01 14:00", None]).tz_localize("+11:00")
    own = {"farms": pd.array([12, None]), "urban": pd.array([True, None]), "seen": times}
    areas = geopandas.GeoDataFrame(own, geometry=[shapely.box(0, 0, 0.5, 1), shapely.box(0.5, 0, 1, 1)], crs=28992)
    fit = lifmpi.estimate(table, **FIX)
    fit.predict(over=areas).save("out.gpkg")
    assert [*pyogrio.read_info("out.gpkg")["dtypes"][:3]] == ["int64", "bool", "datetime64[ms]"]
    fit.predict(over="out.gpkg").save("out.csv")
    assert Path("out.csv").read_text().splitlines()[1].count(",12,true,2024-03-01T14:00:00+11:00,") == 1


def test_points_are_written_as_a_geopackage(table):
    guess = lifmpi.estimate(table, crs="EPSG:28992", **FIX).predict(table[:5])
    guess.save("points.gpkg")
    points = geopandas.read_file("points.gpkg")
    assert points.crs == 28992 and [*points.geometry.x] == [*table["x"][:5]] and [*points["mean"]] == [*guess.mean]


@pytest.mark.parametrize(
    "cell",
    ["ND<0.5", "nd < 0.5", "ND (<0.5)", "ND(0.5)", "ND@0.5", "BDL <0.5", "<LOD (0.5)", "0.5U", "<0.5 U", "LT 0.5"],
)
def test_laboratories_ways_to_write_a_limit(cell):
    assert uncensored(cell, "half") == ("0.5", 0.5)


def test_a_fit_remembers_how_its_file_was_read(table):
    cells = ["ND<0.3" if one < 0.3 else "-7" if one > 0.9 else str(one) for one in table["value"]]
    table.assign(value=cells, site=[*"abc"] * 20).to_csv("data.csv", index=False)
    json_here("fit", "data.csv", "--value", "value", "--censored", "half", "--missing", "-7", *FLAGS, "--out", "fit.h5")
    scores, is_known = json_here("predict", "fit.h5", "--at", "data.csv", "--score", "value"), table["value"] <= 0.9
    errors = lifmpi.load("fit.h5").predict(table).mean - np.where(table["value"] < 0.3, 0.15, table["value"])
    assert scores["mae"] == pytest.approx(np.abs(errors[is_known]).mean())
    assert json_here("validate", "fit.h5", "--groups", "site")["n"] == is_known.sum()


@pytest.fixture
def readings(table):
    """Hourly, across the end of Sydney's summer time."""
    hours = pd.date_range("2024-04-06 08:00", periods=12, freq="3h", tz="Australia/Sydney")
    own = table[:6].merge(pd.DataFrame({"time": hours}), how="cross")
    return own.assign(
        value=own["value"] + np.sin(own["time"].dt.hour / 4) + np.random.default_rng(1).normal(0, 0.1, 72)
    )


@pytest.mark.parametrize("form", ["data.csv", "data.parquet", "frame"])
def test_times_without_a_zone_are_in_that_of_the_data(readings, form):
    readings.to_csv("data.csv", index=False)
    readings.to_parquet("data.parquet")
    lifmpi.estimate(readings if form == "frame" else form, time="time", **FIX).save("fit.h5")
    fit, zoned = lifmpi.load("fit.h5"), readings[:12].iloc[[2, 10]]
    naive, expected = zoned.assign(time=zoned["time"].dt.tz_localize(None)), fit.predict(zoned).mean
    for name, targets in (("naive", naive), ("zoned", zoned)):
        targets.to_csv(f"{name}.csv", index=False)
        done = run_here("predict", "fit.h5", "--at", f"{name}.csv", "--out", "map.csv")
        written, frame = pd.read_csv("map.csv"), fit.predict(targets).to_frame()
        assert [*written["time"]] == [one.isoformat() for one in targets["time"]] and [*frame["time"]] == [
            *targets["time"]
        ]
        assert written["mean"].to_numpy() == pytest.approx(expected) and frame["mean"].to_numpy() == pytest.approx(
            expected
        )
        assert ("taken to be in that of the data" in done.stderr) == (name == "naive")
    times = ",".join(one.isoformat() for one in naive["time"])
    assert fit.predict(naive[["x", "y"]][:1], times=times).mean[0] == pytest.approx(expected)


def test_a_fit_does_not_depend_on_the_origin_of_time(readings):
    days = np.tile(np.arange(12.0), 6)
    first, *others = (
        lifmpi.estimate(readings.assign(time=days + origin), time="time", family="exponential").estimates
        for origin in (0, 19_723, 45_292)
    )
    assert all(one == pytest.approx(first, rel=1e-6) for one in others)


@pytest.mark.parametrize("name", ["{:%d}.csv", "date={:%Y-%m-%d}/part-0.parquet"])
def test_a_file_for_each_day_is_read_as_one_file(table, name):
    table = table.assign(date=pd.date_range("2024-02-11", periods=4).repeat(15))
    for day, rows in table.groupby("date"):
        (path := Path("days", name.format(day))).parent.mkdir(parents=True, exist_ok=True)
        if path.suffix == ".csv":
            rows.to_csv(path, index=False, date_format="%d/%m/%Y")
        else:
            rows.drop(columns="date").to_parquet(path)
    ours, theirs = (lifmpi.estimate(data, time="date", **FIX)._fitted.observations for data in ("days", table))
    assert ours.coords == pytest.approx(theirs.coords, rel=1e-12)


def test_parquets_own_geometry(table):
    class Wkb(pyarrow.ExtensionType):
        def __arrow_ext_serialize__(self):
            return json.dumps({"crs": "EPSG:28992"}).encode()

        @classmethod
        def __arrow_ext_deserialize__(cls, storage, serialized):
            return cls(storage, "geoarrow.wkb")

    points = Wkb(pyarrow.binary(), "geoarrow.wkb").wrap_array(
        pyarrow.array(shapely.to_wkb(shapely.points(table[["x", "y"]])))
    )
    pyarrow.parquet.write_table(
        pyarrow.table({"geom": points, "value": table["value"]}), "data.parquet", store_schema=False
    )
    if "Geometry" not in str(pyarrow.parquet.ParquetFile("data.parquet").schema):
        pytest.skip("this pyarrow does not write Parquet's own Geometry")
    found = lifmpi.estimate("data.parquet", **FIX)._fitted.observations
    assert (found.coords == table[["x", "y"]].to_numpy()).all() and pyproj.CRS(found.crs) == 28992


@pytest.mark.parametrize("keys", [{1024: 1, 2048: 4269, 3072: 32767}, {1024: 1, 3072: 26910, 3076: 9002}])
def test_a_contradicted_system_and_noise_are_left_out_of_lidar(table, keys):
    from laspy.vlrs.known import GeoKeyDirectoryVlr, GeoKeyEntryStruct

    cloud, record = laspy.create(point_format=1, file_version="1.2"), GeoKeyDirectoryVlr()
    record.geo_keys = [GeoKeyEntryStruct(key, 0, 1, value) for key, value in keys.items()]
    record.geo_keys_header.number_of_keys = len(keys)
    cloud.header.vlrs.append(record)
    cloud.x, cloud.y, cloud.z = 50 * table.to_numpy().T
    cloud.classification = [2, 2, 2, 2, 7, 18] * 10
    cloud.write("cloud.las")
    fit = lifmpi.estimate("cloud.las", **FIX)
    assert (fit.n, fit.dropped, fit.lonlat, fit._fitted.observations.crs) == (40, 20, False, "")
    assert pyproj.CRS(lifmpi.estimate("cloud.las", crs="EPSG:2226", **FIX)._fitted.observations.crs) == 2226
