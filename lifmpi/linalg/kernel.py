"""The two decorators of compiled code: `kernel` for what Python calls, `inlined` for what kernels call.

A kernel has exactly one signature, read from its annotations. It is compiled or loaded at its first call and
releases the GIL, so that the team's threads run it side by side. It may call `inlined` functions of its own file
and of the shared files listed in `cache.py`. Neither can allocate: work space is an argument, or `scratch.on_stack`.
"""

import functools
import os
import threading
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

import numpy as np

from lifmpi.linalg.arguments import ArrayKind

# C-contiguous, writable arrays; the digit is the number of axes.
Floats = Annotated[np.ndarray, ArrayKind(np.dtype(float), 1)]
Floats2 = Annotated[np.ndarray, ArrayKind(np.dtype(float), 2)]
Floats3 = Annotated[np.ndarray, ArrayKind(np.dtype(float), 3)]
Shorts2 = Annotated[np.ndarray, ArrayKind(np.dtype(np.int16), 2)]
Ints = Annotated[np.ndarray, ArrayKind(np.dtype(np.int32), 1)]
Ints2 = Annotated[np.ndarray, ArrayKind(np.dtype(np.int32), 2)]
Longs = Annotated[np.ndarray, ArrayKind(np.dtype(np.int64), 1)]
Longs2 = Annotated[np.ndarray, ArrayKind(np.dtype(np.int64), 2)]
Longs3 = Annotated[np.ndarray, ArrayKind(np.dtype(np.int64), 3)]

Function = TypeVar("Function", bound=Callable[..., Any])

IS_INTERPRETED = os.environ.get("NUMBA_DISABLE_JIT", "0") not in ("", "0")
INLINED: list[Callable[..., Any]] = []
_LOADING = threading.Lock()


def inlined(function: Function) -> Function:
    """Mark a part of a kernel."""
    INLINED.append(function)
    return function


def kernel(function: Function) -> Function:
    """Compile `function` for the types of its annotations, when it is first called."""
    compiled, vars(function)["source_stamp"] = None, _source_stamp(function.__code__.co_filename)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _LOADING:
                compiled = compiled or _load(function)
        return compiled(*arguments)

    return function if IS_INTERPRETED else cast(Function, call)


def compile_ahead(kernels: Sequence[Any], threads: int) -> None:
    """In a first run, start on the kernels that a job will need. Ranks that share a cache share out the work."""
    from lifmpi.linalg.cache import cache_folder, entry_of, read_entry

    functions = [] if IS_INTERPRETED or not cache_folder() else [one.__wrapped__ for one in kernels]
    if missing := [function for function in functions if not read_entry(entry_of(function))]:
        from lifmpi.linalg.compiling import compile_in_background

        compile_in_background(missing, threads)


def tuple_of(*arrays: Any) -> tuple[ArrayKind, ...]:
    """Describe a tuple of arrays of these types, for `Annotated`."""
    return tuple(array.__metadata__[0] for array in arrays)


def _load(function: Callable[..., Any]) -> Callable[..., Any]:
    from lifmpi.linalg.cache import entry_of, read_entry
    from lifmpi.linalg.loader import linked

    if not (code := read_entry(entry_of(function))):
        from lifmpi.linalg.compiling import compile_once

        code = compile_once(function, INLINED)
    return linked(function, code)


@functools.cache
def _source_stamp(file: str) -> int:
    """It is taken at import, so that it belongs to the source that runs."""
    try:
        return zlib.crc32(Path(file).read_bytes())
    except OSError:
        return 0
