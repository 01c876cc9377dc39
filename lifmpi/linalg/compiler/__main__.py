"""Compile the kernels that standard input names, and answer each with a line of hexadecimal object code."""

import gc
import importlib
import json
import os
import sys

from lifmpi.linalg.cache import entry_of
from lifmpi.linalg.kernel import INLINED


def serve() -> None:
    gc.set_threshold(1_000_000)  # collecting would take a fifth of the time
    answers = os.fdopen(os.dup(1), "w")
    os.dup2(2, 1)  # numba's debugging options print
    from lifmpi.linalg.compiler.machine_code import object_code

    for line in sys.stdin:
        module, name, entry = json.loads(line)
        function = getattr(importlib.import_module(module), name).__wrapped__
        if entry_of(function) != entry:  # the source has changed since the caller read it
            return
        print(object_code(function, INLINED).hex(), file=answers, flush=True)


if __name__ == "__main__":
    serve()
