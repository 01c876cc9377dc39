"""Compiling in child processes, since numba compiles one function at a time in each process.

It also keeps numba and its settings out of the caller's own process. `compiler/__main__.py` is the other end.
"""

import atexit
import json
import os
import subprocess
import sys
import threading
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

from lifmpi.linalg.cache import entry_of, read_entry, sole_writer, write_entry
from lifmpi.system.progress import explain_wait

_IDLE_SECONDS = 10.0  # after which a compiler ends, and gives back its memory
_idle: dict["_Compiler", threading.Timer] = {}
_running: set["_Compiler"] = set()


def compile_once(function: Callable[..., Any], parts: Sequence[Callable[..., Any]]) -> bytes:
    """Return a kernel's object code. If another thread or rank is compiling it, wait for theirs."""
    explain_wait("compiling for this processor; later runs skip this step")
    with sole_writer(entry := entry_of(function)):
        if code := read_entry(entry) or _compile_in_child(function):
            return code
        from lifmpi.linalg.compiler.machine_code import object_code

        write_entry(entry, code := object_code(function, parts))
        return code


def compile_in_background(functions: Sequence[Callable[..., Any]], threads: int) -> None:
    """Have so many threads compile, in the background, those of the kernels that nobody else has begun."""

    def work() -> None:
        for function in functions:
            with sole_writer(entry_of(function), waits=False) as is_mine:
                if is_mine and not read_entry(entry_of(function)):
                    _compile_in_child(function)

    for _ in range(min(threads, len(functions))):
        threading.Thread(target=work, daemon=True).start()


def _compile_in_child(function: Callable[..., Any]) -> bytes | None:
    """Return None if no child can be started, or it cannot import the same kernel."""
    try:
        compiler, timer = _idle.popitem()
        timer.cancel()
    except KeyError:
        try:
            compiler = _Compiler()
        except (OSError, TypeError):  # an embedded Python may have no executable
            return None
    if not (code := compiler.compile(function)):
        compiler.close()
        return None
    write_entry(entry_of(function), code)
    _idle[compiler] = timer = threading.Timer(_IDLE_SECONDS, _close_if_idle, [compiler])
    timer.daemon = True
    timer.start()
    return code


class _Compiler:
    def __init__(self) -> None:
        path = os.pathsep.join(map(os.path.abspath, sys.path))
        # numba would optimise every part again within each of its callers, so the whole is optimised once instead.
        settings = {"NUMBA_OPT": "0", "OPENBLAS_NUM_THREADS": "1", "PYTHONPATH": path}
        self._child: Any = subprocess.Popen(
            [sys.executable, "-P", "-m", "lifmpi.linalg.compiler"],  # -P: the working folder must shadow no module
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, **settings},
            start_new_session=True,  # the signals that stop a fit are not for it
        )
        _running.add(self)

    def compile(self, function: Callable[..., Any]) -> bytes | None:
        with suppress(OSError, ValueError):
            order = json.dumps([function.__module__, function.__name__, entry_of(function)])
            self._child.stdin.write(f"{order}\n".encode())
            self._child.stdin.flush()
            answer = self._child.stdout.readline()
            return bytes.fromhex(answer.decode()) if answer.endswith(b"\n") else None
        return None

    def close(self) -> None:
        _running.discard(self)
        with suppress(OSError), self._child:
            self._child.kill()


def _close_if_idle(compiler: _Compiler) -> None:
    if _idle.pop(compiler, None):
        compiler.close()


@atexit.register
def _close_all() -> None:
    for compiler in [*_running]:
        compiler.close()
