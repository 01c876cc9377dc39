"""How many of a row's neighbours each variable gives, so that a dense one cannot crowd out a sparse one."""

from functools import lru_cache

import numpy as np


def neighbour_factor(variables: int) -> float:
    """Return how many times as many neighbours a row needs as it would with one variable."""
    return 0.75 * (1 + np.sqrt(variables - 1)) if variables else 1.0


@lru_cache(maxsize=256)
def columns_by_variable(available: tuple[int, ...], label: int, count: int) -> tuple[np.ndarray, ...]:
    """Return the columns that each variable fills, nearest first, in the neighbours of the variable `label`.

    Any leading columns are a fair mix, led by the nearest of each variable. One that runs out leaves its columns to
    the others. The row's own variable has √(others) times as many as each other one.
    """
    others = np.sqrt(len(available) - 1)
    turns = [np.arange(min(most, count)) * (1.0 if at == label else others) for at, most in enumerate(available)]
    owners = np.repeat(np.arange(len(turns)), [*map(len, turns)])
    owners = owners[np.lexsort((owners != label, np.concatenate(turns)))[:count]]
    return tuple(np.flatnonzero(owners == at) for at in range(len(available)))
