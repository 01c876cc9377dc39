"""Symmetric eigendecompositions that threads can run side by side.

NumPy's releases the GIL but always works in double precision. SciPy's takes half the time in single precision but
holds the GIL, so its LAPACK routine is called directly.
"""

import ctypes
import functools
import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np

_LINKED_TO_BLAS = ("numpy.linalg._umath_linalg", "scipy.linalg.cython_lapack")
_LOCK = threading.Lock()
_restore: list[tuple[Any, int]] = []
_users = 0


def eigh_single(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues, and the eigenvectors as columns, in single precision."""
    size = len(matrix)
    vectors, values = matrix.astype(np.float32, order="C").T, np.empty(size, np.float32)
    work, integers = np.empty(1 + 70 * size + 2 * size**2, np.float32), np.empty(3 + 5 * size, np.intc)
    order, work_size, integer_size, status = (np.array(n, np.intc) for n in (size, work.size, integers.size, 0))
    arrays = order, vectors, order, values, work, work_size, integers, integer_size, status
    _ssyevd()(b"V", b"L", *(array.ctypes.data for array in arrays))
    return np.linalg.eigh(matrix) if status else (values, vectors)


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Keep OpenBLAS from starting threads inside the team's, where the command line has not seen to that."""
    global _users
    with _LOCK:
        if not _users:
            _restore[:] = [(set_threads, get_threads()) for get_threads, set_threads in _thread_controls()]
            for set_threads, _ in _restore:
                set_threads(1)
        _users += 1
    try:
        yield
    finally:
        with _LOCK:
            _users -= 1
            if not _users:
                for set_threads, count in _restore:
                    set_threads(count)


@functools.cache
def _ssyevd() -> Any:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_lapack", "ssyevd")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)


@functools.cache
def _thread_controls() -> list[tuple[Any, Any]]:
    """The wheels of NumPy and SciPy each bring an OpenBLAS, under names of their own."""
    controls = []
    for module in _LINKED_TO_BLAS:
        for name in ("scipy_openblas_{}_num_threads64_", "scipy_openblas_{}_num_threads", "openblas_{}_num_threads"):
            with suppress(AttributeError, ImportError, OSError):
                library = ctypes.CDLL(importlib.import_module(module).__file__)
                controls.append((library[name.format("get")], library[name.format("set")]))
    return controls
