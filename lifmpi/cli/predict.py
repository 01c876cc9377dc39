"""`lifmpi predict`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, add_missing, add_system, names
from lifmpi.system.errors import InputError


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
    parser.set_defaults(fill=False)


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
    output.add_argument(
        "--score",
        type=names,
        metavar="COL",
        help="compare with this column of the targets' file; with several variables, VARIABLE=COL",
    )
    output.add_argument("--plot", metavar="FILE.png", help="draw the mean and its standard deviation")
    return output


def check_targets(arguments: Namespace) -> bool:
    """Refuse targets that are given in two ways. Say whether any are given."""
    given = {"--at": arguments.at, "--grid": arguments.grid, "--fill": arguments.fill or None}
    given["--over POLYGONS"] = None if arguments.over == "cells" else arguments.over
    given["--cell-size"] = None if arguments.over == "cells" and arguments.at else arguments.cell_size
    given["--extent"] = None if arguments.grid or given["--cell-size"] else arguments.extent
    if len(flags := [flag for flag, value in given.items() if value is not None]) > 1:
        raise InputError(f"give the targets in one way, not as {' and '.join(flags)}")
    if arguments.at_crs and not (arguments.at or given["--over POLYGONS"]):
        raise InputError("--at-crs needs the file of --at or of --over")
    if arguments.times and (arguments.fill or arguments.score):
        raise InputError(f"--{'fill' if arguments.fill else 'score'} takes the times from the file: leave out --times")
    if arguments.over and arguments.fill:
        raise InputError("--fill keeps the measured cells as they are, and so takes no --over")
    return bool(flags or arguments.mask)


def run(arguments: Namespace, comm: Any) -> int:
    if not check_targets(arguments):
        raise InputError("give the targets as --at SITES or as --grid NXxNY, --cell-size S or --over POLYGONS")
    for flag in ("score", "coords", "missing", "select"):
        if getattr(arguments, flag) and arguments.at is None:
            raise InputError(f"--{flag} needs the file of --at")
    if arguments.json and not (arguments.out or arguments.score or arguments.plot):
        raise InputError("--json needs --out, --score or --plot, since the table cannot share standard output with it")

    from lifmpi.cli.predict_job import predict_job
    from lifmpi.parallel.team import Team, run_on

    def job(team: Team) -> int:
        record, scores = team.run(predict_job, team, arguments)
        text = "\n".join(f"{name:<8} {value:.7g}" for name, value in scores.items())
        console.finish(arguments.json, record, text, record["warnings"])
        return 0

    return run_on(comm, arguments.threads, job)
