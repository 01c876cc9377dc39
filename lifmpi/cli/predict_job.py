"""Kriging and writing a map on every rank, each with a run of the fit's data and of the targets."""

import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.api.output import Places, write_layers
from lifmpi.api.target_files import about_lacking
from lifmpi.cli.map_plan import Plan, plan_map
from lifmpi.data.reference import Reference
from lifmpi.io import polygons
from lifmpi.io.raster_values import split_rasters
from lifmpi.io.replacing import real_path
from lifmpi.io.sources import find_files
from lifmpi.io.writing import GRID_SUFFIXES, TABLE_SUFFIXES, check_output
from lifmpi.model.fitted import FittedModel
from lifmpi.prediction.kriging import predict
from lifmpi.prediction.layers import Layer, all_layers
from lifmpi.prediction.results import Questions, of_variable, with_measured
from lifmpi.runtime.cautions import Code
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import Peers
from lifmpi.runtime.routing import gathered
from lifmpi.runtime.team import Team

_MISLEADING: tuple[Code, ...] = ("no-correlation", "not-converged", "worse-than-noise", "wraps", "regressions-differ")


def predict_job(team: Team, arguments: Namespace) -> tuple[dict[str, Any], dict[str, float]]:
    from lifmpi.io.fit_file import load_fit

    team.peers.on_master(lambda: check_outputs(arguments, [arguments.fit], {}))
    fit = load_fit(arguments.fit, team.peers)
    if rasters := list(fit.observations.rasters.values()):
        team.peers.on_master(lambda: check_outputs(arguments, [*filter(os.path.exists, rasters)], {}))
    if arguments.crs:
        crs = Reference.of(fit.observations).declared(arguments.crs, lonlat=fit.lonlat).crs
        fit = replace(fit, observations=replace(fit.observations, crs=crs))
    return write_map(team, arguments, fit, plan_map(team, arguments, fit.observations), arguments.neighbours)


def check_outputs(arguments: Namespace, inputs: list[str], further: dict[str, tuple[str, tuple[str, ...]]]) -> None:
    """`further` outputs are by flag, with their suffixes."""
    inputs = [file.name for path in filter(None, [*inputs, arguments.at]) for file in find_files(path)]
    inputs += [arguments.mask, arguments.over, *split_rasters(arguments.covariates or ())[1].values()]
    formats = TABLE_SUFFIXES + GRID_SUFFIXES if arguments.over in (None, "cells") else polygons.SUFFIXES
    outputs = {"--out": (arguments.out, formats), "--plot": (arguments.plot, (".png",))}
    flags: dict[Path, str] = {}
    for flag, (path, suffixes) in (outputs | further).items():
        if path:
            check_output(path, inputs=inputs, suffixes=suffixes)
            if (other := flags.setdefault(real_path(path), flag)) != flag:
                raise InputError(f"{other} and {flag} both name {path}: give each its own file")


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
        from lifmpi.prediction.accuracy import scores

        own = of_variable(prediction, plan.scored)
        mean = own.mean.reshape(plan.truth.shape)
        if plan.measured is not None:
            mean = np.where(np.isnan(plan.measured[:, plan.scored :][:, : fit.replicates]), mean, np.nan)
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
        from lifmpi.reporting.maps import plot_prediction

        coords = targets.coords if plan.measured is None else plan.coords
        plot_prediction(arguments.plot, fit, coords, prediction, plan.axes, peers, plan.measured is None, plan.polygons)
    # What makes a map misleading is said again, since whoever draws it may not have seen the fit.
    warnings = [*about_lacking(lacking, count), *prediction.warnings, *fit.warnings_of(*_MISLEADING)]
    record = {"format": 1, "n": count - empty, "targets": count, "empty": empty}
    return {**record, **figures, "warnings": warnings}, figures


def _write(path: str | None, plan: Plan, named: dict[str, Layer], has_time: bool, peers: Peers) -> None:
    if shapes := plan.polygons:
        whole = {name: gathered(peers, layer.values) for name, layer in named.items()}
        peers.on_master(lambda: polygons.write_polygons(path, shapes, whole, plan.reference.system))
        return
    rows = slice(None) if plan.measured is None else np.isnan(plan.measured).any(axis=1)
    write_layers(path, Places(plan.coords, plan.names, plan.reference, has_time), plan.lattice, named, peers, rows)
