"""`lifmpi.detect`"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.api.collective import run_call
from lifmpi.api.frames import Columns, as_names, select_columns
from lifmpi.api.keywords import check_keywords
from lifmpi.changepoints.detection import DetectionTest, too_short
from lifmpi.changepoints.result import Detection
from lifmpi.data.checks.values import check_observations
from lifmpi.data.columns.arrays import as_matrix
from lifmpi.data.observations import Observations
from lifmpi.data.times.units import units_of
from lifmpi.io.arrays.xarray_objects import is_xarray
from lifmpi.parallel.team import Team
from lifmpi.reporting.plots.canvas import pyplot_figure
from lifmpi.reporting.plots.change import change_figure
from lifmpi.system.errors import InputError
from lifmpi.workflows.detection import run_detect
from lifmpi.workflows.paths import as_paths, is_path
from lifmpi.workflows.requests import DataFiles, DetectRequest

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def detect(
    values: Any = None,
    coords: "ArrayLike | str | None" = None,
    *,
    value: str | None = None,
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
    values : (n,); or a data frame, an xarray object or the path of a file, with names for `coords` and `value`
    coords : (n,), by default 0, 1, ... The position and the range are in its units, and dates count in days since 1970.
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
        question = DetectionTest(test, false_alarm, burn_in, family, fix, mean, seed)
        series, warnings = _series(values, coords, value)
        found = run_detect(team, DetectRequest(series, question))
        return replace(found, warnings=warnings + found.warnings, _draw=partial(pyplot_figure, change_figure))

    return run_call(comm, threads, job)


def _series(data: Any, coords: Any, value: str | None) -> tuple[DataFiles | Observations, list[str]]:
    if is_path(data):
        if coords is not None and as_names(coords) is None:
            raise InputError("beside the path of a file, give the name of the column as coords")
        return DataFiles(as_paths(data), as_names(coords), as_names(value)), []
    if isinstance(coords, str) or value is not None:
        if coords is None:
            raise InputError("beside value, name the column of the times as coords")
        data = data.to_frame() if hasattr(data, "iloc") and data.ndim == 1 else data
        coords, data, *_ = select_columns(data, Columns(coords, value, None, None, None), ())[0]
    count, warnings = len(as_matrix(data, "values")[0]), []
    if count < 2:
        raise too_short(count)
    observations = check_observations(np.arange(count) if coords is None else coords, data)
    if coords is None and _has_own_times(data):
        warnings.append("the points are taken as evenly spaced from 0: to go by the series' index, give it as coords")
    names = () if coords is None else as_matrix(coords, "coords")[1]
    return replace(observations, coord_names=names or ("",), time_units=units_of(coords)), warnings


def _has_own_times(data: Any) -> bool:
    indexes = [*data.indexes.values()] if is_xarray(data) else [data.index] if hasattr(data, "iloc") else []
    return any(index.dtype.kind in "iufM" and not np.array_equal(index, np.arange(len(index))) for index in indexes)
