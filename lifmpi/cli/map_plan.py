"""Where a command is to map, and in what shape. That needs the data but no fit. Planning is collective."""

from argparse import Namespace
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from lifmpi.api.cells import cell_sides
from lifmpi.api.output import Places, Raster, lattice_of, shown_as, wants_raster
from lifmpi.api.target_files import at_sites, masked_cells, rows_of, sample_of_file
from lifmpi.api.targeting import Surroundings, on_grid, over_polygons
from lifmpi.cli.arguments import assignments
from lifmpi.data.columns.names import listing, matches
from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.data.samples import Sample
from lifmpi.data.variables import only_variable
from lifmpi.io.gis.raster_values import split_rasters
from lifmpi.io.sites import Sites, read_sites
from lifmpi.io.time_steps import parsed_times, times_for
from lifmpi.io.writers.lattice import Lattice
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.team import Team
from lifmpi.prediction.targets.checks import Targets, sampled
from lifmpi.prediction.targets.grid import grid_over
from lifmpi.system import progress
from lifmpi.system.errors import InputError

if TYPE_CHECKING:
    from lifmpi.io.gis.polygons import Polygons
    from lifmpi.validation.excerpt import Excerpt


@dataclass(frozen=True)
class Plan(Distributed):
    """This rank's run of the rows of the output. `coords`, `names` and `reference` are as the targets were given."""

    targets: Targets  # NaN where nothing is to be kriged
    coords: np.ndarray
    names: tuple[str, ...]
    reference: Reference
    skipped: int = 0  # rows of all ranks that are masked or measured
    axes: list[np.ndarray] | None = None  # of a grid that was asked for
    raster: Raster | None = None
    lattice: Lattice | None = None  # if the output is a raster
    truth: np.ndarray | None = None  # (m, replicates) to score against
    scored: int = 0  # the label of its variable
    measured: np.ndarray | None = None  # (m, replicates) that the output keeps, with NaN in the gaps
    polygons: "Polygons | None" = None  # of all ranks


def plan_map(team: Team, arguments: Namespace, observations: Observations) -> Plan:
    as_raster, peers = wants_raster(arguments.out, len(observations.without_time().coord_names)), team.peers
    times = times_for(observations, arguments.times, bool(arguments.fill or arguments.at), arguments.over)
    columns, rasters = split_rasters(arguments.covariates or ())
    if columns and arguments.command == "predict":
        raise InputError(f"--covariates needs NAME=FILE, with a raster, not '{columns[0]}': the fit knows its columns")
    around = Surroundings(
        rasters if arguments.command == "predict" else {}, arguments.mask, arguments.max_distance, arguments.unseen
    )
    own = observations.coord_names, Reference.of(observations)
    if arguments.over not in (None, "cells"):
        targets, polygons, skipped = over_polygons(team, observations, arguments.over, around, arguments.at_crs)
        return Plan(targets, targets.coords, *own, skipped, polygons=polygons)
    if arguments.fill:
        plan = _of_gaps(team, arguments, observations, around, as_raster)
    elif arguments.at is not None:
        plan = _of_file(team, arguments, observations, around, as_raster, times)
    else:
        grid = grid_over(observations, arguments.grid, arguments.cell_size, arguments.extent, peers, times)
        targets, coords, skipped = on_grid(team, observations, grid, around, bool(arguments.over))
        plan = Plan(targets, coords, *own, skipped, grid.axes)
    if times is not None:
        plan = replace(plan, reference=shown_as(plan.reference, parsed_times(arguments.times)[2], observations))
    if as_raster:
        places = Places(plan.coords, plan.names, plan.reference, observations.has_time)
        plan = replace(plan, lattice=lattice_of(arguments.out, places, peers, plan.raster))
    return plan


def excerpt_for(team: Team, arguments: Namespace, observations: Observations, plan: Plan | None = None) -> "Excerpt":
    """On the master: return the data to validate on, for the targets of `--like`, or else those of any `plan`."""
    from lifmpi.validation.excerpt import take_excerpt

    like = None
    if arguments.like:
        like = team.run(sample_of_file, arguments.like, observations, team.peers)
    elif plan:
        like = team.run(_sample_of_plan, plan, team.peers)
    return team.run(take_excerpt, team, observations, like, arguments.seed)


def _sample_of_plan(plan: Plan, peers: Peers) -> Sample:
    return sampled(plan.targets, peers)


def _of_file(
    team: Team,
    arguments: Namespace,
    observations: Observations,
    around: Surroundings,
    as_raster: bool,
    times: np.ndarray | None,
) -> Plan:
    peers = team.peers
    coords = arguments.coords if arguments.command == "predict" else None  # or else they are those of DATA
    label, score = _scored(arguments.score or (), observations)
    like = observations if times is None else observations.without_time()
    sites = _read(arguments.at, coords, score, arguments, like, around, as_raster, peers)
    sites = sites if times is None else sites.at_times(times, observations.coord_names[-1])
    for name in (
        assignments("--select", arguments.select).keys() - sites.selected if arguments.command == "predict" else ()
    ):
        raise InputError(f"--select needs a dimension of a NetCDF file, and {arguments.at} has none called '{name}'")
    sites = replace(sites, reference=sites.reference.declared(arguments.at_crs, "--at-crs"))
    sides = None
    if arguments.over:
        sides = cell_sides(sites.coords, arguments.cell_size, peers, sites.raster, sites.reference.swapped)
    plan = _checked(team, sites, masked_cells(sites, arguments.at, peers), observations, around, sides)
    plan = replace(plan, scored=label)
    return _with_truth(plan, sites, [*sites.columns], observations, peers)


def _of_gaps(
    team: Team, arguments: Namespace, observations: Observations, around: Surroundings, as_raster: bool
) -> Plan:
    peers = team.peers
    values = arguments.value or arguments.variables or observations.value_names
    values = values if len(values) == len(observations.value_names) else observations.value_names
    label, score = _scored(arguments.score or (), observations)
    columns = [*values, *score]
    sites = _read(arguments.data, arguments.coords, columns, arguments, observations, around, as_raster, peers)
    names = [*sites.columns]
    measured = np.column_stack([sites.columns[name] for name in names[: len(values)]])
    if arguments.score and len(names) == len(values):
        raise InputError("with --fill, --score needs another column than the value, one that has no gaps")
    is_whole = np.isfinite(measured).all(axis=1)
    if not peers.any((~is_whole & np.isfinite(sites.coords).all(axis=1)).any()):
        raise InputError(
            "--fill finds no empty cells in the data. If a number stands for no data, give it as --missing"
        )
    plan = replace(_checked(team, sites, is_whole, observations, around), measured=measured, scored=label)
    return _with_truth(plan, sites, names[len(values) :], observations, peers)


def _read(
    path: Sequence[str],
    coords: Sequence[str] | None,
    columns: Sequence[str],
    arguments: Namespace,
    like: Observations,
    around: Surroundings,
    as_raster: bool,
    peers: Peers,
) -> Sites:
    note = (lambda line: None) if arguments.fill else progress.note  # all has been said of DATA
    options = {"as_raster": as_raster, "missing": arguments.missing, "note": note, "peers": peers}
    options |= {"censored": arguments.censored, "select": assignments("--select", arguments.select)}
    return read_sites(path, coords=coords, columns=columns, like=like, covariates=around.wanted_of(like), **options)


def _checked(
    team: Team,
    sites: Sites,
    is_skipped: np.ndarray,
    observations: Observations,
    around: Surroundings,
    sides: np.ndarray | None = None,
) -> Plan:
    targets, (coords, names, reference, _), skipped = at_sites(team, observations, sites, is_skipped, around, sides)
    return Plan(targets, coords, names, reference, skipped, raster=sites.raster)


def _scored(given: Sequence[str], observations: Observations) -> tuple[int, Sequence[str]]:
    """Return the label of the variable that `--score` is about, and its columns."""
    if not (given and observations.variables):
        return 0, given
    way_out = f"Give --score VARIABLE=COLUMN, such as {observations.variables[0]}=measured"
    if len(given) > 1:
        raise InputError(f"--score takes one variable at a time. {way_out}")
    variable, _, column = (word.strip() for word in given[0].partition("="))
    if not (found := matches(variable, observations.variables)):
        raise InputError(f"the fit has no variable '{variable}', but {listing(observations.variables)}. {way_out}")
    return found[0], [column or variable]


def _with_truth(plan: Plan, sites: Sites, names: list[str], observations: Observations, peers: Peers) -> Plan:
    if not names:
        return plan

    from lifmpi.prediction.scores import scoring_warnings

    observations = only_variable(observations, plan.scored, peers) if observations.variables else observations
    if len(names) != (replicates := len(observations.value_names)):
        raise InputError(f"--score needs a column for each of the fit's {replicates} value columns")
    truth, targets = np.column_stack([sites.columns[name] for name in names]), plan.targets
    if plan.measured is not None:  # only the gaps are scored
        truth = np.where(np.isnan(plan.measured[:, plan.scored :][:, :replicates]), truth, np.nan)
    warnings = scoring_warnings(observations, targets.coords, truth, rows_of(sites, peers))
    return replace(plan, targets=replace(targets, warnings=(*targets.warnings, *warnings)), truth=truth)
