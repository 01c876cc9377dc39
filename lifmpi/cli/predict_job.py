"""The master's part of `lifmpi predict`: read, krige, write, score and draw."""

from argparse import Namespace

import numpy as np

from lifmpi.cli import console
from lifmpi.data.observations import Observations
from lifmpi.io.writing import GRID_SUFFIXES, TABLE_SUFFIXES, check_output, write_grid, write_table
from lifmpi.prediction.grid import grid_axes, grid_coords
from lifmpi.prediction.kriging import Prediction, predict
from lifmpi.prediction.targets import check_targets
from lifmpi.runtime import progress
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.team import Team


def predict_job(team: Team, arguments: Namespace) -> int:
    from lifmpi.io.fit_file import load_fit

    for path, suffixes in ((arguments.out, TABLE_SUFFIXES + GRID_SUFFIXES), (arguments.plot, (".png",))):
        if path:
            check_output(path, inputs=[arguments.fit, arguments.at], suffixes=suffixes)
    fit = load_fit(arguments.fit)
    observations = fit.observations
    dim, as_raster = len(observations.coord_names), (arguments.out or "").lower().endswith(GRID_SUFFIXES)
    if as_raster and (arguments.at or dim != 2):
        raise InputError(
            f"{arguments.out} would be a raster, which needs a --grid of two coordinates: write .csv or .h5"
        )
    if arguments.score and len(arguments.score) != fit.replicates:
        raise InputError(f"--score needs a column for each of the fit's {fit.replicates} value columns")
    axes, truth, covariates = None, None, None
    if arguments.at is None:
        axes = grid_axes(observations, arguments.grid)
        coords = grid_coords(axes)
    else:
        coords, covariates, truth = _read_targets(arguments, observations)

    prediction = predict(
        team, fit, check_targets(fit, coords, covariates), arguments.neighbours, arguments.samples, arguments.seed
    )
    layers, empty = _layers(prediction, observations.value_names), int(np.isnan(prediction.sd).sum())
    record, text = {"format": 1, "n": len(coords) - empty, "targets": len(coords), "empty": empty}, ""
    if truth is not None:
        from lifmpi.prediction.accuracy import scores

        figures = scores(truth, prediction.mean.reshape(truth.shape), prediction.sd_observed[:, None])
        record.update(figures)  # type: ignore[arg-type]
        text = "\n".join(f"{name:<9}{value:.7g}" for name, value in figures.items())
    if axes is not None and as_raster:
        shaped = {name: layer.reshape(len(axes[1]), len(axes[0])) for name, layer in layers.items()}
        names = observations.coord_names
        write_grid(arguments.out, axes[0], axes[1], shaped, coord_names=names, lonlat=fit.lonlat, crs=observations.crs)
    elif arguments.out or not (arguments.score or arguments.plot):
        names = tuple(f"{name}_coordinate" if name in layers else name for name in observations.coord_names)
        write_table(arguments.out, {**dict(zip(names, coords.T, strict=True)), **layers})
    if arguments.plot:
        from lifmpi.reporting.maps import plot_prediction

        plot_prediction(arguments.plot, fit, coords, prediction, axes)
    warnings = [f"{empty:,} of {len(coords):,} targets lack a coordinate or covariate: their results are empty"] * bool(
        empty
    )
    # What makes a map misleading is said again, since whoever draws it may not have seen the fit.
    warnings += fit.warnings_of("no-correlation", "not-converged")
    console.finish(arguments.json, {**record, "warnings": warnings}, text, warnings)
    return 0


def _read_targets(
    arguments: Namespace, observations: Observations
) -> tuple[np.ndarray, np.ndarray | None, np.ndarray | None]:
    from lifmpi.io.reading import read_sites

    wanted = (observations.covariate_names, arguments.score or ())
    sites = read_sites(
        arguments.at,
        coords=arguments.coords or observations.coord_names,
        columns=list(dict.fromkeys(name for group in wanted for name in group)),
        missing=arguments.missing,
        note=progress.note,
    )
    covariates, truth = (
        np.column_stack([sites.columns[name] for name in group]) if group else None for group in wanted
    )
    return sites.coords, covariates, truth


def _layers(prediction: Prediction, value_names: tuple[str, ...]) -> dict[str, np.ndarray]:
    """Name the results. With replicates, each mean and sample ends in the name of its column."""
    count = len(prediction.sd)
    endings = [f"_{name}" for name in value_names] if len(value_names) > 1 else [""]
    layers = {f"mean{ending}": mean for ending, mean in zip(endings, prediction.mean.reshape(count, -1).T, strict=True)}
    layers.update(sd=prediction.sd, sd_observed=prediction.sd_observed)
    if prediction.samples is not None:
        samples = prediction.samples.reshape(count, len(endings), -1)
        for sample, replicate in np.ndindex(samples.shape[2], len(endings)):
            layers[f"sample_{sample + 1}{endings[replicate]}"] = samples[:, replicate, sample]
    return layers
