"""SciPy's L-BFGS-B, without importing all of `scipy.optimize`, which takes as long as a fit of 100,000 sites."""

import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

import numpy as np
import scipy

Objective = Callable[[np.ndarray], tuple[float, np.ndarray]]

# The compiled routine is private to SciPy, so it is called directly only in releases that the tests have checked.
_CHECKED_RELEASES = ("1.17.",)
_MEMORY = 10  # secant pairs, as in SciPy
_WANTS_EVALUATION, _TOOK_STEP = 3, 1  # the routine's task codes


def descend(objective: Objective, box: Sequence[tuple[float, float]], steps: int, tries: int) -> None:
    """Minimise from the origin inside a finite box, for so many steps with so many tries in each line search.

    Nothing is returned: `objective` gives value and gradient, keeps what it needs, and may raise to end the search.
    """
    routine, size = _compiled_routine(), len(box)
    if routine is None:
        from scipy.optimize import minimize

        options = {"maxcor": _MEMORY, "maxiter": steps, "maxls": tries, "ftol": 0.0, "gtol": 0.0}
        minimize(objective, np.zeros(size), jac=True, method="L-BFGS-B", bounds=box, options=options)
        return
    low, high = np.array(box, dtype=float).T.copy()
    position, value, gradient = np.clip(np.zeros(size), low, high), 0.0, np.zeros(size)
    both_bounded, reals = np.full(size, 2, dtype=np.int32), np.zeros(29)
    work = np.zeros((2 * _MEMORY + 5) * size + (11 * _MEMORY + 8) * _MEMORY)
    indices, task, flags, counters, search = (np.zeros(length, np.int32) for length in (3 * size, 2, 4, 44, 2))
    state, last = (work, indices, task, flags, counters, reals, tries, search), None
    while steps:
        routine(_MEMORY, position, low, high, both_bounded, value, gradient, 0.0, 0.0, *state)
        if task[0] == _TOOK_STEP:
            steps -= 1
        elif task[0] != _WANTS_EVALUATION:
            break
        else:
            if last is None or (last[0] != position).any():
                last = position.copy(), *objective(position.copy())
            value, gradient = float(last[1]), np.array(last[2], dtype=float)


@cache
def _compiled_routine() -> Any:
    name = "scipy.optimize._lbfgsb"
    if not scipy.__version__.startswith(_CHECKED_RELEASES):
        return None
    if name in sys.modules:
        return sys.modules[name].setulb
    found = importlib.machinery.PathFinder.find_spec(name, [f"{folder}/optimize" for folder in scipy.__path__])
    if found is None or found.loader is None:
        return None
    module = importlib.util.module_from_spec(found)
    found.loader.exec_module(module)
    return module.setulb
