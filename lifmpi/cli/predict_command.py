"""`lifmpi predict`"""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, add_missing, add_system, assignments, names
from lifmpi.system.errors import InputError
from lifmpi.system.tables import aligned

if TYPE_CHECKING:
    from lifmpi.workflows.requests import DataFiles, PredictRequest, TargetFile, TargetRequest


def add_arguments(parser: Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file from `lifmpi fit --out`")
    targets = parser.add_argument_group("targets")
    add_targets(targets)
    targets.add_argument("--coords", type=names, metavar="A,B", help="those of SITES, if they are named otherwise")
    targets.add_argument("--covariates", type=names, action="extend", metavar="NAME=FILE", help="from rasters")
    targets.add_argument("--censored", choices=("half", "limit", "drop"), help="for --score (default: as in the fit)")
    add_missing(targets)
    add_system(targets)
    kriging = parser.add_argument_group("kriging")
    kriging.add_argument("--neighbours", type=int, metavar="K", help="nearest observations (default 30 or more)")
    kriging.add_argument("--samples", type=int, default=0, metavar="K", help="conditional simulations to add")
    add_output(parser, " (default: print)")


def add_targets(group: Any) -> None:
    group.add_argument("--at", metavar="SITES", help="a table, points or a raster, with any covariates")
    group.add_argument("--grid", metavar="NXxNY", help="a regular grid over the data")
    group.add_argument("--cell-size", metavar="S", help="such a grid by its cells, in the coordinates' units")
    group.add_argument("--times", metavar="T1,T2", help="or START:STOP:STEP: the grid or SITES at each of these times")
    group.add_argument("--extent", metavar="X0,Y0,X1,Y1", help="the grid's outer edges (default: around the data)")
    group.add_argument("--over", metavar="cells|POLYGONS", help="the average over each cell, or each polygon of a file")
    group.add_argument("--mask", metavar="FILE", help="a raster or polygons, outside which targets stay empty")
    group.add_argument("--max-distance", type=float, metavar="D", help="so do those further from any site")
    unseen = "a target with a level that the fit never saw: refuse (default), or leave it empty"
    group.add_argument("--unseen", choices=("refuse", "empty"), default="refuse", help=unseen)
    group.add_argument("--at-crs", metavar="CRS", help="the reference system of SITES, if they declare none")


def add_output(parser: Parser, default: str = "") -> Any:
    output = parser.add_argument_group("output")
    output.add_argument(
        "--out",
        metavar="FILE",
        help=f".csv, .gpkg, .geojson; unless for polygons .csv.gz, .h5; for a grid or raster .nc, .tif{default}",
    )
    output.add_argument("--quantiles", metavar="P,Q", help="of the noise-free value, such as 0.05,0.95")
    output.add_argument("--exceeds", metavar="V", help="the chance that it lies above V; or above each of V,W")
    output.add_argument("--parameters", action="store_true", help="add the covariance's parameters at each target")
    output.add_argument(
        "--score",
        type=names,
        metavar="COL",
        help="compare with this column of the targets' file; with several variables, VARIABLE=COL",
    )
    output.add_argument("--total", action="store_true", help="the sum over the targets, with a 95%% interval")
    output.add_argument("--weights", metavar="COL|NUMBER", help="multiply each target in it, as by its area")
    output.add_argument("--by", metavar="COL", help="give a total for each label or time")
    output.add_argument("--plot", metavar="FILE.png", help="draw the mean, its sd, quantiles and exceedances")
    return output


def target_request(arguments: Namespace, at: "TargetFile | None", fill: "DataFiles | None" = None) -> "TargetRequest":
    """Take the flags of `add_targets`, and `--score`."""
    from lifmpi.workflows.requests import TargetRequest

    return TargetRequest(
        at=at,
        fill=fill,
        grid=arguments.grid,
        cell_size=arguments.cell_size,
        extent=arguments.extent,
        times=arguments.times,
        over=arguments.over,
        at_crs=arguments.at_crs,
        mask=arguments.mask,
        max_distance=arguments.max_distance,
        unseen=arguments.unseen,
        score=arguments.score or (),
        total=arguments.total,
        weights=arguments.weights,
        by=arguments.by,
    )


def predict_request(arguments: Namespace, targets: "TargetRequest", neighbours: int | None = None) -> "PredictRequest":
    from lifmpi.workflows.requests import PredictRequest

    return PredictRequest(
        targets,
        neighbours=neighbours,
        samples=arguments.samples,
        seed=arguments.seed,
        quantiles=arguments.quantiles,
        exceeds=arguments.exceeds,
        out=arguments.out,
        plot=arguments.plot,
        parameters=arguments.parameters,
    )


def run(arguments: Namespace, comm: Any) -> int:
    ways = arguments.at, arguments.grid, arguments.cell_size, arguments.extent, arguments.mask
    if all(way is None for way in ways) and arguments.over in (None, "cells"):
        raise InputError("give the targets as --at SITES or as --grid NXxNY, --cell-size S or --over POLYGONS")
    for flag in ("score", "coords", "missing", "select"):
        if getattr(arguments, flag) and arguments.at is None:
            raise InputError(f"--{flag} needs the file of --at")
    if arguments.json and not (arguments.out or arguments.score or arguments.plot or arguments.total):
        raise InputError("--json needs --out, --score, --total or --plot, since the table cannot share standard output")
    targets = target_request(arguments, _target_file(arguments))

    from dataclasses import replace

    from lifmpi.io.gis.raster_values import split_rasters
    from lifmpi.parallel.team import Team, run_on
    from lifmpi.workflows.loading import load_distributed
    from lifmpi.workflows.prediction import run_predict

    def job(team: Team) -> int:
        columns, rasters = split_rasters(arguments.covariates or ())
        if columns:
            raise InputError(
                f"--covariates needs NAME=FILE, with a raster, not '{columns[0]}': the fit knows its columns"
            )
        request = predict_request(arguments, replace(targets, rasters=rasters), arguments.neighbours)
        kriged = run_predict(team, team.run(load_distributed, team, arguments.fit, arguments.crs), request)
        lines = [f"{name:<{max(8, *map(len, kriged.scores))}} {value:.7g}" for name, value in kriged.scores.items()]
        text = "\n".join([*lines, *totals_table(kriged.totals, arguments.by)])
        console.finish(arguments.json, kriged.to_dict(), text, kriged.warnings)
        return 0

    return run_on(comm, arguments.threads, job)


def totals_table(totals: list[dict[str, Any]] | None, by: str | None) -> list[str]:
    if not totals:
        return []
    labels = [key for key in ("variable", "replicate", "group") if totals[0].get(key) is not None]
    rows = [
        [*(str(one[key]) for key in labels), f"{one['mean']:.6g}", f"{one['sd']:.4g}"]
        + [f"{one['lower']:.6g} to {one['upper']:.6g}"]
        for one in totals
    ]
    heads = [by if key == "group" and by else key for key in labels]
    return aligned([[*heads, "total", "sd", "95% interval"], *rows], len(labels))


def _target_file(arguments: Namespace) -> "TargetFile | None":
    from lifmpi.workflows.requests import TargetFile

    if arguments.at is None:
        return None
    select = assignments("--select", arguments.select)
    return TargetFile(arguments.at, arguments.coords, arguments.censored, arguments.missing, select)
