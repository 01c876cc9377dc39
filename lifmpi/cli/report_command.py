"""`lifmpi report`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, like_file


def add_arguments(parser: Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file from `lifmpi fit --out`")
    parser.add_argument(
        "--out", metavar="FILE", required=True, help=".html for the page, .png for its figure, .csv for the variogram"
    )
    parser.add_argument("--like", metavar="TARGETS", help="validate for sites like these, as `lifmpi validate` does")


def run(arguments: Namespace, comm: Any) -> int:
    from lifmpi.workflows.requests import ReportRequest

    request = ReportRequest(arguments.out, like_file(arguments), arguments.seed)

    from lifmpi.parallel.team import Team, run_on
    from lifmpi.workflows.loading import load_distributed
    from lifmpi.workflows.report import run_report

    def job(team: Team) -> int:
        fit = team.run(load_distributed, team, arguments.fit)
        result = run_report(team, fit, request)
        residuals, validation = result.content.residuals if result.content else None, result.validation
        record = {"format": 1, "out": arguments.out, "residuals": residuals and residuals.figures()}
        record |= {"warnings": fit.warnings, "validation": validation and validation.to_dict()}
        text = (f"{residuals.describe()}\n" if residuals else "") + f"wrote {arguments.out}"
        console.finish(arguments.json, record, text, [*fit.warnings, *result.warnings])
        return 0

    return run_on(comm, arguments.threads, job)
