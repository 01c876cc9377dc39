"""What each option of a map costs: `fit` and `predict` as whole processes, beside a plain map of the same cells.

python scripts/benchmarks/options.py [--sites 1e5] [--repeats 3]
"""

import argparse
import os
import tempfile

import geopandas
import numpy as np
import pandas as pd
import rasterio
import shapely
from commands import head, lifmpi, row

import lifmpi as library

SIDE, GRID = 1000, "--cell-size 1 --extent 0,0,1000,1000"
CASES = {
    "plain": ("", GRID),
    **{f"`--transform {name}`": (f"--transform {name}", GRID) for name in ("log", "sqrt", "boxcox", "normal-score")},
    "`--transform logit`": ("--transform logit --limits 0:1000", GRID),
    "two quantiles and a limit": ("", f"{GRID} --quantiles 0.05,0.95 --exceeds 2"),
    "`--censored half`": ("--value lab --censored half", GRID),
    "a raster covariate": ("--covariates elev=dem.tif", GRID),
    "five classes from a raster": ("--covariates soil=soil.tif --classes soil", GRID),
    "`--mask` and `--max-distance`": ("", f"{GRID} --mask districts.gpkg --max-distance 50"),
    "`--over cells`, 40,000 of them": ("", "--cell-size 5 --over cells"),
    "`--over` 100 polygons": ("", "--over districts.gpkg"),
}


def write_inputs(count):
    sites = SIDE * np.random.default_rng(0).random((count, 2))
    zinc = np.exp(library.simulate(sites, family="exponential", parameters={"range": 50, "nugget": 0.05}))
    table = pd.DataFrame({"x": sites[:, 0], "y": sites[:, 1], "value": zinc})
    table.assign(lab=np.where(zinc < 0.2, "<0.2", zinc.astype(str))).to_csv("data.csv", index=False)
    placing = {"crs": "EPSG:32632", "transform": rasterio.Affine(1, 0, 0, 0, -1, SIDE), "dtype": "float32"}
    down, across = np.indices((SIDE, SIDE))
    for name, cells in (("dem.tif", np.sin(down / 30) * across), ("soil.tif", (down // 70 + across // 90) % 5)):
        with rasterio.open(name, "w", "GTiff", SIDE, SIDE, 1, **placing) as file:
            file.write(cells, 1)
    cells = shapely.get_parts(shapely.voronoi_polygons(shapely.MultiPoint(sites[:100])))
    shapes = shapely.intersection(cells, shapely.box(0, 0, SIDE, SIDE))
    geopandas.GeoSeries(shapes, crs=placing["crs"]).to_file("districts.gpkg")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--sites", type=float, default=1e5)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--threads", type=int, default=2)
    options, plain = parser.parse_args(), None
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        write_inputs(int(options.sites))
        head("Option", "fit (s)", "predict (s)", "Both, over plain", "predict, over plain")
        for name, (model, targets) in CASES.items():
            out = "map.csv" if "polygons" in name else "map.tif"
            lines = f"fit data.csv --family exponential {model} --out fit.h5", f"predict fit.h5 {targets} --out {out}"
            seconds = [lifmpi(options, line, options.repeats).seconds for line in lines]
            plain = plain or seconds
            row(name, *(f"{one:.2f}" for one in (*seconds, sum(seconds) / sum(plain), seconds[1] / plain[1])))


if __name__ == "__main__":
    main()
