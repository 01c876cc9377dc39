"""Kriging and writing a map on every rank, each with a run of the fit's data and of the targets."""

import itertools
import os
from argparse import Namespace
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lifmpi.cli.map_plan import Plan, plan_map
from lifmpi.data.reference import Reference
from lifmpi.data.times import DATES
from lifmpi.io import polygons
from lifmpi.io.lattice import Times
from lifmpi.io.raster_values import split_rasters
from lifmpi.io.replacing import real_path
from lifmpi.io.sources import find_files
from lifmpi.io.writing import GRID_SUFFIXES, TABLE_SUFFIXES, check_output, write_grid, write_table
from lifmpi.model.fitted import FittedModel
from lifmpi.prediction.kriging import predict
from lifmpi.prediction.results import Prediction, Questions, of_variable, with_measured
from lifmpi.runtime.cautions import Code
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import Peers
from lifmpi.runtime.routing import gathered
from lifmpi.runtime.team import Team

_MISLEADING: tuple[Code, ...] = ("no-correlation", "not-converged", "worse-than-noise", "wraps", "regressions-differ")


class _Layer(NamedTuple):
    values: np.ndarray
    words: str
    unit: str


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
            _all_layers(prediction, fit, questions, bool(arguments.over)),
            bool(fit.space_time),
            peers,
        )
    if arguments.plot:
        from lifmpi.reporting.maps import plot_prediction

        coords = targets.coords if plan.measured is None else plan.coords
        plot_prediction(arguments.plot, fit, coords, prediction, plan.axes, peers, plan.measured is None)
    warnings = [f"{lacking:,} of {count:,} targets lack a coordinate or covariate: their results are empty"]
    # What makes a map misleading is said again, since whoever draws it may not have seen the fit.
    warnings = [*warnings * bool(lacking), *prediction.warnings, *fit.warnings_of(*_MISLEADING)]
    record = {"format": 1, "n": count - empty, "targets": count, "empty": empty}
    return {**record, **figures, "warnings": warnings}, figures


def _write(path: str | None, plan: Plan, named: dict[str, _Layer], has_time: bool, peers: Peers) -> None:
    layers = {name: layer.values for name, layer in named.items()}
    if shapes := plan.polygons:
        whole = {name: gathered(peers, column) for name, column in layers.items()}
        peers.on_master(lambda: polygons.write_polygons(path, shapes, whole, plan.reference.system))
        return
    if path and (lattice := plan.lattice):
        unit, steps = "".join(plan.reference.time_units[-1:]), lattice.times
        write_grid(
            path,
            lattice.x,
            lattice.y,
            lattice.spread(layers, peers),
            coord_names=plan.names[:2][:: -1 if plan.reference.swapped else 1],
            lonlat=plan.reference.degrees,
            crs=plan.reference.crs,
            transform=lattice.transform,
            meanings={name: (layer.words, layer.unit) for name, layer in named.items()},
            times=Times(plan.names[-1], unit, steps) if steps is not None and path.lower().endswith(".nc") else None,
            peers=peers,
        )
        return
    names = tuple(f"{name}_coordinate" if name in layers else name for name in plan.names)
    rows = slice(None) if plan.measured is None else np.isnan(plan.measured).any(axis=1)
    columns = {**dict(zip(names, plan.coords.T, strict=True)), **layers}
    dates = names[-1:] * (has_time and plan.reference.time_units[-1:] == (DATES,))
    write_table(path, {name: column[rows] for name, column in columns.items()}, dates=dates, peers=peers)


def _all_layers(prediction: Prediction, fit: FittedModel, questions: Questions, is_average: bool) -> dict[str, _Layer]:
    """With several variables, each result ends in the name of its own."""
    observations = fit.observations
    layers: dict[str, _Layer] = {}
    for label, name in enumerate(observations.variables):
        own, unit = of_variable(prediction, label), observations.units[label] if observations.units else ""
        own = own if fit.scale.of_variable(label) else replace(own, median=None, mean_observed=None)
        layers |= {f"{key}_{name}": one for key, one in _layers(own, (name,), unit, questions, is_average).items()}
    return layers or _layers(prediction, observations.value_names, observations.unit, questions, is_average)


def _layers(
    prediction: Prediction, names: tuple[str, ...], unit: str, questions: Questions, is_average: bool
) -> dict[str, _Layer]:
    """Name the results. With replicates, whatever differs between them ends in the name of its column."""
    count, layers = len(prediction.sd), {}
    subject = "the average of " * is_average + (names[0] if len(names) == 1 else "the values")

    def add(part: np.ndarray | None, columns: dict[str, str], unit: str = unit) -> None:
        if part is None:
            return
        for (at, column), replicate in itertools.product(enumerate(columns), range(len(names))):
            values, name = part.reshape(count, len(names), len(columns))[:, replicate, at], names[replicate]
            words = f"{columns[column]} {'the average of ' * is_average}{name}"
            layers[column + f"_{name}" * (len(names) > 1)] = _Layer(values, words, unit)

    def spelt(numbers: np.ndarray | None) -> list[str]:
        return [] if numbers is None else [repr(number).removesuffix(".0") for number in numbers.ravel().tolist()]

    add(prediction.mean, {"mean": "expectation of"})
    layers["sd"] = _Layer(prediction.sd, f"standard deviation of {subject}", unit)
    if not is_average:
        layers["sd_observed"] = _Layer(
            prediction.sd_observed, f"standard deviation of a measurement of {subject}", unit
        )
    add(prediction.sd_by_replicate, {"sd": "standard deviation of"})
    add(prediction.median, {"median": "median of"})
    add(prediction.mean_observed, {"mean_observed": "expectation of a measurement of"})
    add(prediction.quantiles, {f"q{level}": f"{level} quantile of" for level in spelt(questions.quantiles)})
    add(
        prediction.exceeds,
        {f"p_exceeds_{one}": f"chance of more than {one} in" for one in spelt(questions.exceeds)},
        "1",
    )
    draws = range(1, 1 + (0 if prediction.samples is None else prediction.samples.shape[-1]))
    add(prediction.samples, {f"sample_{number}": "conditional simulation of" for number in draws})
    return layers
