"""`lifmpi predict`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, add_missing, names
from lifmpi.runtime.errors import InputError


def add_arguments(parser: Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file from `lifmpi fit --out`")
    targets = parser.add_argument_group("targets")
    targets.add_argument("--at", metavar="SITES", help="a table, points or a raster, with the fit's covariates")
    targets.add_argument("--coords", type=names, metavar="A,B", help="its coordinates, if they are named otherwise")
    add_missing(targets)
    targets.add_argument("--grid", metavar="NXxNY", help="a regular grid over the data")
    kriging = parser.add_argument_group("kriging")
    kriging.add_argument("--neighbours", type=int, metavar="K", help="nearest observations (default 30 or more)")
    kriging.add_argument("--samples", type=int, default=0, metavar="K", help="conditional simulations to add")
    output = parser.add_argument_group("output")
    output.add_argument(
        "--out", metavar="FILE", help=".csv, .csv.gz, .h5; for a grid or raster also .nc, .tif (default: print)"
    )
    output.add_argument("--score", type=names, metavar="COL", help="compare with this column of SITES")
    output.add_argument("--plot", metavar="FILE.png", help="draw the mean and its standard deviation")


def run(arguments: Namespace, comm: Any) -> int:
    if (arguments.at is None) == (arguments.grid is None):
        raise InputError("give the targets either as --at SITES or as --grid NXxNY")
    for flag in ("score", "coords", "missing"):
        if getattr(arguments, flag) and arguments.at is None:
            raise InputError(f"--{flag} needs the file of --at")
    if arguments.json and not (arguments.out or arguments.score or arguments.plot):
        raise InputError("--json needs --out, --score or --plot, since the table cannot share standard output with it")

    from lifmpi.cli.predict_job import predict_job
    from lifmpi.runtime.team import Team, run_on

    def job(team: Team) -> int:
        record, text = team.jointly(predict_job, arguments)
        console.finish(arguments.json, record, text, record["warnings"])
        return 0

    return run_on(comm, arguments.threads, job)
