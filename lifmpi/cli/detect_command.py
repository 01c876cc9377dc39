"""`lifmpi detect`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, add_missing, assignments, names


def add_arguments(parser: Parser) -> None:
    parser.add_argument("series", metavar="SERIES", help="a table, in any format that fit reads")
    data = parser.add_argument_group("data")
    data.add_argument("--coords", type=names, metavar="T", help="one column (default: found by name, or the row)")
    data.add_argument("--value", type=names, action="extend", metavar="Z", help="default: the numeric column left")
    add_missing(data)
    test = parser.add_argument_group("test")
    test.add_argument("--test", choices=("glrt", "cusum"), default="glrt", help="default glrt, the likelihood ratio")
    test.add_argument("--false-alarm", type=float, default=0.05, metavar="P", help="its greatest rate (default 0.05)")
    test.add_argument("--mean", default="constant", help="constant (default), or zero: it steps from -b/2 to b/2")
    model = parser.add_argument_group("covariance", "What is not fixed is estimated, by default from the whole series.")
    model.add_argument("--family", default="matern", help="as for fit (default matern)")
    model.add_argument("--fix", action="append", metavar="NAME=V", help="variance, range, smoothness or nugget")
    model.add_argument(
        "--burn-in", type=float, metavar="N", help="estimate from the first N points, or from that share if below 1"
    )
    parser.add_argument("--plot", metavar="FILE.png", help="draw the series and the statistic")


def run(arguments: Namespace, comm: Any) -> int:
    fix = assignments("--fix", arguments.fix)

    from lifmpi.changepoints.detection import DetectionTest
    from lifmpi.changepoints.result import Detection
    from lifmpi.parallel.team import Team, run_on
    from lifmpi.workflows.detection import run_detect
    from lifmpi.workflows.requests import DataFiles, DetectRequest

    series = DataFiles([arguments.series], arguments.coords, arguments.value, missing=arguments.missing)
    test = DetectionTest(
        arguments.test, arguments.false_alarm, arguments.burn_in, arguments.family, fix, arguments.mean, arguments.seed
    )

    def show(detection: Detection) -> None:
        console.finish(arguments.json, detection.to_dict(), repr(detection), detection.warnings)

    def job(team: Team) -> int:
        run_detect(team, DetectRequest(series, test, arguments.plot), show)
        return 0

    return run_on(comm, arguments.threads, job)
