"""Priorities by their octave. Sites of one octave find about as many earlier ones within a given distance."""

import numpy as np

from lifmpi.linalg.kernel import inlined

OCTAVES = 64  # more than a random priority can reach


@inlined
def octave_of(priority: float) -> int:
    """Return the greatest octave with priority < 2^-octave."""
    exponent: int = np.float64(priority).view(np.int64) >> 52  # type: ignore[assignment]
    return min(max(1022 - exponent, 0), OCTAVES - 1)


@inlined
def sort_by_octave(priorities: np.ndarray, joined: int, ends: np.ndarray, order: np.ndarray) -> None:
    """Sort stably into classes of so many `joined` octaves. The `ends` of the classes start as OCTAVES + 1 zeros."""
    for priority in priorities:
        ends[octave_of(priority) // joined + 1] += 1
    for octave in range(OCTAVES):
        ends[octave + 1] += ends[octave]
    for row in range(len(priorities)):
        own = octave_of(priorities[row]) // joined
        order[ends[own]] = row
        ends[own] += 1
