"""Kriging and writing a map on every rank, each with a run of the fit's data and of the targets."""

from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

from lifmpi.cli.map_plan import Plan, plan_map
from lifmpi.io.replacing import real_path
from lifmpi.io.sources import find_files
from lifmpi.io.writing import GRID_SUFFIXES, TABLE_SUFFIXES, check_output, write_grid, write_table
from lifmpi.model.fitted import FittedModel
from lifmpi.prediction.kriging import Prediction, predict
from lifmpi.runtime.cautions import Code
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import Peers
from lifmpi.runtime.team import Team

_MISLEADING: tuple[Code, ...] = ("no-correlation", "not-converged", "worse-than-noise", "wraps", "regressions-differ")


def predict_job(team: Team, arguments: Namespace) -> tuple[dict[str, Any], dict[str, float]]:
    from lifmpi.io.fit_file import load_fit

    team.peers.on_master(lambda: check_outputs(arguments, [arguments.fit], {}))
    fit = load_fit(arguments.fit, team.peers)
    return write_map(team, arguments, fit, plan_map(arguments, fit.observations, team.peers), arguments.neighbours)


def check_outputs(arguments: Namespace, inputs: list[str], further: dict[str, tuple[str, tuple[str, ...]]]) -> None:
    """`further` outputs are by flag, with their suffixes."""
    inputs = [file.name for path in filter(None, [*inputs, arguments.at]) for file in find_files(path)]
    outputs = {"--out": (arguments.out, TABLE_SUFFIXES + GRID_SUFFIXES), "--plot": (arguments.plot, (".png",))}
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
    prediction = predict(team, fit, targets, neighbours, arguments.samples, seed)
    count, empty = peers.count(len(targets.coords)), peers.count(np.isnan(prediction.sd).sum())
    lacking = empty - plan.skipped
    if plan.truth is not None:
        from lifmpi.prediction.accuracy import scores

        mean = prediction.mean.reshape(plan.truth.shape)
        mean = mean if plan.measured is None else np.where(np.isnan(plan.measured), mean, np.nan)
        figures = scores(plan.truth, mean, prediction.sd_observed[:, None], peers)
    if plan.measured is not None:
        prediction, count, empty = _with_measured(prediction, plan.measured), count - plan.skipped, lacking
    if arguments.out or not (arguments.score or arguments.plot):
        _write(arguments.out, plan, _layers(prediction, fit.observations.value_names), peers)
    if arguments.plot:
        from lifmpi.reporting.maps import plot_prediction

        coords = targets.coords if plan.measured is None else plan.coords
        plot_prediction(arguments.plot, fit, coords, prediction, plan.axes, peers)
    warnings = [f"{lacking:,} of {count:,} targets lack a coordinate or covariate: their results are empty"]
    # What makes a map misleading is said again, since whoever draws it may not have seen the fit.
    warnings = [*warnings * bool(lacking), *prediction.warnings, *fit.warnings_of(*_MISLEADING)]
    record = {"format": 1, "n": count - empty, "targets": count, "empty": empty}
    return {**record, **figures, "warnings": warnings}, figures


def _with_measured(prediction: Prediction, measured: np.ndarray) -> Prediction:
    """Put the measurements back, as they are and with no uncertainty."""
    is_known, own = np.isfinite(measured), vars(prediction).copy()
    shape = prediction.mean.shape
    own["mean"] = np.where(is_known, measured, prediction.mean.reshape(measured.shape)).reshape(shape)
    own |= {name: np.where(is_known.all(axis=1), 0.0, own[name]) for name in ("sd", "sd_observed")}
    if prediction.sd_by_replicate is not None:
        own["sd_by_replicate"] = np.where(is_known, 0.0, prediction.sd_by_replicate)
    if prediction.samples is not None:
        own["samples"] = np.where(is_known.reshape(*shape, 1), measured.reshape(*shape, 1), prediction.samples)
    return Prediction(**own)


def _write(path: str | None, plan: Plan, layers: dict[str, np.ndarray], peers: Peers) -> None:
    if path and (lattice := plan.lattice):
        write_grid(
            path,
            lattice.x,
            lattice.y,
            lattice.spread(layers, peers),
            coord_names=plan.names[:: -1 if plan.reference.swapped else 1],
            lonlat=plan.reference.degrees,
            crs=plan.reference.crs,
            transform=lattice.transform,
            peers=peers,
        )
        return
    names = tuple(f"{name}_coordinate" if name in layers else name for name in plan.names)
    rows = slice(None) if plan.measured is None else np.isnan(plan.measured).any(axis=1)
    columns = {**dict(zip(names, plan.coords.T, strict=True)), **layers}
    write_table(path, {name: column[rows] for name, column in columns.items()}, peers=peers)


def _layers(prediction: Prediction, value_names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Name the results. With replicates, each mean and sample ends in the name of its column."""
    count = len(prediction.sd)
    endings = [f"_{name}" for name in value_names] if len(value_names) > 1 else [""]
    means = prediction.mean.reshape(count, len(endings))
    layers = {f"mean{ending}": mean for ending, mean in zip(endings, means.T, strict=True)}
    layers.update(sd=prediction.sd, sd_observed=prediction.sd_observed)
    if prediction.sd_by_replicate is not None:
        layers |= {f"sd{ending}": sd for ending, sd in zip(endings, prediction.sd_by_replicate.T, strict=True)}
    if prediction.samples is not None:
        samples = prediction.samples.reshape(count, len(endings), prediction.samples.shape[-1])
        for sample, replicate in np.ndindex(samples.shape[2], len(endings)):
            layers[f"sample_{sample + 1}{endings[replicate]}"] = samples[:, replicate, sample]
    return layers
