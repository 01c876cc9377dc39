"""Numbers such as -9999, which may stand for no data."""

import re

import numpy as np

from lifmpi.runtime.cautions import Caution
from lifmpi.runtime.peers import ALONE, Peers

_NINES = re.compile(r"-99+(\.9+|\.0|\.25)|999+(\.9+|\.0)")
_INTEGER_FILLS = (-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, -8888, -7777)


def sentinel_warnings(name: str, column: np.ndarray, low: float, high: float, peers: Peers) -> list[Caution]:
    warnings = []
    for value in (float(low), float(high)):
        # Through single precision, in which -999.9 is often stored.
        usual = abs(value) >= 1e20 or value in _INTEGER_FILLS or _NINES.fullmatch(str(np.float32(value)))
        if usual and stands_apart(column, value, peers):
            text = repr(value).removesuffix(".0")
            message = (
                f"'{name}' is {text} in {peers.count((column == value).sum()):,} of {peers.count(len(column)):,} rows, "
                f"far outside the rest: if that stands for no data, give --missing {text} (NaN in Python)"
            )
            warnings.append(Caution("sentinel", message))
    return warnings


def stands_apart(column: np.ndarray, value: float, peers: Peers = ALONE) -> bool:
    """Say whether `value` lies outside the rest of the column by more than half the spread of that rest."""
    rest = column[(column != value) & np.isfinite(column)]
    low, high = map(float, peers.extremes(rest.min(initial=np.inf), rest.max(initial=-np.inf)))
    return low <= high and max(low - value, value - high) > 0.5 * (high - low)
