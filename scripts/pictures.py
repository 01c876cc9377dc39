"""Run the tutorial and the how-to pages on real data, and put their pictures into docs/images.

python scripts/pictures.py [../shared/data]
"""

import contextlib
import re
import shlex
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from lifmpi.cli.main import main
from lifmpi.io.writers.outputs import write_grid
from lifmpi.parallel.team import Team
from lifmpi.sites.sorting import sort_rows

ROOT = Path(__file__).resolve().parents[1]
PICTURES = {
    "tutorial.md": "rain.png",
    "how-to/gaps.md": "filled.png",
    "how-to/pollutant.md": "zinc.png",
    "how-to/prevalence.md": "prevalence.png",
    "how-to/survey.md": "index.png",
    "how-to/soil.md": "ph.png",
    "how-to/cokriging.md": "metals.png",
    "how-to/stations.md": "days.png",
}


def run_examples(page, environment=None):
    """Run every sh and python block in the current folder, but those that set up an environment."""
    for language, code in re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
        if language == "python":
            exec(code, {})
            continue
        for program, *words in (shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()):
            if program == "lifmpi" and main(words):
                raise RuntimeError(f"lifmpi {shlex.join(words)} failed")
            if program == "mpirun":
                subprocess.run([program, *words], env=environment, stdin=subprocess.DEVNULL, check=True)


def write_scene(image):
    write_grid(
        "scene.tif", image.x, image.y, {"temperature": image.values}, coord_names=("x", "y"), lonlat=False, crs=""
    )


def write_real_data(folder):
    shutil.copy(folder / "sic97.csv", "rain.csv")
    shutil.copy(folder / "meuse.csv", "soil.csv")
    shutil.copy(folder / "loaloa.csv", "villages.csv")
    shutil.copy(folder / "pcod.csv", "trawls.csv")
    shutil.copy(folder / "qcs_grid.csv", "cells.csv")
    berne = pd.read_csv(folder / "berne.csv.gz")
    berne.query("dataset == 'calibration'").to_csv("profiles.csv", index=False)
    berne.query("dataset == 'validation'").to_csv("plots.csv", index=False)
    jura = pd.read_csv(folder / "jura.csv").rename(columns={"Xloc": "x", "Yloc": "y"})
    jura.assign(Cd=jura.Cd.where(jura.validation == 0)).to_csv("metals.csv", index=False)
    pd.read_csv(folder / "de_pm10_2005.csv.gz").query("date < '2005-04'").to_csv("stations.csv", index=False)
    scene = pd.read_csv(folder / "heaton_satellite.csv.gz").pivot(index="Lat", columns="Lon", values="MaskTemp")
    write_scene(xr.DataArray(scene.to_numpy(), {"y": scene.index.to_numpy(), "x": scene.columns.to_numpy()}))


def draw_ranks(folder):
    from matplotlib.figure import Figure

    sites = sort_rows(
        Team(), pd.read_csv(folder / "bcef.csv.gz")[["x", "y"]].to_numpy("f8").copy("C"), np.eye(2), 0
    ).table
    axes = (figure := Figure(figsize=(6, 4.5), layout="constrained")).subplots()
    for rank, own in enumerate(np.array_split(sites, 8)):
        axes.plot(*own[::5].T, ".", markersize=1, label=f"rank {rank}")
    axes.set(aspect=1, xlabel="x (km)", ylabel="y (km)")
    figure.legend(loc="outside right upper", markerscale=12, frameon=False)
    figure.savefig(ROOT / "docs" / "images" / "ranks.png", dpi=100)


if __name__ == "__main__":
    data = Path(sys.argv[1]).resolve() if sys.argv[1:] else ROOT.parent / "shared" / "data"
    with tempfile.TemporaryDirectory() as temporary, contextlib.chdir(temporary):
        write_real_data(data)
        for name, picture in PICTURES.items():
            run_examples(ROOT / "docs" / name)
            shutil.copy(picture, ROOT / "docs" / "images")
    draw_ranks(data)
