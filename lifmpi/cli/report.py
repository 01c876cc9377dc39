"""`lifmpi report`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser
from lifmpi.system.errors import check_count


def add_arguments(parser: Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file from `lifmpi fit --out`")
    parser.add_argument(
        "--out", metavar="FILE", required=True, help=".html for the page, .png for its figure, .csv for the variogram"
    )
    parser.add_argument("--like", metavar="TARGETS", help="validate for sites like these, as `lifmpi validate` does")


def run(arguments: Namespace, comm: Any) -> int:
    check_count("seed", arguments.seed, 0)

    from lifmpi.parallel.team import Team, run_on

    def job(team: Team) -> int:
        from lifmpi.api.collective import load_own
        from lifmpi.api.showing import check_report, write_any_report
        from lifmpi.cli.files import inputs_of
        from lifmpi.cli.map_plan import excerpt_for

        fit = team.run(load_own, team, arguments.fit)
        check_report(arguments.out, inputs_of(arguments), fit)
        findings, validation, warnings = write_any_report(
            team, fit, arguments.out, lambda: excerpt_for(team, arguments, fit.observations), arguments.seed
        )
        residuals = findings.residuals if findings else None
        record = {"format": 1, "out": arguments.out, "residuals": residuals and residuals.figures()}
        record |= {"warnings": fit.warnings, "validation": validation and validation.to_dict()}
        text = (f"{residuals.describe()}\n" if residuals else "") + f"wrote {arguments.out}"
        console.finish(arguments.json, record, text, [*fit.warnings, *warnings])
        return 0

    return run_on(comm, arguments.threads, job)
