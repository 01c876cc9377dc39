"""`lifmpi map`"""

from argparse import Namespace
from typing import TYPE_CHECKING, Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser
from lifmpi.cli.fit_command import add_fitting, data_files, prepare_fit, usage
from lifmpi.cli.predict_command import add_output, add_targets, predict_request, target_request, totals_table
from lifmpi.system.errors import NOT_CONVERGED, InputError
from lifmpi.system.progress import Clock

if TYPE_CHECKING:
    from lifmpi.workflows.mapping import MapResult


def add_arguments(parser: Parser) -> None:
    parser.add_argument("data", nargs="+", metavar="DATA", help="tables or rasters, a folder of them or a pattern")
    targets = parser.add_argument_group("targets (default: a grid over the data)")
    add_targets(targets)
    targets.add_argument("--fill", action="store_true", help="the empty cells of DATA")
    output = add_output(parser)
    output.add_argument("--samples", type=int, default=0, metavar="K", help="conditional simulations to add")
    output.add_argument("--save-fit", metavar="FILE.h5", help="keep the fit, for predict, validate and report")
    output.add_argument("--report", metavar="FILE.html", help="write the page of `lifmpi report`")
    output.add_argument("--resume", action="store_true", help="go on from the checkpoint of --out, if there is one")
    add_fitting(parser, "auto")
    parser.set_defaults(calibrate=True)


def run(arguments: Namespace, comm: Any) -> int:
    clock = Clock("start")
    if arguments.score and not (arguments.at or arguments.fill):
        raise InputError("--score needs the file of --at, or --fill")
    if not (arguments.out or arguments.score or arguments.plot or arguments.total):
        raise InputError("say what is to become of the map: --out FILE, --plot FILE.png, --score COL or --total")

    from lifmpi.workflows.requests import MapRequest, TargetFile

    data, at = data_files(arguments), None if arguments.at is None else TargetFile(arguments.at)
    targets = target_request(arguments, at, data if arguments.fill else None)
    has_checkpoint = bool(arguments.out or arguments.save_fit)
    estimate, control = prepare_fit(arguments, data, arguments.save_fit, has_checkpoint, clock)
    request = MapRequest(estimate, predict_request(arguments, targets), arguments.report)

    from lifmpi.parallel.team import Team, run_on
    from lifmpi.workflows.mapping import run_map

    def job(team: Team) -> int:
        result = run_map(team, request, control)
        written = [path for path in (arguments.out, arguments.plot, arguments.report, arguments.save_fit) if path]
        record = {**result.to_dict(), "usage": usage(team, result.journal, clock)}
        console.finish(arguments.json, record, _text(result, written, arguments.by), result.warnings)
        return 0 if result.fit.converged else NOT_CONVERGED

    return run_on(comm, arguments.threads, job)


def _text(result: "MapResult", written: list[str], by: str | None) -> str:
    from lifmpi.reporting.text import in_short
    from lifmpi.validation.text import further_scores_in_words, scores_in_short

    lines = [in_short(result.fit), scores_in_short(result.validation) if result.validation else ""]
    mapped = f"mapped {result.kriged.targets - result.kriged.empty:,} targets"
    lines.append(f"{mapped}; wrote {', '.join(written)}" if written else mapped)
    if scores := result.kriged.scores:
        lines.append(
            f"scored on {scores['n']:,} of them: RMSE {scores['rmse']:.4g}, MAE {scores['mae']:.4g}, CRPS "
            f"{scores['crps']:.4g}, and {scores['coverage']:.0%} within the 95% intervals"
            + further_scores_in_words(scores)
        )
    return "\n".join(filter(None, [*lines, *totals_table(result.kriged.totals, by)]))
