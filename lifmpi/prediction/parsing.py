"""Lists of numbers, as flags and arguments give them."""

from typing import Any

import numpy as np


def parse_numbers(given: Any) -> np.ndarray:
    """Return numbers, or text like "1,2", as an array. Anything else gives NaN, for the caller's check to refuse."""
    try:
        return np.array(given.split(",") if isinstance(given, str) else given, dtype=float)
    except (TypeError, ValueError):
        return np.array(np.nan)
