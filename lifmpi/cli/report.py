"""`lifmpi report`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser
from lifmpi.runtime.errors import check_count


def add_arguments(parser: Parser) -> None:
    parser.add_argument("fit", metavar="FIT", help="a file from `lifmpi fit --out`")
    parser.add_argument("--out", metavar="FILE", required=True, help=".html for the page, .png for its figure alone")


def run(arguments: Namespace, comm: Any) -> int:
    check_count("seed", arguments.seed, 0)

    from lifmpi.runtime.team import Team, run_on

    def job(team: Team) -> int:
        from lifmpi.io.writing import check_output
        from lifmpi.reporting.canvas import require_matplotlib
        from lifmpi.reporting.report import SUFFIXES, examine_file, write_report

        check_output(arguments.out, inputs=[arguments.fit], suffixes=SUFFIXES)
        require_matplotlib()
        findings = team.jointly(examine_file, arguments.fit, arguments.seed)
        write_report(findings, arguments.out)
        fit, residuals = findings.whole, findings.residuals
        record = {"format": 1, "out": arguments.out, "residuals": residuals.figures(), "warnings": fit.warnings}
        console.finish(arguments.json, record, f"{residuals.describe()}\nwrote {arguments.out}", fit.warnings)
        return 0

    return run_on(comm, arguments.threads, job)
