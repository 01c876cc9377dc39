"""Transformed maps and block kriging, beside R's gstat and against simulated truth.

python scripts/studies/questions.py gstat [RSCRIPT]    meuse.csv at the same parameters; needs R with gstat and sp
python scripts/studies/questions.py lognormal          bias, coverage and calibration on 200 fields
"""

import io
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import shapely

import lifmpi

DATA = Path(__file__).resolve().parents[3] / "shared" / "data"

# With Err in place of Nug, gstat predicts the noise-free value too. Each polygon is a fine grid of equal points.
GSTAT = """
suppressMessages({{library(sp); library(gstat)}})
place <- function(table) {{ table$ffreq <- factor(table$ffreq, 1:3); coordinates(table) <- ~x + y; table }}
soil <- place(read.csv("{data}/meuse.csv")); grid <- place(read.csv("{data}/meuse_grid.csv"))
model <- vgm({variance!r}, "Exp", {range!r}, Err = {nugget!r})
show <- function(what, found) write.table(
    data.frame(what, found$var1.pred, sqrt(found$var1.var)), sep = ",", row.names = FALSE, col.names = FALSE)
show("points", krige(log(zinc) ~ ffreq + dist, soil, grid, model, debug.level = 0))
show("cells", krige(log(zinc) ~ ffreq + dist, soil, grid, model, block = c(40, 40), debug.level = 0))
rings <- split(read.csv("rings.csv")[c("x", "y")], read.csv("rings.csv")$ring)
areas <- SpatialPolygons(lapply(names(rings), function(name) Polygons(list(Polygon(rings[[name]])), name)))
fine <- list(n = 4000, type = "regular", offset = c(0.5, 0.5))
plain <- gstat(NULL, "var1", log(zinc) ~ 1, soil, model = model)
show("polygons", predict(plain, areas, sps.args = fine, debug.level = 0))
"""


def gstat(rscript="Rscript"):
    soil, grid = (pd.read_csv(DATA / name) for name in ("meuse.csv", "meuse_grid.csv"))
    sites, given = (
        soil[["x", "y"]],
        {"family": "exponential", "covariates": soil[["ffreq", "dist"]], "classes": "ffreq"},
    )
    fit = lifmpi.estimate(sites, soil.zinc, transform="log", **given)
    logs = lifmpi.estimate(sites, np.log(soil.zinc), fix=fit.estimates, **given)
    plain = lifmpi.estimate(sites, np.log(soil.zinc), family="exponential", fix=fit.estimates)
    polygons = [shapely.MultiPoint(sites.to_numpy()[start : start + 30]).convex_hull for start in range(0, 150, 30)]
    with tempfile.TemporaryDirectory() as folder:
        points, rings = shapely.get_coordinates(polygons, return_index=True)
        pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "ring": rings}).to_csv(Path(folder, "rings.csv"))
        Path(folder, "run.R").write_text(GSTAT.format(data=DATA.as_posix(), **fit.estimates))
        printed = subprocess.run([rscript, "run.R"], cwd=folder, stdout=subprocess.PIPE, text=True, check=True).stdout
    theirs = dict(list(pd.read_csv(io.StringIO(printed), names=["what", "mean", "sd"]).groupby("what")))
    middle, sd = theirs["points"]["mean"], theirs["points"].sd
    zinc = np.exp(middle + sd**2 / 2)
    theirs["zinc"] = pd.DataFrame({"mean": zinc, "sd": zinc * np.sqrt(np.expm1(sd**2))})
    print("| Result | Neighbours | Means differ by at most, in sd | Our sd over gstat's |\n" + "|---" * 4 + "|")
    for neighbours in (len(soil), None):
        ours = {
            "zinc": fit.predict(grid, grid, neighbours=neighbours),
            "points": logs.predict(grid, grid, neighbours=neighbours),
            "cells": logs.predict(grid, grid, neighbours=neighbours, over="cells"),
            "polygons": plain.predict(over=polygons, neighbours=neighbours),
        }
        for what, guess in ours.items():
            gap, ratio = (np.abs(guess.mean - theirs[what]["mean"]) / theirs[what].sd).max(), guess.sd / theirs[what].sd
            print(f"| {what} | {neighbours or 'default'} | {gap:.1g} | {ratio.min():.4f} to {ratio.max():.4f} |")


def lognormal(fields=200):
    """Each field has 1,000 noisy sites and 1,000 targets, and all parameters are estimated."""
    rows, chances, events = [], [], []
    for seed in range(int(fields)):
        generator = np.random.default_rng(seed)
        sites = generator.random((2000, 2))
        field = lifmpi.simulate(sites, family="exponential", parameters={"range": 0.08}, seed=seed)
        values, truth = np.exp(field[:1000] + generator.normal(0, 0.1**0.5, 1000)), np.exp(field[1000:])
        fit = lifmpi.estimate(sites[:1000], values, family="exponential", transform="log")
        guess = fit.predict(sites[1000:], quantiles=[0.05, 0.95], exceeds=2)
        rows.append(
            [
                guess.mean.sum() / truth.sum(),
                guess.median.sum() / truth.sum(),
                *(truth < guess.quantiles.T).mean(axis=1),
            ]
        )
        chances.append(guess.exceeds)
        events.append(truth > 2)
    names = "Total of `mean` over the true total", "The same for `median`", "Share below `q0.05`", "Share below `q0.95`"
    print("| Figure | Average ± its error |\n|---|---|")
    for name, column in zip(names, np.array(rows).T, strict=True):
        print(f"| {name} | {column.mean():.3f} ± {column.std() / np.sqrt(len(column)):.3f} |")
    chances, events = np.concatenate(chances), np.concatenate(events)
    for low in np.arange(0, 1, 0.2):
        among = (chances >= low) & (chances < low + 0.2)
        print(
            f"| Share above 2 where `p_exceeds_2` averages {chances[among].mean():.3f} | {events[among].mean():.3f} |"
        )


if __name__ == "__main__":
    studies = {"gstat": gstat, "lognormal": lognormal}
    if sys.argv[1:2] not in ([name] for name in studies):
        sys.exit(__doc__)
    studies[sys.argv[1]](*sys.argv[2:])
