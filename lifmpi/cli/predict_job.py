"""`lifmpi predict` on every rank, each with a run of the fit's data and of the targets."""

from argparse import Namespace
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.reference import Reference
from lifmpi.io.lattice import Lattice
from lifmpi.io.sources import find_files
from lifmpi.io.writing import GRID_SUFFIXES, TABLE_SUFFIXES, check_grid, check_output, write_grid, write_table
from lifmpi.model.fitted import FittedModel
from lifmpi.prediction.grid import grid_axes, grid_coords
from lifmpi.prediction.kriging import Prediction, predict
from lifmpi.prediction.strays import Rows
from lifmpi.prediction.targets import Source, Targets, check_targets
from lifmpi.runtime import progress
from lifmpi.runtime.cautions import Code
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import Peers
from lifmpi.runtime.routing import own_run
from lifmpi.runtime.team import Team

_MISLEADING: tuple[Code, ...] = ("no-correlation", "not-converged", "worse-than-noise", "wraps", "regressions-differ")


@dataclass(frozen=True)
class _Places:
    """The targets as the output shows them, which is as they were given."""

    coords: np.ndarray
    names: tuple[str, ...]
    reference: Reference
    masked: int = 0
    raster: tuple[int, int, tuple[float, ...]] | None = None


def predict_job(team: Team, arguments: Namespace) -> tuple[dict[str, Any], str]:
    """Return the JSON and the text."""
    from lifmpi.io.fit_file import load_fit

    peers = team.peers
    peers.on_master(lambda: _check_outputs(arguments))
    fit = load_fit(arguments.fit, peers)
    observations = fit.observations
    as_raster = (arguments.out or "").lower().endswith(GRID_SUFFIXES)
    if as_raster and len(observations.coord_names) != 2:
        raise InputError(f"{arguments.out} would be a raster, which needs a fit of two coordinates: write .csv or .h5")
    axes, truth = None, None
    if arguments.at is None:
        axes = grid_axes(observations, arguments.grid, peers)
        coords = grid_coords(axes, peers)
        shared = list(observations.coordinate_covariates(peers).values())
        targets = check_targets(fit, coords, coords[:, shared], Source(rows=Rows(peers=peers)))
        places = _Places(targets.coords, observations.coord_names, Reference.of(observations))
    else:
        targets, places, truth = _read_targets(arguments, fit, as_raster, peers)
    lattice = _lattice(arguments.out, places, peers) if as_raster else None

    prediction = predict(team, fit, targets, arguments.neighbours, arguments.samples, arguments.seed)
    layers, empty = _layers(prediction, observations.value_names), peers.count(np.isnan(prediction.sd).sum())
    count, lacking = peers.count(len(targets.coords)), empty - places.masked
    record, text = {"format": 1, "n": count - empty, "targets": count, "empty": empty}, ""
    if truth is not None:
        from lifmpi.prediction.accuracy import scores

        figures = scores(truth, prediction.mean.reshape(truth.shape), prediction.sd_observed[:, None], peers)
        record.update(figures)  # type: ignore[arg-type]
        text = "\n".join(f"{name:<9}{value:.7g}" for name, value in figures.items())
    if lattice:
        write_grid(
            arguments.out,
            lattice.x,
            lattice.y,
            lattice.spread(layers, peers),
            coord_names=places.names[:: -1 if places.reference.swapped else 1],
            lonlat=places.reference.degrees,
            crs=places.reference.crs,
            transform=lattice.transform,
            peers=peers,
        )
    elif arguments.out or not (arguments.score or arguments.plot):
        names = tuple(f"{name}_coordinate" if name in layers else name for name in places.names)
        write_table(arguments.out, {**dict(zip(names, places.coords.T, strict=True)), **layers}, peers=peers)
    if arguments.plot:
        from lifmpi.reporting.maps import plot_prediction

        plot_prediction(arguments.plot, fit, targets.coords, prediction, axes, peers)
    warnings = [f"{lacking:,} of {count:,} targets lack a coordinate or covariate: their results are empty"] * bool(
        lacking
    )
    # What makes a map misleading is said again, since whoever draws it may not have seen the fit.
    warnings += [*prediction.warnings, *fit.warnings_of(*_MISLEADING)]
    return {**record, "warnings": warnings}, text


def _check_outputs(arguments: Namespace) -> None:
    inputs = [arguments.fit, *(file.name for file in find_files(arguments.at or ()))]
    for path, suffixes in ((arguments.out, TABLE_SUFFIXES + GRID_SUFFIXES), (arguments.plot, (".png",))):
        if path:
            check_output(path, inputs=inputs, suffixes=suffixes)


def _read_targets(
    arguments: Namespace, fit: FittedModel, as_raster: bool, peers: Peers
) -> tuple[Targets, _Places, np.ndarray | None]:
    """Return also the values to score against, if any."""
    from lifmpi.io.sites import read_sites

    observations = fit.observations
    sites = read_sites(
        arguments.at,
        coords=arguments.coords,
        columns=arguments.score or (),
        like=observations,
        as_raster=as_raster,
        missing=arguments.missing,
        note=progress.note,
        peers=peers,
    )
    coords, masked, rows = sites.coords, 0, Rows(sites.rows, sites.row_word, sites.files, peers)
    if sites.masked is not None and (masked := rows.count(sites.masked)):
        coords, count = np.where(sites.masked[:, None], np.nan, coords), peers.count(len(coords))
        if masked == count:
            raise InputError(f"{arguments.at} has no data in any cell, so its mask leaves nothing to map")
        progress.note(f"{masked:,} of {count:,} cells have no data in {arguments.at}, and stay empty")
    covariates = np.empty((len(coords), 0)) if sites.covariates is None else sites.covariates
    targets = check_targets(fit, coords, covariates, Source(sites.coord_names, sites.reference, rows))

    # A raster knows its own system and which axis is which, even where the fit does not.
    reference, fitted = targets.foreign or sites.reference, Reference.of(observations)
    if not (targets.foreign or reference.crs):
        reference = replace(fitted, swapped=fitted.swapped or reference.swapped)
    names = sites.coord_names if targets.foreign else observations.coord_names
    places = _Places(sites.coords, names, reference, masked, sites.raster)
    if not arguments.score:
        return targets, places, None

    from lifmpi.prediction.accuracy import scoring_warnings

    if len(sites.columns) != fit.replicates:
        raise InputError(f"--score needs a column for each of the fit's {fit.replicates} value columns")
    truth = np.column_stack(list(sites.columns.values()))
    warnings = scoring_warnings(observations, targets.coords, truth, rows)
    return replace(targets, warnings=(*targets.warnings, *warnings)), places, truth


def _lattice(path: str, places: _Places, peers: Peers) -> Lattice:
    reference = places.reference
    if places.raster and not path.lower().endswith(".nc"):
        lattice = Lattice.of_raster(*places.raster, own_run(peers, peers.edges(len(places.coords))))
    else:
        lattice = Lattice.through(places.coords[:, :: -1 if reference.swapped else 1], reference.degrees, peers)
    check_grid(path, lattice.x, lattice.y, reference.crs, lattice.transform)
    return lattice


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
