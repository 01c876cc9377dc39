"""`lifmpi predict`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, add_missing, names
from lifmpi.runtime.errors import InputError


def add_arguments(parser: Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file from `lifmpi fit --out`")
    targets = parser.add_argument_group("targets")
    add_targets(targets)
    targets.add_argument("--coords", type=names, metavar="A,B", help="those of SITES, if they are named otherwise")
    add_missing(targets)
    kriging = parser.add_argument_group("kriging")
    kriging.add_argument("--neighbours", type=int, metavar="K", help="nearest observations (default 30 or more)")
    kriging.add_argument("--samples", type=int, default=0, metavar="K", help="conditional simulations to add")
    add_output(parser, " (default: print)")
    parser.set_defaults(fill=False)


def add_targets(group: Any) -> None:
    group.add_argument("--at", metavar="SITES", help="a table, points or a raster, with any covariates")
    group.add_argument("--grid", metavar="NXxNY", help="a regular grid over the data")
    group.add_argument("--cell-size", metavar="S", help="such a grid by its cells, in the coordinates' units")


def add_output(parser: Parser, default: str = "") -> Any:
    output = parser.add_argument_group("output")
    output.add_argument(
        "--out", metavar="FILE", help=f".csv, .csv.gz, .h5; for a grid or raster also .nc, .tif{default}"
    )
    output.add_argument("--score", type=names, metavar="COL", help="compare with this column of the targets' file")
    output.add_argument("--plot", metavar="FILE.png", help="draw the mean and its standard deviation")
    return output


def given_targets(arguments: Namespace) -> list[str]:
    given = {flag: getattr(arguments, flag) for flag in ("at", "grid", "cell_size", "fill")}
    return ["--" + flag.replace("_", "-") for flag, value in given.items() if value not in (None, False)]


def run(arguments: Namespace, comm: Any) -> int:
    if len(given_targets(arguments)) != 1:
        raise InputError("give the targets either as --at SITES or as --grid NXxNY or as --cell-size S")
    for flag in ("score", "coords", "missing"):
        if getattr(arguments, flag) and arguments.at is None:
            raise InputError(f"--{flag} needs the file of --at")
    if arguments.json and not (arguments.out or arguments.score or arguments.plot):
        raise InputError("--json needs --out, --score or --plot, since the table cannot share standard output with it")

    from lifmpi.cli.predict_job import predict_job
    from lifmpi.runtime.team import Team, run_on

    def job(team: Team) -> int:
        record, scores = team.jointly(predict_job, arguments)
        text = "\n".join(f"{name:<9}{value:.7g}" for name, value in scores.items())
        console.finish(arguments.json, record, text, record["warnings"])
        return 0

    return run_on(comm, arguments.threads, job)
