"""`lifmpi.map`"""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.api.caller_targets import TargetArguments, given_at
from lifmpi.api.collective import run_call
from lifmpi.api.estimate import estimate
from lifmpi.api.estimate_keywords import EstimateKeywords
from lifmpi.api.fit_result import Fit
from lifmpi.api.frames import index_of, is_labelled
from lifmpi.api.keywords import check_keywords
from lifmpi.api.predict import collect_prediction, with_caller_labels, with_unused_variables
from lifmpi.data.columns.points import is_geometry
from lifmpi.estimators.settings import option_names
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.team import Team
from lifmpi.prediction.results import Prediction
from lifmpi.reporting.plots.validation import with_plots
from lifmpi.system.progress import Clock
from lifmpi.validation.result import Validation
from lifmpi.workflows.checkpointing import RunControl
from lifmpi.workflows.mapping import run_map
from lifmpi.workflows.requests import MapRequest, PredictRequest, TargetRequest

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


@dataclass(frozen=True, repr=False, kw_only=True)
class Map(Prediction):
    """A `Prediction` with the `fit` that it came from, that fit's `validation`, and any `totals`."""

    fit: Fit
    validation: Validation | None
    totals: list[dict[str, Any]] | None = None


def map(
    data: Any = None,
    values: "ArrayLike | str | None" = None,
    *,
    at: Any = None,
    grid: Sequence[int] | str | None = None,
    cell_size: "ArrayLike | None" = None,
    extent: "ArrayLike | None" = None,
    fill: bool = False,
    times: "ArrayLike | str | None" = None,
    over: Any = None,
    mask: Any = None,
    max_distance: float | None = None,
    at_crs: Any = None,
    unseen: str = "refuse",
    samples: int = 0,
    quantiles: "ArrayLike | None" = None,
    exceeds: "ArrayLike | None" = None,
    parameters: bool = False,
    total: bool = False,
    weights: Any = None,
    by: Any = None,
    family: str = "auto",
    calibrate: bool = True,
    seed: int = 0,
    threads: int | None = None,
    comm: Any = None,
    **options: Any,
) -> Map:
    """Choose a model for the targets, fit, validate and calibrate it, and krige, as the command `lifmpi map` does.

    The result is a `Prediction` with two more attributes: `fit` is the `Fit`, and `validation` is its `Validation` for
    these targets, or None if the data allow none. Its `warnings` are those that bear on the map.

    Give the targets in one way. By default they are a grid over the data.

    Parameters
    ----------
    data, values : as in `estimate`
    at : targets, as the `coords` of `Fit.predict`. If the fit has covariates or a time, give a frame, an xarray
        object or a file that has those too.
    grid : the numbers of cells of a regular grid, such as (200, 100) or "200x100". The results are (ny, nx).
    cell_size, extent : as in `Fit.grid`
    fill : whether the targets are the rows or cells of the data that have no value. The results then have the shape of
        the data, and keep each measured value, with a standard deviation of 0. Only the gaps count in `score`.
    times, over, mask, max_distance, at_crs, unseen, samples, quantiles, exceeds, parameters : as in `Fit.predict`
    total, weights, by : whether the result has `totals`, as from `Fit.total`
    family, calibrate, seed, threads, comm : as in `estimate`, but by default the model is chosen and calibrated
    options : any other keywords of `estimate` but `distributed`, such as `value`, `covariates` and `checkpoint`

    Examples
    --------
    >>> import lifmpi, numpy as np
    >>> coords = np.random.default_rng(0).random((200, 2))
    >>> result = lifmpi.map(coords, lifmpi.simulate(coords, parameters={"nugget": 0.1}), grid=(40, 30))
    >>> result.mean.shape, result.fit.n
    ((30, 40), 200)
    >>> result.validation.rmse < result.validation.baselines["average"]["rmse"]
    True
    """
    bound = inspect.signature(estimate).bind(data, values, family=family, calibrate=calibrate, seed=seed, **options)
    bound.apply_defaults()
    keywords = EstimateKeywords(**bound.arguments)
    local_data, local_targets = keywords.local_data(), PerRank(TargetArguments(at))

    def job(team: Team) -> Map:
        control = RunControl(Clock("read"))
        shared = [name for name in bound.arguments if name not in ("distributed", "options")]
        check_keywords(map, options, [*shared, *option_names()])
        estimation = keywords.request(local_data)
        targets = TargetRequest(
            at=None if at is None else given_at(local_targets),
            fill=estimation.data if fill else None,
            grid=grid if grid is None or isinstance(grid, str) else "x".join(str(size) for size in np.ravel(grid)),
            cell_size=cell_size,
            extent=extent,
            times=times,
            over=over,
            at_crs=at_crs,
            mask=mask,
            max_distance=max_distance,
            unseen=unseen,
            total=bool(total),
            weights=weights,
            by=by,
        )
        prediction = PredictRequest(
            targets, samples=samples, quantiles=quantiles, exceeds=exceeds, parameters=bool(parameters), in_memory=True
        )
        result = run_map(team, MapRequest(estimation, prediction), control)
        kriged = team.run(collect_prediction, team, result.fit, result.kriged, targets, False).local
        return Map(
            **vars(replace(kriged, warnings=tuple(result.warnings))),
            fit=keywords.result(team, result.fit),
            validation=result.validation and with_plots(result.fit, result.validation),
            totals=result.kriged.totals,
        )

    result = run_call(comm, threads, job, local_data, local_targets)
    if comm and comm.rank:
        return result
    if fill:
        source = keywords.coords if data is None else data
        index = None if is_labelled(source) or is_geometry(source) else index_of(values)
        return with_caller_labels(result, source if index is None else index)
    given = over if at is None else at
    return with_caller_labels(with_unused_variables(result, given), given)
