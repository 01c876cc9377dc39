"""Kriging and writing a map on every rank, each with a run of the fit's data and of the targets."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.api.output import MAP_SUFFIXES, Places, write_layers
from lifmpi.api.target_files import about_lacking
from lifmpi.cli.files import guard
from lifmpi.cli.map_plan import Plan, plan_map
from lifmpi.data.reference import Reference
from lifmpi.io.writers import vectors as features
from lifmpi.io.writers.outputs import check_layers
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import gather_rows
from lifmpi.parallel.team import Team
from lifmpi.prediction.layers import Layer, all_layers
from lifmpi.prediction.predict import predict
from lifmpi.prediction.results import Questions, of_variable, with_measured
from lifmpi.system.fit_warnings import WarningCode

_MISLEADING: tuple[WarningCode, ...] = (
    "no-correlation",
    "not-converged",
    "worse-than-noise",
    "wraps",
    "regressions-differ",
)


def predict_job(team: Team, arguments: Namespace) -> tuple[dict[str, Any], dict[str, float]]:
    from lifmpi.io.storage.fit_file import load_fit

    fit = load_fit(arguments.fit, team.peers)
    team.peers.on_master(lambda: check_outputs(arguments, fit))
    if arguments.crs:
        crs = Reference.of(fit.observations).declared(arguments.crs, lonlat=fit.lonlat).crs
        fit = replace(fit, observations=replace(fit.observations, crs=crs))
    return write_map(team, arguments, fit, plan_map(team, arguments, fit.observations), arguments.neighbours)


def check_outputs(arguments: Namespace, fit: FittedModel | None, **further: tuple[str, ...]) -> None:
    formats = MAP_SUFFIXES if arguments.over in (None, "cells") else features.SUFFIXES
    guard(arguments, fit, out=formats, **further)
    check_layers(arguments.out, 3 + arguments.samples)


def write_map(
    team: Team, arguments: Namespace, fit: FittedModel, plan: Plan, neighbours: int | None
) -> tuple[dict[str, Any], dict[str, float]]:
    """Krige and write. Return the JSON, and apart from it any scores."""
    peers, targets, figures = team.peers, plan.targets, {}
    seed = arguments.seed if arguments.command == "predict" or arguments.seed else None
    questions = Questions.given(arguments.quantiles, arguments.exceeds)
    prediction = predict(team, fit, targets, neighbours, arguments.samples, seed, questions)
    count, empty = peers.count(len(targets.coords)), peers.count(np.isnan(of_variable(prediction, 0).sd).sum())
    lacking = empty - plan.skipped
    if plan.truth is not None:
        from lifmpi.prediction.scores import scores

        own = of_variable(prediction, plan.scored)
        mean = own.mean.reshape(plan.truth.shape)
        scaled = (fit.scale.of_variable(plan.scored), *own._normal) if own._normal else None
        figures = scores(plan.truth, mean, own.sd_observed[:, None], peers, scaled)
    if plan.measured is not None:
        known = peers.count(np.isfinite(plan.measured).all(axis=1).sum())
        prediction, count, empty = with_measured(prediction, plan.measured, questions), count - known, empty - known
    if arguments.out or not (arguments.score or arguments.plot):
        _write(
            arguments.out,
            plan,
            all_layers(prediction, fit, questions, bool(arguments.over)),
            bool(fit.space_time),
            peers,
        )
    if arguments.plot:
        from lifmpi.reporting.plots.maps import plot_prediction

        coords = targets.coords if plan.measured is None else plan.coords
        plot_prediction(arguments.plot, fit, coords, prediction, plan.axes, peers, plan.measured is None, plan.polygons)
    # What makes a map misleading is said again, since whoever draws it may not have seen the fit.
    warnings = [*about_lacking(lacking, count), *prediction.warnings, *fit.warnings_of(*_MISLEADING)]
    record = {"format": 1, "n": count - empty, "targets": count, "empty": empty}
    return {**record, **figures, "warnings": warnings}, figures


def _write(path: str | None, plan: Plan, named: dict[str, Layer], has_time: bool, peers: Peers) -> None:
    if shapes := plan.polygons:
        whole = {name: gather_rows(peers, layer.values) for name, layer in named.items()}
        peers.on_master(lambda: shapes.write(path, whole, plan.reference.system))
        return
    rows = slice(None) if plan.measured is None else np.isnan(plan.measured).any(axis=1)
    write_layers(path, Places(plan.coords, plan.names, plan.reference, has_time), plan.lattice, named, peers, rows)
