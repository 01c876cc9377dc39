"""Warnings of sentinels: numbers such as -9999 that may be undeclared codes for no data."""

import re

import numpy as np

from lifmpi.data import rules
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.system.fit_warnings import FitWarning

_NINES = re.compile(r"-99+(\.9+|\.0|\.25)|999+(\.9+|\.0)")
_SMALL_CODES = (-1, -2, -9, -9.9, -9.99, -99, -99.9, -999)
_INTEGER_FILLS = (-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, -8888, -7777)


def sentinel_warnings(
    name: str, column: np.ndarray, low: float, high: float, is_measured: bool, peers: Peers
) -> list[FitWarning]:
    """Collective: test a column's minimum and maximum. `is_measured` is false for a coordinate, where -1 is usual."""
    warnings = []
    for value in (float(low), float(high)):
        # Through single precision, in which -999.9 is often stored.
        is_customary = abs(value) >= 1e20 or value in _INTEGER_FILLS or _NINES.fullmatch(str(np.float32(value)))
        is_apart = is_customary and stands_apart(column, value, peers)
        if is_apart or (is_measured and value == low and _is_only_negative(column, value, peers)):
            text = repr(value).removesuffix(".0")
            sign = "far outside the rest" if is_apart else "and no other value is negative"
            message = (
                f"'{name}' is {text} in {peers.count((column == value).sum()):,} of {peers.count(len(column)):,} rows, "
                f"{sign}: if that stands for no data, give --missing {text} (NaN in Python)"
            )
            warnings.append(FitWarning("sentinel", message))
    return warnings


def _is_only_negative(column: np.ndarray, value: float, peers: Peers) -> bool:
    """Amounts are often marked -1 or -9 where none was measured. A short scale such as -1, 0, 1 is something else."""
    if value not in _SMALL_CODES or peers.count((column == value).sum()) < rules.SENTINEL_REPEATS:
        return False
    rest = column[column > value]
    return not peers.any((rest < 0).any()) and peers.any(((rest % 1 != 0) | (rest >= 10)).any())


def stands_apart(column: np.ndarray, value: float, peers: Peers = ALONE) -> bool:
    """Say whether `value` lies far outside the range of the column's other values."""
    rest = column[(column != value) & np.isfinite(column)]
    low, high = map(float, peers.extremes(rest.min(initial=np.inf), rest.max(initial=-np.inf)))
    return low <= high and max(low - value, value - high) > rules.SENTINEL_GAP * (high - low)
