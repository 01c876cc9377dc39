"""`lifmpi.detect`"""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.api.collective import run_call
from lifmpi.api.keywords import check_keywords
from lifmpi.changepoints.detection import Question, detect_in, too_short
from lifmpi.changepoints.result import Detection
from lifmpi.data.arrays import as_matrix
from lifmpi.data.checks import check_observations
from lifmpi.runtime.team import Team

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def detect(
    values: "ArrayLike | None" = None,
    coords: "ArrayLike | None" = None,
    *,
    test: str = "glrt",
    false_alarm: float = 0.05,
    burn_in: float | None = None,
    family: str = "matern",
    fix: Mapping[str, float] | None = None,
    mean: str = "constant",
    seed: int = 0,
    threads: int | None = None,
    comm: Any = None,
    **unknown: Any,
) -> Detection:
    """Test a correlated series for one shift in its mean: value(t) = level + shift · [t ≥ position] + field + noise.

    Rows with NaN are dropped. Bad input raises `InputError`.

    Parameters
    ----------
    values : (n,)
    coords : (n,), by default 0, 1, ... The position and the range are in its units.
    test : "glrt", the likelihood ratio, or "cusum"
    false_alarm : the greatest chance of finding a change where there is none
    burn_in : points, or a share below 1, at the start that have no change. Parameters of the covariance that are not
        in `fix` are estimated from them, and by default from the whole series.
    mean : "constant", or "zero" if it steps from -shift / 2 to shift / 2
    family, fix, seed, threads, comm : as in `estimate`

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> values = np.random.default_rng(0).normal(size=300) + 5 * (np.arange(300) >= 180)
    >>> found = lifmpi.detect(values)
    >>> found.change, found.index
    (True, 180)
    """

    def job(team: Team) -> Detection:
        check_keywords(detect, unknown)
        question = Question(test, false_alarm, burn_in, family, fix, mean, seed)
        count = len(as_matrix(values, "values")[0])
        if count < 2:
            raise too_short(count)
        return detect_in(team, check_observations(np.arange(count) if coords is None else coords, values), question)[0]

    return run_call(comm, threads, job)
