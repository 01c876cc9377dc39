"""Work space for kernels."""

import ctypes

import numpy as np

from lifmpi.linalg.lanes import LANES


def aligned(rows: int, columns: int, zeroed: bool = True) -> np.ndarray:
    """Return an array in which no vector straddles two cache lines, if `columns` is a multiple of eight."""
    memory = (np.zeros if zeroed else np.empty)(rows * columns + LANES)
    start = -(ctypes.addressof(ctypes.c_char.from_buffer(memory.data)) // 8) % LANES
    return memory[start : start + rows * columns].reshape(rows, columns)
