"""From the arguments of `Fit.predict` and `Fit.grid` to a request, and from a kriged map to a caller's `Prediction`."""

import copy
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from lifmpi.api.caller_targets import TargetArguments, given_at
from lifmpi.api.collective import LocalFit, run_with_fit
from lifmpi.api.frames import is_labelled
from lifmpi.api.keywords import split_covariates
from lifmpi.api.prediction_labels import Labels
from lifmpi.data.checks.shapes import check_same_index
from lifmpi.data.columns.points import is_geometry
from lifmpi.data.meshes import as_mesh, reshaped
from lifmpi.data.rows import only_rows
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.routing import gather_rows
from lifmpi.parallel.team import Team
from lifmpi.prediction.results import Prediction, with_arrays
from lifmpi.prediction.targets.checks import unused_variables
from lifmpi.reporting.sampling import shown_times, with_few_sites
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.workflows.paths import paths_of
from lifmpi.workflows.prediction import KrigedMap, run_predict
from lifmpi.workflows.requests import PredictRequest, TargetFile, TargetRequest
from lifmpi.workflows.targets.rows import Layout

AnyPrediction = TypeVar("AnyPrediction", bound=Prediction)


def predict_for_caller(
    fit: LocalFit,
    at: TargetArguments | None,
    covariates: Any,
    threads: int | None,
    comm: Any,
    *,
    distributed: bool = False,
    neighbours: int | None = None,
    samples: int = 0,
    seed: int | None = None,
    quantiles: Any = None,
    exceeds: Any = None,
    parameters: bool = False,
    **where: Any,
) -> Prediction:
    """Without `at`, predict on a grid. `where` are further fields of the `TargetRequest`."""
    covariates, rasters = split_covariates(covariates)
    coords, time = (at.coords, at.time) if at else (None, None)
    arguments = PerRank(TargetArguments(coords, covariates, time))

    def job(team: Team, fitted: FittedModel) -> Prediction | PerRank[Prediction]:
        is_over_polygons = _check_targets(arguments.local, at is None, distributed, where)
        given = None if at is None or is_over_polygons else given_at(arguments, distributed)
        targets = TargetRequest(at=given, rasters=rasters, **where)
        request = PredictRequest(
            targets, neighbours, samples, seed, quantiles, exceeds, parameters=parameters, in_memory=True
        )
        own = team.run(collect_prediction, team, fitted, run_predict(team, fitted, request), targets, distributed)
        return own if distributed else own.local

    result = run_with_fit(comm, threads, fit, job, arguments)
    prediction = result.local if isinstance(result, PerRank) else result
    if not distributed and comm and comm.rank:
        return prediction
    given = where.get("over") if coords is None else coords
    return with_caller_labels(with_unused_variables(prediction, given), given)


def totals_for_caller(
    fit: LocalFit, at: TargetArguments, threads: int | None, comm: Any, neighbours: Any, seed: Any, **where: Any
) -> list[dict[str, Any]]:
    """`where` are further fields of the `TargetRequest`."""
    covariates, rasters = split_covariates(at.covariates)
    arguments = PerRank(at._replace(covariates=covariates))

    def job(team: Team, fitted: FittedModel) -> list[dict[str, Any]]:
        check_same_index(targets=at.coords, weights=where["weights"], by=where["by"])
        is_grid = at.coords is None
        _check_targets(arguments.local, is_grid, False, where)
        targets = TargetRequest(at=None if is_grid else given_at(arguments), rasters=rasters, total=True, **where)
        kriged = run_predict(team, fitted, PredictRequest(targets, neighbours, seed=seed))
        for warning in kriged.warnings:
            progress.warn(warning)
        return kriged.totals or []

    return run_with_fit(comm, threads, fit, job, arguments)


def _check_targets(at: TargetArguments, is_grid: bool, distributed: bool, where: dict[str, Any]) -> bool:
    """Refuse arguments that contradict each other, and say whether the targets are polygons."""
    averaging = TargetRequest(over=where.get("over"))
    if averaging.is_over_polygons and (is_grid or distributed or at.coords is not None):
        raise InputError(
            'the polygons of `over` are the targets, which rank 0 gives: leave out any others, or give over="cells"'
        )
    if (averaging.is_over_polygons or is_grid) and at.covariates is not None:
        raise InputError("a grid or polygons take covariates as a dictionary of the paths of rasters")
    if where.get("cell_size") is not None and not (is_grid or averaging.is_over_cells):
        raise InputError('cell_size needs over="cells". For a grid of such cells, use `Fit.grid`')
    return averaging.is_over_polygons


def collect_prediction(
    team: Team, fit: FittedModel, kriged: KrigedMap, request: TargetRequest, distributed: bool
) -> PerRank[Prediction]:
    """Collective: gather the results on the master, unless they are to stay `distributed`. Shape and label them."""
    peers, plan, prediction = team.peers, kriged.plan, kriged.prediction
    layout, places, measured, axes = plan.layout, plan.places, plan.measured, plan.axes and tuple(plan.axes)
    plotted = None if axes else plan.plotted_coords
    times = shown_times(fit, plan.plotted_coords, prediction.sd, axes, peers)
    if not distributed:
        places = places._replace(coords=gather_rows(peers, places.coords))
        order: Any = slice(None)
        if plan.as_raster and peers.is_master and (mesh := as_mesh(places.coords)):
            axes, order = mesh
            is_in_file_order = (np.diff(order) == 1).all()
            layout = Layout(tuple(map(len, axes[::-1])), raster=layout.raster if is_in_file_order else None)

        def gathered(rows: np.ndarray) -> np.ndarray:
            return gather_rows(peers, rows)[order]

        prediction = with_arrays(prediction, gathered)
        plotted, measured = (None if rows is None else gathered(rows) for rows in (plotted, measured))
    if layout.shape and (distributed or peers.is_master):
        prediction = replace(prediction, **reshaped(vars(prediction), layout.shape), axes=axes or None)
    if isinstance(request.at, TargetFile):  # whoever gives arrays knows which of them hold NaN
        prediction = replace(prediction, warnings=(*kriged.about_empty, *prediction.warnings))
    labels = Labels(
        fit=replace(fit, observations=only_rows(fit.observations, np.empty(0, int)), trace=[]),
        marked=with_few_sites(fit, peers, times=times),
        questions=kriged.questions,
        is_average=request.over is not None,
        places=places,
        plotted_coords=None if plotted is None else plotted.copy(),
        layout=layout,
        polygons=plan.polygons,
        measured=measured,
        inputs=tuple(paths_of(*request.inputs)),
    )
    return PerRank(replace(prediction, _labels=labels))


def with_caller_labels(prediction: AnyPrediction, given: Any) -> AnyPrediction:
    """Let the results take the index, geometry or coordinates of the object that the targets came from."""
    if not (is_labelled(given) or is_geometry(given)):
        return prediction
    return replace(prediction, _labels=replace(prediction._labels, given=copy.copy(given)))


def with_unused_variables(prediction: AnyPrediction, given: Any) -> AnyPrediction:
    """Warn if labelled targets have values of the fit's variables, which cokriging could have used."""
    columns = [str(name) for name in getattr(given, "columns", getattr(given, "data_vars", ()))]
    warnings = unused_variables(prediction._labels.fit.observations, columns)
    return replace(prediction, warnings=(*prediction.warnings, *warnings))
