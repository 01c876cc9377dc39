"""Symmetric eigendecompositions that threads can run side by side.

NumPy's releases the GIL but always works in double precision. SciPy's takes half the time in single precision but
holds the GIL, so its LAPACK routine is called directly.
"""

import ctypes
import functools
from typing import Any

import numpy as np


def eigh_single(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the eigenvalues, and the eigenvectors as columns, in single precision."""
    size = len(matrix)
    vectors, values = matrix.astype(np.float32, order="C").T, np.empty(size, np.float32)
    work, integers = np.empty(1 + 70 * size + 2 * size**2, np.float32), np.empty(3 + 5 * size, np.intc)
    order, work_size, integer_size, status = (np.array(n, np.intc) for n in (size, work.size, integers.size, 0))
    arrays = order, vectors, order, values, work, work_size, integers, integer_size, status
    _ssyevd()(b"V", b"L", *(array.ctypes.data for array in arrays))
    return np.linalg.eigh(matrix) if status else (values, vectors)


@functools.cache
def _ssyevd() -> Any:
    from numba.extending import get_cython_function_address

    address = get_cython_function_address("scipy.linalg.cython_lapack", "ssyevd")
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * 11)(address)
