"""`lifmpi validate`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, like_file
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
    from lifmpi.workflows.requests import ValidateRequest

    request = ValidateRequest(
        like=like_file(arguments),
        folds=arguments.folds,
        groups=arguments.groups or None,
        group_files=arguments.data or (),
        refit=arguments.refit,
        seed=arguments.seed,
        out=arguments.out,
        plot=arguments.plot,
    )

    from lifmpi.parallel.team import Team, run_on
    from lifmpi.workflows.loading import load_distributed
    from lifmpi.workflows.validation import run_validate

    def job(team: Team) -> int:
        validation = run_validate(team, team.run(load_distributed, team, arguments.fit), request)
        console.finish(arguments.json, validation.to_dict(), repr(validation), validation.warnings)
        return 0

    return run_on(comm, arguments.threads, job)
