"""Holding BLAS to one thread. Its threads would crowd the team's, and its last bits depend on their number."""

import functools
import importlib
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

_VARIABLES = ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "BLIS_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
_LOCK = threading.Lock()
_limit = ExitStack()
_users = 0  # the callers that are within `one_blas_thread`


def load_blas_with_one_thread() -> None:
    """For the command line, before NumPy is imported. BLAS then never starts threads, which shortens start-up."""
    global _users
    if "numpy" not in sys.modules:
        os.environ.update(dict.fromkeys(_VARIABLES, "1"))
        _users += 1  # never released, so `one_blas_thread` has nothing to do


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit applies to the whole process, so it is lifted when the last of several callers leaves."""
    global _users
    with _LOCK:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                _limit.close()


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    importlib.import_module("scipy.linalg")  # it may bring a BLAS of its own, and only loaded ones are found
    return ThreadpoolController()
