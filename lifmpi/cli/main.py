"""The entry point, which parses the flags, runs a command, and turns any error into a message and an exit status.

Each `*_command.py` has `add_arguments(parser)` and `run(arguments, comm) -> exit status`. It imports the library only
inside `run`, so that help and usage errors come at once.
"""

import atexit
import contextlib
import gc
import importlib
import io
import os
import sys
import time
import traceback
from collections.abc import Sequence
from types import ModuleType

from lifmpi import __version__
from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, add_shared
from lifmpi.parallel import crashes
from lifmpi.parallel.world import world
from lifmpi.system.blas import load_blas_with_one_thread
from lifmpi.system.errors import STOPPED, InputError, Stopped, unknown_name
from lifmpi.system.launchers import launched_rank
from lifmpi.system.stopping import Signals

COMMANDS = {
    "map": "choose and fit a model, say how good it is, and map the field",
    "fit": "estimate the covariance of measurements",
    "predict": "map the field from a saved fit, with its uncertainty",
    "validate": "say how well a saved fit predicts values that are held out",
    "report": "write a page that shows how well a saved fit suits its data",
    "simulate": "draw a field with known parameters",
    "detect": "find a shift in the mean of a correlated series",
    "scaling": "time a fit or a map on several layouts of ranks and threads, and say which to ask for",
    "doctor": "check MPI, threads and the compile cache",
}
_DIAGNOSES_MPI = "doctor"  # the one command that starts MPI itself, since it must run where that fails


def main(argv: Sequence[str] | None = None) -> int:
    argv = list(sys.argv[1:] if argv is None else argv)
    load_blas_with_one_thread()
    # Importing makes many objects and no garbage, and nothing needs collecting on the way out.
    gc.set_threshold(1_000_000)
    atexit.register(gc.freeze)
    comm, is_master = None, launched_rank() == 0
    try:
        comm = None if argv[:1] == [_DIAGNOSES_MPI] else world()
        crashes.trace_crashes()
        is_master = comm.rank == 0 if comm else is_master
        with contextlib.redirect_stdout(sys.stdout if is_master else io.StringIO()):
            arguments = _parser(argv).parse_args(argv or ["--help"])
        arguments.words = argv[1:]
        with Signals(comm) as arguments.signals, console.showing_progress(is_master and not arguments.quiet):
            return command_module(arguments.command).run(arguments, comm)
    except InputError as error:
        status, message = 2, f"error: {error}"
    except Stopped as stop:
        status, message = STOPPED, str(stop)
    except BrokenPipeError:  # the reader, such as head, has had enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except (Exception, KeyboardInterrupt) as error:
        if comm and not getattr(error, "known_to_all_ranks", False):
            crashes.abort(comm, error)
        if isinstance(error, KeyboardInterrupt):
            status, message = 130, "interrupted"
        elif isinstance(error, MemoryError):
            status, message = 2, f"error: {crashes.OUT_OF_MEMORY}"
        else:
            status, message = 1, f"{crashes.FAULT}:\n{traceback.format_exc()}"
    if is_master:
        print(f"lifmpi: {message}", file=sys.stderr, flush=True)
    elif comm is None:
        time.sleep(2)  # with no MPI to wait in, leaving first could get rank 0 killed before it prints
    return status


def command_module(name: str) -> ModuleType:
    return importlib.import_module(f"lifmpi.cli.{name}_command")


def _parser(argv: list[str]) -> Parser:
    parser = Parser(prog="lifmpi", description="Covariance estimation and kriging for large Gaussian random fields.")
    parser.add_argument("--version", action="version", version=f"lifmpi {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    if argv and not argv[0].startswith("-") and argv[0] not in COMMANDS:
        raise unknown_name("command", argv[0], COMMANDS)
    for name, purpose in COMMANDS.items():
        command = commands.add_parser(name, help=purpose, description=purpose.capitalize() + ".")
        if argv[:1] == [name]:
            command_module(name).add_arguments(command)
            add_shared(command, seed=None if name == "predict" else 0)
    return parser
