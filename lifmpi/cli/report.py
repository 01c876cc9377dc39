"""`lifmpi report`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser
from lifmpi.runtime.errors import check_count


def add_arguments(parser: Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file from `lifmpi fit --out`")
    parser.add_argument("--out", metavar="FILE", required=True, help=".html for the page, .png for its figure alone")
    parser.add_argument("--like", metavar="TARGETS", help="validate for sites like these, as `lifmpi validate` does")


def run(arguments: Namespace, comm: Any) -> int:
    check_count("seed", arguments.seed, 0)

    from lifmpi.runtime.team import Team, run_on

    def job(team: Team) -> int:
        from lifmpi.api.collective import load_own
        from lifmpi.cli.map_plan import excerpt_for
        from lifmpi.io.writing import check_output
        from lifmpi.reporting.canvas import require_matplotlib
        from lifmpi.reporting.report import SUFFIXES, examine, write_report
        from lifmpi.validation.validate import validate_if_possible

        check_output(arguments.out, inputs=[arguments.fit], suffixes=SUFFIXES)
        require_matplotlib()
        fit = team.jointly(load_own, arguments.fit)
        excerpt = excerpt_for(team, arguments, fit.observations)
        findings = team.jointly(examine, fit, arguments.seed)
        validation, warnings = validate_if_possible(team, fit, excerpt, arguments.seed)
        write_report(findings, arguments.out, validation)
        residuals = findings.residuals
        record = {"format": 1, "out": arguments.out, "residuals": residuals.figures(), "warnings": fit.warnings}
        record["validation"] = validation and validation.to_dict()
        text = f"{residuals.describe()}\nwrote {arguments.out}"
        console.finish(arguments.json, record, text, [*fit.warnings, *warnings])
        return 0

    return run_on(comm, arguments.threads, job)
