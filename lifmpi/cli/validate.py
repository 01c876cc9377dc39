"""`lifmpi validate`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli.arguments import Parser
from lifmpi.system.errors import InputError, check_count
from lifmpi.validation.folds.schemes import SCHEMES


def add_arguments(parser: Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file from `lifmpi fit --out`")
    held = parser.add_argument_group("what is held out")
    held.add_argument("--folds", choices=SCHEMES, help="default gaps: as far from the other data as the targets are")
    held.add_argument("--like", metavar="TARGETS", help="default: the data's empty cells, or else the sampled area")
    held.add_argument("--groups", metavar="COL", help="rows that share a label, such as a station or a flight line")
    held.add_argument("--data", nargs="+", metavar="DATA", help="where that column is (default: the fitted files)")
    held.add_argument("--refit", action="store_true", help="estimate the covariance again for each fold")
    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="FILE", help=".csv, .csv.gz or .h5, with a row for each held-out value")
    output.add_argument("--plot", metavar="FILE.png", help="draw the errors, by distance from the data")


def run(arguments: Namespace, comm: Any) -> int:
    check_count("seed", arguments.seed, 0)
    if arguments.folds and arguments.groups:
        raise InputError("give --folds or --groups, not both")
    if arguments.data and not arguments.groups:
        raise InputError("--data needs --groups, the column to take from it")

    from lifmpi.cli.validate_job import validate_job
    from lifmpi.parallel.team import run_on

    return run_on(comm, arguments.threads, lambda team: validate_job(team, arguments))
