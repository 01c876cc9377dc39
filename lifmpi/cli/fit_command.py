"""`lifmpi fit`"""

import importlib
from argparse import BooleanOptionalAction, Namespace
from typing import TYPE_CHECKING, Any

from lifmpi.cli import console
from lifmpi.cli.arguments import (
    Parser,
    add_missing,
    add_model,
    add_response,
    add_system,
    assignments,
    count_or_auto,
    like_file,
    names,
    numbers,
    whole_number,
)
from lifmpi.estimators.settings import (
    BIN_WEIGHTS,
    BINNINGS,
    BLOCKINGS,
    FILTERS,
    FINISHES,
    METHODS,
    REGRESSIONS,
    VARYING,
    option_names,
    settings_for,
)
from lifmpi.model.candidates import AUTO, GAUSSIAN
from lifmpi.system.errors import NOT_CONVERGED, InputError
from lifmpi.system.progress import Clock

if TYPE_CHECKING:
    from lifmpi.estimators.request import FitRequest
    from lifmpi.optimise.journal import Journal
    from lifmpi.parallel.team import Team
    from lifmpi.workflows.checkpointing import RunControl
    from lifmpi.workflows.requests import DataFiles, EstimateRequest

_DATA_FLAGS = (
    "coords value variables time covariates noise_sd missing lonlat classes censored crs select trials exposure"
)


def add_arguments(parser: Parser) -> None:
    parser.add_argument(
        "data",
        nargs="*",
        metavar="DATA",
        help="tables or rasters, a folder of them or a pattern; if none, a simulated field",
    )
    add_fitting(parser, "matern")
    output = parser.add_argument_group("output")
    output.add_argument("--out", metavar="FILE.h5", help="save the fit with its data, and checkpoint beside it")
    output.add_argument("--resume", action="store_true", help="go on from the checkpoint of --out, if there is one")


def add_fitting(parser: Parser, family: str) -> None:
    data = parser.add_argument_group("data")
    data.add_argument("--coords", type=names, metavar="A,B", help="1 to 3 columns (default: found by name)")
    data.add_argument("--time", metavar="COL", help="numbers or dates; with a column for each date, any new name")
    data.add_argument("--value", type=names, action="extend", metavar="Z", help="several columns are replicates")
    data.add_argument(
        "--variables",
        type=names,
        action="extend",
        metavar="A,B",
        help="in place of --value: 2 to 8 that are correlated",
    )
    data.add_argument(
        "--covariates",
        type=names,
        action="extend",
        metavar="A,B",
        help="regressors of the mean, or patterns such as 'cl_*'; NAME=FILE.tif samples a raster",
    )
    data.add_argument("--classes", type=names, action="extend", metavar="A,B", help="covariates that are categories")
    data.add_argument(
        "--censored", choices=("half", "limit", "drop", "likelihood"), help="what a value such as <0.5 stands for"
    )
    data.add_argument("--noise-sd", metavar="COL", help="known noise of each observation, on top of the nugget")
    data.add_argument("--trials", metavar="COL", help="for a binomial response; without it, values are 0 or 1")
    data.add_argument("--exposure", metavar="COL", help="for counts and catches: the area, effort or population")
    add_missing(data)
    add_system(data)
    model = parser.add_argument_group("model")
    add_model(model, family, may_choose=True)
    add_response(model)
    model.add_argument("--like", metavar="TARGETS", help="choose and calibrate the model for sites like these")
    model.add_argument(
        "--calibrate",
        action=BooleanOptionalAction,
        default=False,
        help="rescale sd by what validation finds (the default of map)",
    )
    model.add_argument("--mean", help="constant (default, unless chosen), zero, linear or per-replicate")
    model.add_argument(
        "--transform",
        help="none (default, unless chosen), log, sqrt, boxcox, normal-score or logit; or one for each variable",
    )
    model.add_argument("--shift", type=numbers, metavar="C", help="is added to the values before the transform")
    model.add_argument("--limits", metavar="LO:HI", help="of the values, for the logit (default 0:1)")
    model.add_argument("--fix", action="append", metavar="NAME=V", help="variance, range, smoothness, nugget, ...")
    model.add_argument("--start", action="append", metavar="NAME=V", help="a starting value; none is needed")
    model.add_argument("--bounds", action="append", metavar="NAME=LO:HI", help="either end may be left empty")
    method = parser.add_argument_group("method")
    method.add_argument("--method", default="lif", choices=METHODS, help="default lif")
    method.add_argument("--neighbours", type=int, metavar="K", help="other sites in a row (default: chosen)")
    method.add_argument("--finish", choices=FINISHES, help="lif: whether the likelihood takes the last steps (auto)")
    method.add_argument("--filter", choices=FILTERS, help="lif: default conditional")
    method.add_argument("--order", type=int, metavar="M", help="lif, score: of the filter")
    method.add_argument("--bins", type=whole_number, metavar="B", help="lif: the number of bins")
    method.add_argument("--bin-size", type=whole_number, metavar="S", help="lif: sites in a bin")
    method.add_argument("--binning", choices=BINNINGS, help="lif: default levels; spatial for the paper's filters")
    method.add_argument("--overlap", type=float, metavar="F", help="lif: widen each bin by this share")
    method.add_argument("--bin-weights", choices=BIN_WEIGHTS, help="lif: default equal")
    method.add_argument(
        "--regions", type=count_or_auto, metavar="B", help="lif, vecchia, sps: the model varies over B regions, or auto"
    )
    method.add_argument("--vary", metavar="NAMES", help=f"--regions: what does, among {','.join(VARYING)}")
    method.add_argument("--penalty", type=float, metavar="X", help="sps, --regions: its weight (default: chosen)")
    method.add_argument("--taper", type=float, metavar="DISTANCE", help="krylov: default chosen and printed")
    method.add_argument(
        "--regression", choices=REGRESSIONS, help="for the mean (default gls; sps: ols); ridge shrinks many covariates"
    )
    method.add_argument("--probes", type=int, metavar="N", help="krylov, score: random vectors")
    method.add_argument("--blocks", type=int, metavar="B", help="sps: the number of blocks")
    method.add_argument("--blocking", choices=BLOCKINGS, help="sps: default spatial")


def run(arguments: Namespace, comm: Any) -> int:
    clock = Clock("start")
    refuse_data_flags(arguments)
    if arguments.like and arguments.family != AUTO and not arguments.calibrate:
        raise InputError("--like needs --family auto or --calibrate, which it guides")
    request, control = prepare_fit(arguments, data_files(arguments), arguments.out, bool(arguments.out), clock)

    from lifmpi.parallel.team import Team, run_on
    from lifmpi.reporting.text import describe
    from lifmpi.workflows.estimation import Estimation, run_estimate

    def job(team: Team) -> int:
        def show(result: Estimation) -> None:
            fit, journal = result.fit, result.journal
            record = {**fit.to_dict(), **({"truth": result.truth} if result.truth else {})}
            record["usage"] = usage(team, journal, clock)
            console.finish(arguments.json, record, describe(fit, result.truth), fit.warnings)

        return 0 if run_estimate(team, request, control, show).converged else NOT_CONVERGED

    return run_on(comm, arguments.threads, job)


def usage(team: "Team", journal: "Journal", clock: Clock) -> dict[str, Any]:
    """Return the JSON of what a command has spent, to the end of its last phase."""
    seconds = clock.seconds()
    return {"computed": journal.computed, "resumed": journal.recalled, "seconds": seconds, "ranks": team.usage()}


def refuse_data_flags(arguments: Namespace) -> None:
    for flag in _DATA_FLAGS.split():
        if not arguments.data and getattr(arguments, flag):
            raise InputError(f"--{flag.replace('_', '-')} needs a DATA file")
    if not arguments.data and arguments.response != GAUSSIAN:
        raise InputError("--response needs a DATA file, which `lifmpi simulate --response` can make")


def data_files(arguments: Namespace) -> "DataFiles | None":
    from lifmpi.workflows.requests import DataFiles

    if arguments.value and arguments.variables:
        raise InputError("give --value for one variable, or --variables for several, not both")
    if not arguments.data:
        return None
    return DataFiles(
        arguments.data,
        coords=arguments.coords,
        value=arguments.value,
        variables=arguments.variables or (),
        time=arguments.time,
        covariates=arguments.covariates or (),
        classes=arguments.classes or (),
        noise_sd=arguments.noise_sd,
        trials=arguments.trials,
        exposure=arguments.exposure,
        censored=arguments.censored,
        missing=arguments.missing,
        select=assignments("--select", arguments.select),
        lonlat=arguments.lonlat,
        crs=arguments.crs,
    )


def prepare_fit(
    arguments: Namespace, data: "DataFiles | None", out: str | None, has_checkpoint: bool, clock: Clock
) -> tuple["EstimateRequest", "RunControl"]:
    """Check the flags of `add_fitting`. With a checkpoint, a signal from now on stops the fit at its next one."""
    if arguments.resume and not has_checkpoint:
        raise InputError("--resume needs --out, beside which the checkpoint is kept")
    should_stop = arguments.signals.defer() if has_checkpoint else bool
    model = _model(arguments)

    from lifmpi.workflows.checkpointing import RunControl
    from lifmpi.workflows.requests import EstimateRequest

    request = EstimateRequest(data, model, like_file(arguments), out, arguments.resume, arguments.calibrate)
    return request, RunControl(clock, should_stop, arguments.signals)


def _model(arguments: Namespace) -> "FitRequest":
    options = {name: value for name in option_names() if (value := getattr(arguments, name, None)) is not None}
    settings = settings_for(arguments.method, options)
    fix, start = assignments("--fix", arguments.fix), assignments("--start", arguments.start)
    bounds = {name: _interval(name, text) for name, text in assignments("--bounds", arguments.bounds).items()}

    from lifmpi.estimators.request import FitRequest

    importlib.import_module(settings.module)  # now, on all ranks at once, and not on the workers after the master
    request = FitRequest.given(arguments, options, fix, start, bounds)
    if not request.is_auto:  # refuse what is misspelt before a long read
        variables = ("a", "b") if arguments.variables else ()  # one name may yet stand for several columns
        has_time = bool(arguments.time or arguments.space_time)
        request.model((3 if "layered" in request.anisotropy else 2) + has_time, False, variables, has_time)
    return request


def _interval(name: str, text: str) -> tuple[str | None, ...]:
    if text.count(":") != 1:
        raise InputError(f"--bounds needs NAME=LO:HI, not '{name}={text}'")
    return tuple(end.strip() or None for end in text.split(":"))
