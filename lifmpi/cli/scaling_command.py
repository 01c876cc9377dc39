"""`lifmpi scaling`"""

import argparse
import sys
from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, add_shared, like_file, whole_number
from lifmpi.cli.fit_command import add_fitting, data_files, refuse_data_flags
from lifmpi.cli.predict_command import add_targets
from lifmpi.system.errors import InputError, Stopped
from lifmpi.system.launchers import launch
from lifmpi.system.launching import parse_layouts

_SITES = 10**6
_TERMINATED = 143  # the exit status: a study has no checkpoint


def add_arguments(parser: Parser) -> None:
    parser.epilog = "Start it alone: it starts the ranks itself. The job gets the flags of data, model and method."
    parser.add_argument("data", nargs="*", metavar="DATA", help="as for fit; if none, a simulated field")
    _add_study(parser.add_argument_group("study"))
    add_fitting(parser, "matern, or auto for a map")
    targets = parser.add_argument_group("targets of --job map (default: a grid over the data)")
    add_targets(targets)
    targets.add_argument("--fill", action="store_true", help="the empty cells of DATA")


def _add_study(group: Any) -> None:
    add = group.add_argument
    add("--layouts", metavar="1x1,2x1,1x2", help="ranks x threads (default: up to this machine's cores)")
    add("--launcher", metavar="COMMAND", help="with {ranks} and {threads} (default: mpirun -n {ranks})")
    add("--job", choices=("fit", "map"), default="fit", help="what is timed (default fit)")
    add("--sites", type=whole_number, metavar="N", help="of the simulated field (default 1e6)")
    add("--sites-a-core", type=whole_number, default=0, metavar="N", help="add weak scaling, on simulated fields")
    add("--repeats", type=whole_number, default=3, metavar="N", help="runs of each layout; the median counts (3)")
    add("--out", default="scaling", metavar="FOLDER", help="which all nodes must see (default: scaling)")


def run(arguments: Namespace, comm: Any) -> int:
    if comm is not None or launch():
        raise InputError("start `lifmpi scaling` without mpirun or srun: it starts the ranks itself, by --launcher")
    if arguments.threads is not None:
        raise InputError("leave out --threads: --layouts gives them, as in 2x4 for two ranks of four threads")
    refuse_data_flags(arguments)
    layouts = () if arguments.layouts is None else parse_layouts(arguments.layouts)

    from lifmpi.workflows.requests import ScalingRequest, TargetFile, TargetRequest

    at = None if arguments.at is None else TargetFile(arguments.at)
    request = ScalingRequest(
        job=arguments.job,
        words=_words_for_the_job(arguments.words),
        data=data_files(arguments),
        like=like_file(arguments),
        targets=TargetRequest(at=at, over=arguments.over, mask=arguments.mask),
        sites=_SITES if arguments.sites is None and not arguments.data else arguments.sites,
        sites_a_core=arguments.sites_a_core,
        layouts=layouts,
        launcher=arguments.launcher,
        repeats=arguments.repeats,
        seed=arguments.seed,
        out=arguments.out,
    )

    from lifmpi.reporting.scaling.results import STRONG
    from lifmpi.reporting.scaling.text import describe, recommended
    from lifmpi.workflows.scaling import run_scaling

    try:
        study = run_scaling(request, arguments.signals.defer())
    except Stopped as stop:
        print(f"lifmpi: {stop}", file=sys.stderr, flush=True)
        return _TERMINATED
    record = {
        "format": 1,
        "job": study.job,
        "runs": [one.to_dict() for one in study.all_runs],
        "same_bits": study.same_bits,
        "recommended": recommended(study.runs(STRONG)).layout._asdict(),
        "warnings": study.warnings,
    }
    console.finish(arguments.json, record, f"{describe(study)}\nwrote {request.out}", study.warnings)
    return 0


def _words_for_the_job(words: list[str]) -> list[str]:
    """Return the user's words without the study's own flags, so that the job reads them just as they were typed."""
    own = argparse.ArgumentParser(add_help=False, allow_abbrev=False)
    _add_study(own)
    add_shared(own)
    return own.parse_known_args(words)[1]
