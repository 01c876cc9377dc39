"""Memory for kernels: aligned work space, and an arena for small arrays that live long."""

import ctypes
import threading
from typing import Any

import numpy as np

from lifmpi.linalg.lanes import LANES

_CHUNK = 1 << 23  # bytes, for which NumPy asks the system for huge pages
_CACHE_LINE = 64  # bytes
_arena = threading.local()


def aligned(rows: int, columns: int, zeroed: bool = True) -> np.ndarray:
    """Return an array in which no vector straddles two cache lines, if `columns` is a multiple of eight."""
    memory = (np.zeros if zeroed else np.empty)(rows * columns + LANES)
    start = -(ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) // 8) % LANES
    return memory[start : start + rows * columns].reshape(rows, columns)


def on_stack(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """In a kernel, and outside its loops: return a small array of zeros."""
    return np.zeros(shape, dtype)


def arena_copy(array: np.ndarray, dtype: Any = None) -> np.ndarray:
    """Return a copy within a large chunk of memory, which takes far fewer page faults than many small arrays."""
    dtype = np.dtype(dtype or array.dtype)
    size, spare = array.size * dtype.itemsize, getattr(_arena, "spare", ())
    if size > len(spare):
        spare = np.empty(max(size, _CHUNK), np.uint8)
    copy = np.asarray(spare[:size], np.uint8).view(dtype).reshape(array.shape)
    _arena.spare = spare[-(-size // _CACHE_LINE) * _CACHE_LINE :]
    copy[...] = array
    return copy
