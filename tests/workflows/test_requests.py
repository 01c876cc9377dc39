"""Requests refuse what contradicts itself, and know all that they read."""

import pytest
from launch import run_python

from lifmpi.system.errors import InputError
from lifmpi.workflows.paths import paths_of
from lifmpi.workflows.requests import DataFiles, EstimateRequest, TargetFile, TargetRequest

AT, DATA = TargetFile("sites.csv"), DataFiles(["data.csv"])


@pytest.mark.parametrize(
    ("fields", "flags"),
    [
        ({}, []),
        ({"extent": (0, 0, 1, 1)}, ["--extent"]),
        ({"grid": "3x3", "extent": (0, 0, 1, 1), "over": "cells"}, ["--grid"]),
        ({"cell_size": 2, "extent": (0, 0, 1, 1)}, ["--cell-size"]),
        ({"at": AT, "cell_size": 2, "over": "cells"}, ["--at"]),
        ({"over": "areas.gpkg", "at_crs": 4326}, ["--over POLYGONS"]),
    ],
)
def test_some_flags_only_qualify_another(fields, flags):
    assert TargetRequest(**fields)._flags() == flags


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"at": AT, "cell_size": 2}, "not as --at and --cell-size"),
        ({"grid": "3x3", "over": "areas.gpkg"}, "not as --grid and --over POLYGONS"),
        ({"grid": "3x3", "at_crs": 4326}, "--at-crs needs"),
        ({"fill": DATA, "times": "1,2"}, "--fill takes the times"),
        ({"at": AT, "score": ["z"], "times": "1,2"}, "--score takes the times"),
        ({"fill": DATA, "over": "cells"}, "takes no --over"),
    ],
)
def test_contradictory_targets_are_refused(fields, message):
    with pytest.raises(InputError, match=message):
        TargetRequest(**fields)


def test_the_inputs_are_all_the_files_that_are_read():
    data = DataFiles(["a.csv", "b.csv"], covariates=["depth", "cover=cover.tif"], rasters={"height": "dem.tif"})
    assert paths_of(*EstimateRequest(data, None, AT).inputs) == ["a.csv", "b.csv", "cover.tif", "dem.tif", "sites.csv"]
    targets = TargetRequest(at=AT, mask="land.gpkg", rasters={"height": "dem.tif"})
    assert paths_of(*targets.inputs) == ["sites.csv", "land.gpkg", "dem.tif"]


@pytest.mark.parametrize(
    "line",
    [
        "predict fit.h5 --at a.csv --grid 3x3",
        "map a.csv --fill --grid 3x3 --out b.csv",
        "fit a.csv --fix nugget",
        "validate fit.h5 --folds random --groups line",
        "report fit.h5 --out a.html --seed -1",
    ],
)
def test_a_command_refuses_bad_usage_before_it_loads_the_library(line):
    code = f"import sys, lifmpi.cli.main as m; print(m.main({line.split()}), 'numpy' in sys.modules)"
    assert run_python("-c", code).stdout == "2 False\n"
