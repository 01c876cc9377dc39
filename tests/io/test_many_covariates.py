"""Covariates by pattern, and the classes that come with wide tables, from files and from frames."""

import numpy as np
import pandas as pd
import pytest

import lifmpi

GENERATOR = np.random.default_rng(0)
NAMES = ["x", "y", "cl_ph", "cl_rain", "cl_temp [K]", "tr_slope", "tr_?", "tr_z"]
TABLE = pd.DataFrame(GENERATOR.random((60, len(NAMES))), columns=NAMES)
FIXED = {"family": "exponential", "fix": {"variance": 1, "range": 0.2, "nugget": 0.1}, "value": "cl_ph"}


@pytest.fixture(params=["file", "frame"])
def regressors(request, tmp_path):
    def of(table, **options):
        table.to_csv(tmp_path / "soil.csv", index=False)
        data = tmp_path / "soil.csv" if request.param == "file" else table
        return list(lifmpi.estimate(data, **FIXED, **options).coefficients)[1:]

    return of


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        (["tr_s*", "CL_*"], ["tr_slope", "cl_rain", "cl_temp [K]"]),
        ("*", NAMES[3:]),
        (["tr_?"], ["tr_?"]),
        (["*[K]", "cl_*", "cl_rain"], ["cl_temp [K]", "cl_rain"]),
    ],
)
def test_patterns_spare_the_value_and_the_coordinates(regressors, given, expected):
    assert regressors(TABLE, covariates=given) == expected


@pytest.mark.parametrize(("pattern", "words"), [("ge_*", "'ge_\\*'. The columns"), ("*ph", "apart from the value")])
def test_a_pattern_must_fit_a_column(regressors, pattern, words):
    with pytest.raises(lifmpi.InputError, match=f"no column fits .*{words}"):
        regressors(TABLE, covariates=pattern)


def test_classes_take_patterns_too(regressors):
    table = TABLE.assign(ge_unit=np.arange(60) % 3)
    assert regressors(table, covariates="ge_*", classes="*unit") == ["ge_unit=1", "ge_unit=2"]


def test_labels_may_mostly_be_numbers(regressors):
    depths = np.array(["4", "8", "4", "8", "1-3", "5-6"]).repeat(10)
    assert regressors(TABLE.assign(depth=depths), covariates="depth") == ["depth=8", "depth=1-3", "depth=5-6"]
    with pytest.raises(lifmpi.InputError, match="'1-3'"):
        regressors(TABLE.assign(depth=[*depths[:40], *depths[:18], "1-3", "5-6"]), covariates="depth")


def test_a_class_of_one_level_is_left_out_from_among_others(regressors):
    assert regressors(TABLE.assign(tr_soil="clay"), covariates="tr_s*") == ["tr_slope"]
