"""`lifmpi map`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import fit, predict
from lifmpi.cli.arguments import Parser
from lifmpi.system.errors import InputError
from lifmpi.system.progress import Clock


def add_arguments(parser: Parser) -> None:
    parser.add_argument("data", nargs="+", metavar="DATA", help="tables or rasters, a folder of them or a pattern")
    targets = parser.add_argument_group("targets (default: a grid over the data)")
    predict.add_targets(targets)
    targets.add_argument("--fill", action="store_true", help="the empty cells of DATA")
    output = predict.add_output(parser)
    output.add_argument("--samples", type=int, default=0, metavar="K", help="conditional simulations to add")
    output.add_argument("--save-fit", metavar="FILE.h5", help="keep the fit, for predict, validate and report")
    output.add_argument("--report", metavar="FILE.html", help="write the page of `lifmpi report`")
    output.add_argument("--resume", action="store_true", help="go on from the checkpoint of --out, if there is one")
    fit.add_fitting(parser, "auto")


def run(arguments: Namespace, comm: Any) -> int:
    clock = Clock("start")
    predict.check_targets(arguments)
    if arguments.score and not (arguments.at or arguments.fill):
        raise InputError("--score needs the file of --at, or --fill")
    if not (arguments.out or arguments.score or arguments.plot):
        raise InputError("say what is to become of the map: --out FILE, --plot FILE.png or --score COL")
    arguments.checkpoint = arguments.out or arguments.save_fit
    order = fit.order_of(arguments, clock)

    from lifmpi.cli.map_job import map_job
    from lifmpi.parallel.team import run_on

    return run_on(comm, arguments.threads, lambda team: map_job(team, arguments, order))
