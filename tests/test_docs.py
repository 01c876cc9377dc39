"""The examples in the README and the docs run, on generated data. Building the site checks their links."""

import os
import runpy
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from launch import environment

import lifmpi

ROOT = Path(__file__).parents[1]
PICTURES = runpy.run_path(str(ROOT / "scripts" / "pictures.py"))
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
RESULTS = {ROOT / "docs" / page: picture for page, picture in PICTURES["PICTURES"].items()}


def write_generated_data():
    """These files have the columns and the units of the real ones."""
    unit = np.random.default_rng(0).random((150, 2))
    x, y, field = *unit.T, lifmpi.simulate(unit, parameters={"variance": 0.3, "range": 0.2, "nugget": 0.02})
    other, days = 0.8 * field + 0.2 * lifmpi.simulate(unit, seed=1), pd.date_range("2005-02-01", periods=10)
    stations = unit[:20].repeat(10, axis=0)
    readings = lifmpi.simulate(stations, time=np.tile(days, 20), parameters={"range": 0.3, "nugget": 0.1})
    tables = {
        "rain": {"X": 1e5 * x, "Y": 1e5 * y, "rainfall": 200 * np.exp(field)},
        "soil": {"x": 180_000 + 1000 * x, "y": 330_000 + 1000 * y, "zinc": 400 * np.exp(field)},
        "metals": {"x": x, "y": y, "Cd": np.where(x < 0.7, np.exp(field), np.nan), "Zn": 70 * np.exp(other)},
        "stations": {"x": 2e5 * stations[:, 0], "y": 2e5 * stations[:, 1], "date": np.tile(days, 20)},
        "canopy": {"x": x, "y": y, "height": 15 + field},
    }
    tables["stations"]["PM10"] = (5 + readings) ** 2
    generator, depth = np.random.default_rng(1), 150 * np.exp(x * y - 0.3)
    infected, catches = generator.binomial(80, 1 / (1 + np.exp(1.5 - field))), generator.poisson(np.exp(field))
    tables["villages"] = {"LONGITUDE": 10 + x, "LATITUDE": 4 + y, "NO_EXAM": 80, "NO_INF": infected}
    tables["trawls"] = {"X": x, "Y": y, "depth": depth, "year": np.resize([2003, 2005], 150)}
    tables["trawls"]["density"] = generator.gamma(catches, 30)
    tables["cells"] = {"X": y[:40], "Y": x[:40], "depth": depth[:40]}
    survey = {"x": x, "y": y, "ph.0.10": 6 + field, "cl_rain": other, "tr_slope": x * y, "sl_depth": other - x * y}
    survey |= {"ge_rock": np.where(y < 0.4, "marl", "till"), "timeset": np.resize(["early", "late"], 150)}
    tables["profiles"], tables["plots"] = pd.DataFrame(survey)[:60], pd.DataFrame(survey)[60:80]
    for name, columns in tables.items():
        pd.DataFrame(columns).to_csv(f"{name}.csv", index=False)
    cells = lifmpi.simulate(np.indices((20, 20)).reshape(2, -1).T, parameters={"nugget": 0.05}).reshape(20, 20)
    cells[5:9, 8:14] = np.nan
    PICTURES["write_scene"](xr.DataArray(cells, {"y": np.arange(20.0), "x": np.arange(20.0)}))


@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```sh" in page.read_text() or "```python" in page.read_text()],
    ids=lambda page: page.name,
)
def test_examples(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_generated_data()
    PICTURES["run_examples"](page, environment(PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"))
    assert Path(RESULTS.get(page, "fit.h5")).exists()


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)})" not in PAGES[0].read_text()] == []
