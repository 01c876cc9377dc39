"""The files and the command lines of a case."""

import json

import numpy as np
import pandas as pd
import xarray as xr

from combinations.options import GEOMETRIES

CELLS, TIMES = 3, (1.0, 2.5)  # of the targets: a side, and when
POLYGONS = [(0.1, 0.1, 0.4, 0.5), (0.5, 0.3, 0.7, 0.9)]  # boxes in the unit square
MASK = (-0.1, -0.1, 0.75, 1.1)


def coord_names(case):
    dim, lonlat = GEOMETRIES[case["geometry"]]
    return [*(["lon", "lat", "depth"] if lonlat else ["x", "y", "depth"])[:dim], *["t"] * bool(case["time"])]


def value_names(case):
    return ["a"] if case["values"] == "one" else ["a", "b"]


def frame_of(case):
    """Return the origin and the sides of the area. On the sphere it straddles the date line."""
    dim, lonlat = GEOMETRIES[case["geometry"]]
    return np.array([[174.0, 40, 0], [12, 9, 50]] if lonlat else [[1000.0, 5000, 0], [120, 90, 60]])[:, :dim]


def surface(east, north):
    """The raster's value in the cell of each place of the unit square. It has 12 cells a side in it."""
    return np.sin(3 * (np.floor(east * 12) + 0.5) / 12 + 7 * ((np.floor(north * 12) + 0.5) / 12) ** 2)


def table_at(case, unit, times, generator):
    origin, sides = frame_of(case)
    table = pd.DataFrame(origin + sides * unit, columns=coord_names(case)[: len(origin)])
    table = table.assign(t=times) if case["time"] else table
    if case["covariate"] == "number":
        table["cover"] = generator.normal(size=len(unit))
    if case["covariate"] == "class":
        table["cover"] = np.array(["1.1", "1.10", "peat"])[generator.permutation(len(unit)) % 3]
    return table


def write_inputs(case, number, folder):
    generator, dim = np.random.default_rng(number), GEOMETRIES[case["geometry"]][0]
    places = 16 if case["time"] else 64
    unit = generator.random((places, dim))
    if case["geometry"] == "lattice":
        unit = (np.indices([round(places**0.5)] * 2).reshape(2, -1).T + 0.45) / places**0.5
    unit = np.vstack([unit, unit[:4]]) if case["sites"] == "repeated" else unit
    times = np.tile([0.0, 1, 2, 4], len(unit)) if case["time"] else 0.0
    data = table_at(case, unit := unit.repeat(4 if case["time"] else 1, axis=0), times, generator)
    points = np.column_stack([unit, np.broadcast_to(times, len(unit)) / 10])
    distances = np.linalg.norm(points[:, None] - points, axis=2)
    fields = np.linalg.cholesky(np.exp(-distances / 0.3) + 0.1 * np.eye(len(unit))) @ generator.normal(
        size=(len(unit), 2)
    )
    fields[:, 1] += 0.7 * fields[:, 0] * case["values"].startswith("variables")
    values = np.exp(0.5 + 0.35 * fields)
    if case["values"] not in ("one", "replicates"):
        values[generator.choice(len(unit), 8, replace=False), [0, 1] * 4] = np.nan
    if case["targets"] == "--fill":
        values[4:10] = np.nan
    data = data.assign(a=values[:, 0], b=values[:, 1], error=generator.uniform(0.02, 0.2, len(unit)))
    data.assign(group=[f"g{one}" for one in (unit[:, 0] * 4).astype(int)]).to_csv(folder / "data.csv", index=False)

    cells = (np.indices([CELLS] * dim).reshape(dim, -1).T + 0.51) / CELLS
    cells = cells.repeat(len(TIMES), axis=0) if case["time"] else cells
    table_at(case, cells, np.resize(TIMES, len(cells)), generator).to_csv(folder / "targets.csv", index=False)
    if dim > 1:
        write_surroundings(case, folder)


def write_surroundings(case, folder):
    (origin, sides), centres, names = frame_of(case)[:, :2], (np.arange(-3, 15) + 0.5) / 12, coord_names(case)[:2]
    axes = {name: start + side * centres for name, start, side in zip(names, origin, sides, strict=True)}
    xr.DataArray(surface(centres[:, None], centres), axes, name="cover").to_netcdf(folder / "cover.nc", engine="scipy")
    for name, boxes in (("polygons", POLYGONS), ("mask", [MASK])):
        rings = [origin + sides * np.array([[w, s], [e, s], [e, n], [w, n], [w, s]]) for w, s, e, n in boxes]
        shapes = [{"type": "Polygon", "coordinates": [ring.tolist()]} for ring in rings]
        features = [{"type": "Feature", "properties": {"code": at}, "geometry": one} for at, one in enumerate(shapes)]
        (folder / f"{name}.geojson").write_text(json.dumps({"type": "FeatureCollection", "features": features}))


def command_lines(case, out):
    """Return the commands, which run in the folder of the inputs and write into `out`."""
    (dim, lonlat), names, is_several = GEOMETRIES[case["geometry"]], coord_names(case), "variables" in case["values"]
    model = [f"--{name} {case[name]}" for name in ("family", "anisotropy", "mean", "transform", "regression")]
    model += [f"--coords {','.join(names[:dim])}", case["method"], "--lonlat" * lonlat]
    model += [f"--{'variables' if is_several else 'value'} {','.join(value_names(case))}"]
    model += ["--cross matern" * ("cross" in case["values"]), "--limits 0:20" * (case["transform"] == "logit")]
    model += [
        f"--time t --space-time {case['time']}" * bool(case["time"]),
        "--noise-sd error" * ("noise" in case["sites"]),
    ]
    model += [
        {"": "", "number": "--covariates cover", "class": "--classes cover"}.get(
            case["covariate"], "--covariates cover=cover.nc"
        )
    ]
    targets = {
        "--at": "--at targets.csv",
        "--grid": f"--grid {'x'.join([str(CELLS)] * dim)}" + f" --times {TIMES[0]},{TIMES[1]}" * bool(case["time"]),
        "--over cells": "--at targets.csv --over cells",
        "--over polygons": "--over polygons.geojson" + f" --times {TIMES[0]}" * bool(case["time"]),
        "--fill": "--fill",
    }[case["targets"]]
    limit = {"": "", "--mask": "--mask mask.geojson", "--max-distance": f"--max-distance {400 if lonlat else 40}"}
    wanted = f"{targets} {limit[case['limit']]} {case['question']} --out {out}/map{case['out']}"
    fitting = f"data.csv {' '.join(model)}"
    lines = [f"fit {fitting} --out {out}/fit.h5", f"predict {out}/fit.h5 {wanted}"]
    lines = [f"map {fitting} {wanted} --no-calibrate --save-fit {out}/fit.h5"] if case["command"] == "map" else lines
    lines += [f"validate {out}/fit.h5 {case['validate']} --out {out}/held.csv"] * bool(case["validate"])
    return [[*line.split(), "--json", "--quiet", "--threads", "1"] for line in lines]
