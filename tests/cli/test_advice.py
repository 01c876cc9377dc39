"""Refusals name the real cause, warnings are true, and no failure after a fit takes the fit with it."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import shapely
from launch import json_here, run_here

import lifmpi


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    coords = np.random.default_rng(0).random((120, 2))
    a, b = lifmpi.simulate(coords, parameters={"range": 0.2, "nugget": 0.02}, replicates=2).T
    return pd.DataFrame({"x": coords[:, 0], "y": coords[:, 1], "a": np.exp(a / 3), "b": np.exp((a + b) / 4)})


def run_on(table, line):
    table.to_csv("data.csv", index=False)
    command, *flags = line.split()
    return run_here(command, "data.csv", *flags)


@pytest.mark.parametrize(
    "name",
    [
        "diagnostics.model_checks.outliers",
        "diagnostics.model_checks.directions",
        "diagnostics.data_checks.far_sites",
        "inference.final_steps.sandwich",
        "inference.pilot.Pilot.gain_over_noise",
        "estimators.lif.lif_fit.lif_covariance",
        "estimators.lif.lif_fit.misfit_warnings",
        "estimators.fitting.finalise_coefficients",
        "estimators.results.Uncertainty",
        "validation.validate.validate",
    ],
)
def test_a_failing_diagnostic_costs_neither_the_estimate_nor_the_map(table, name, monkeypatch):
    def fail(*_):
        raise np.linalg.LinAlgError("Eigenvalues did not converge")

    line = "map --value a --family exponential --grid 3x3 --out map.csv --json"
    expected = json.loads(run_on(table, line).stdout)
    monkeypatch.setattr(f"lifmpi.{name}", fail)
    found = json.loads(run_on(table, line).stdout)
    assert found["fit"]["estimates"] == expected["fit"]["estimates"] and found["n"] == 9
    assert any("failed and is left out" in warning for warning in found["warnings"])


@pytest.mark.parametrize("code", [-1, -9])
def test_a_small_code_for_no_data_is_named_and_no_value_is_called_a_slip(table, code):
    table.loc[::3, "a"] = code
    warnings = run_on(table, "fit --variables a,b --family exponential").stderr
    assert f"--missing {code}" in warnings and "slip" not in warnings
    assert "--missing" not in run_on(table.assign(a=np.resize([-1, 0, 1, 2], 120)), "fit --value a").stderr


def test_values_at_the_targets_that_cokriging_could_use(table):
    fit = lifmpi.estimate(table[:100], variables=["a", "b"], family="exponential")
    table[100:].drop(columns="a").to_csv("targets.csv", index=False)
    for targets in ("targets.csv", table[100:].drop(columns="a")):
        assert any("values of 'b'" in one and "add those rows" in one for one in fit.predict(targets).warnings)
    assert not fit.predict(table[["x", "y"]]).warnings


def test_filling_one_variable_does_not_flatter_its_scores(table):
    table = table.assign(truth=table["a"], a=table["a"].mask(table.index < 10), b=table["b"].mask(table.index > 60))
    record = json.loads(run_on(table, "map --variables a,b --family exponential --fill --score a=truth --json").stdout)
    assert record["n"] == 10 and not any("flatter" in warning for warning in record["warnings"])


def test_one_target_is_validated_on_enough_values(table):
    table[:1].assign(x=0.5).to_csv("one.csv", index=False)
    record = json.loads(run_on(table, "map --value a --at one.csv --out map.csv --json").stdout)
    assert record["validation"]["n"] >= 60 and not any("--family auto" in one for one in record["warnings"])


def test_a_far_polygon_is_named_once(table):
    boxes = [shapely.box(0, 0, 1, 1), shapely.box(50, 0, 51, 1)]
    (warning,) = lifmpi.estimate(table, value="a").predict(over=boxes).warnings
    assert "1 of 2 targets (polygon 2)" in warning


def test_labels_among_numbers_point_to_classes(table):
    table["depth"] = ["4", "5", "6", "1-3"] * 30
    assert "--classes" in run_on(table, "fit --value a --covariates depth").stderr
    with pytest.raises(lifmpi.InputError, match=r"classes=\['depth'\]"):
        lifmpi.estimate(table, value="a", covariates="depth")


def test_the_fewest_collinear_covariates_are_named(table):
    generator = np.random.default_rng(1)
    covariates = generator.normal(size=(120, 20))
    covariates = np.hstack([covariates, covariates @ generator.normal(size=(20, 3))])
    with pytest.raises(lifmpi.InputError, match="collinear") as refusal:
        lifmpi.estimate(table[["x", "y"]], table["a"], covariates=covariates)
    named = [int(number) - 1 for number in re.findall(r"covariate_(\d+)", str(refusal.value))]
    assert len(named) == 3 and np.linalg.matrix_rank(np.delete(covariates, named, axis=1)) == 20


def test_a_very_wide_table_is_read(table):
    names, filling = ",".join(f"column{at}" for at in range(100_000)), ",0" * 100_000
    Path("wide.csv").write_text(
        f"x,y,a,{names}\n" + "".join(f"{x},{y},{a}{filling}\n" for x, y, a, _ in table[:12].values)
    )
    assert json_here("fit", "wide.csv", "--coords", "x,y", "--value", "a", "--family", "exponential")["n"] == 12


@pytest.mark.parametrize("family", ["spherical", "wendland", "gaussian", "spherical+exponential"])
def test_a_handful_of_rows_raises_no_warning_of_a_library(table, family):
    for start in range(0, 120, 10):
        fit = lifmpi.estimate(table[start : start + 10], value="a", family=family)
        assert not any("failed" in warning for warning in fit.warnings)
