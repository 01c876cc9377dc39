"""The two decorators of compiled code: `kernel` for what Python calls, `inlined` for what kernels call.

A kernel has exactly one signature, read from its annotations. It is compiled or loaded at its first call and
releases the GIL, so that the team's threads run it side by side. It may call `inlined` functions of its own file
and of the shared files listed in `cache.py`.
"""

import functools
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, TypeVar, cast

import numba
import numpy as np
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

from lifmpi.linalg.cache import cache_folder, sole_writer, source_stamp
from lifmpi.system.progress import explain_wait

# C-contiguous, writable arrays; the digit is the number of axes.
Floats = Annotated[np.ndarray, numba.float64[::1]]
Floats2 = Annotated[np.ndarray, numba.float64[:, ::1]]
Floats3 = Annotated[np.ndarray, numba.float64[:, :, ::1]]
Shorts2 = Annotated[np.ndarray, numba.int16[:, ::1]]
Ints = Annotated[np.ndarray, numba.int32[::1]]
Ints2 = Annotated[np.ndarray, numba.int32[:, ::1]]
Longs = Annotated[np.ndarray, numba.int64[::1]]
Longs2 = Annotated[np.ndarray, numba.int64[:, ::1]]
Longs3 = Annotated[np.ndarray, numba.int64[:, :, ::1]]

Function = TypeVar("Function", bound=Callable[..., Any])

_SCALARS = {int: numba.int64, float: numba.float64, bool: numba.boolean}
_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_CONFIG: Any = numba.config
_COMPILING = "compiling for this processor; later runs skip this step"
_LOADING = threading.Lock()


def inlined(function: Function) -> Function:
    """Compile a part of a kernel. It cannot allocate or return arrays, which spares it all reference counting."""
    options = {**_OPTIONS, "no_cpython_wrapper": True, "forceinline": True, "_nrt": False}
    return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile `function` for the types of its annotations, when it is first called."""
    compiled, stamp = None, source_stamp(function.__code__.co_filename)

    @functools.wraps(function)
    def call(*arguments: Any) -> Any:
        nonlocal compiled
        if compiled is None:
            with _LOADING:
                compiled = compiled or _load(function, stamp)
        return compiled(*arguments)

    return function if _CONFIG.DISABLE_JIT else cast(Function, call)


def compile_afresh(function: Callable[..., Any]) -> Any:
    """Return numba's dispatcher for a plain function, compiled without the cache, so that it can be inspected."""
    return numba.njit(_signature(function), **_OPTIONS)(function)


def _signature(function: Callable[..., Any]) -> tuple[Any, ...]:
    hints = [hint for name, hint in function.__annotations__.items() if name != "return"]
    return tuple(_SCALARS.get(hint) or hint.__metadata__[0] for hint in hints)


def _load(function: Callable[..., Any], stamp: str) -> Any:
    folder = cache_folder()
    if folder is None:
        explain_wait(_COMPILING)
        return compile_afresh(function)
    signature = _signature(function)
    dispatcher = numba.njit(**_OPTIONS)(function)
    users_folder, _CONFIG.CACHE_DIR = _CONFIG.CACHE_DIR, str(folder / stamp)
    try:
        store = FunctionCache(function)
    finally:
        _CONFIG.CACHE_DIR = users_folder
    if not _restore(dispatcher, store, signature):
        explain_wait(_COMPILING)
        with sole_writer(folder / f"{function.__module__}.{function.__name__}.lock"):
            if not _restore(dispatcher, store, signature):
                dispatcher.compile(signature)
                with suppress(OSError):  # a full disk costs the next run its time, not this run its result
                    store.flush()
                    store.save_overload(signature, dispatcher.overloads[signature])
    dispatcher.disable_compile()
    return dispatcher


def _restore(dispatcher: Any, store: FunctionCache, signature: tuple[Any, ...]) -> bool:
    """Load cached code. numba's own way first imports its whole compiler, which takes longer than a small fit."""
    try:
        rtsys.initialize(dispatcher.targetctx)
        found = store._load_overload(signature, dispatcher.targetctx)
    except Exception:  # a damaged entry is as good as none
        return False
    if found is not None:
        dispatcher.add_overload(found)
    return found is not None
