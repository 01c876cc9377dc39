"""The workflow of `lifmpi simulate` and `lifmpi.simulate`. The command also makes the sites, and writes a table."""

import json
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from lifmpi.data.checks.values import check_sites, flat_degree_warnings
from lifmpi.data.reference import Reference
from lifmpi.data.times.units import DATES, at_each_time
from lifmpi.model.candidates import GAUSSIAN
from lifmpi.model.fitted import plain
from lifmpi.model.joint import COREGIONAL, model_of
from lifmpi.model.specification import Model
from lifmpi.parallel.team import Team
from lifmpi.simulation.fields import simulate_at
from lifmpi.simulation.responses import SimulatedResponse
from lifmpi.simulation.sites import draw_sites
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.workflows.requests import SimulateRequest, SiteRequest


@dataclass(frozen=True)
class Simulation:
    fields: np.ndarray  # (n, replicates), or (n, variables, replicates)
    model: Model
    parameters: dict[str, float]  # all of them, with the defaults
    simulator: str
    sizes: dict[str, float] = field(default_factory=dict)  # any trials or exposure, by that name


@dataclass(frozen=True)
class _Sites:
    coords: np.ndarray  # with any time as the last column
    time_unit: str = ""
    zone: str = ""
    warnings: list[str] = field(default_factory=list)


def run_simulate(team: Team, request: SimulateRequest, coords: np.ndarray, has_time: bool) -> Simulation:
    """With `has_time`, that is the last column of `coords`."""
    model = model_of(
        request.family,
        request.anisotropy,
        coords.shape[1],
        request.lonlat,
        request.variables,
        request.cross,
        has_time,
        request.space_time,
    )
    response, of_field = SimulatedResponse.among(request.response, request.parameters)
    progress.step(f"simulating {len(coords):,} sites", 0.1)
    fields, parameters, simulator = simulate_at(
        team, coords, model, of_field, request.replicates, request.simulator, request.seed
    )
    if response is None:
        return Simulation(fields, model, parameters, simulator)
    return Simulation(
        response.draw(fields, request.seed), model, parameters | response.parameters, simulator, response.sizes
    )


def write_simulation(team: Team, request: SimulateRequest, where: SiteRequest, out: str | None) -> dict[str, Any]:
    """Simulate, write a table to `out` or to standard output, and return the JSON that describes it."""
    from lifmpi.io.writers.guard import guard_outputs
    from lifmpi.io.writers.outputs import TABLE_SUFFIXES, write_table

    guard_outputs({"--out": (out, TABLE_SUFFIXES)}, [where.at] if where.at else [])
    sites, has_time = _make_sites(where, request), bool(where.time or where.times)
    coords = sites.coords
    axes = [*"xyz"[: coords.shape[1] - 1], "t"] if has_time else [*"xyz"[: coords.shape[1]]]
    if taken := set(request.variables) & set(axes):
        raise InputError(f"'{min(taken)}' is the name of a coordinate: give the variable another")
    simulation = run_simulate(team, request, coords, has_time)
    record = _record(simulation, request, has_time)
    stated = ", ".join(f"{name} {value:g}" for name, value in simulation.parameters.items())
    progress.note(f"{simulation.model.family} field at {len(coords):,} sites, by {simulation.simulator}: {stated}")

    endings = [""] if request.replicates == 1 else [f"_{at + 1}" for at in range(request.replicates)]
    names = [name + ending for name in request.variables or ["value"] for ending in endings]
    values = simulation.fields.reshape(len(coords), -1)
    sizes = {name: np.full(len(coords), size) for name, size in simulation.sizes.items()}
    write_table(
        out,
        dict(zip([*axes, *names], [*coords.T, *values.T], strict=True)) | sizes,
        attributes={"simulation": json.dumps(record)},
        dates={"t": Reference(zone=sites.zone)} if sites.time_unit == DATES else {},
    )
    warnings = [*sites.warnings]
    if empty := int(np.isnan(values[:, 0]).sum()):
        warnings.append(f"{empty:,} sites lack a coordinate and have no value")
    return {**record, "warnings": warnings}


def _make_sites(where: SiteRequest, request: SimulateRequest) -> _Sites:
    from lifmpi.io.time_steps import parsed_times

    times, unit, zone = parsed_times(where.times) if where.times else (None, "", "")
    if where.at:
        sites = _read_sites(where.at, where, request.lonlat)
    else:
        sites = _Sites(draw_sites(where.sites, where.n, where.dim, where.extent, where.delta, request.seed))
    if times is None:
        return sites
    return _Sites(at_each_time(sites.coords, times), unit, zone or sites.zone, sites.warnings)


def _read_sites(path: str, where: SiteRequest, lonlat: bool) -> _Sites:
    from lifmpi.io.sites import read_sites

    sites = read_sites(path, coords=where.coords, time=where.time, missing=where.missing, note=progress.note)
    dim = len(sites.coord_names) - bool(where.time)
    in_space = check_sites(sites.coords[:, :dim], lonlat=lonlat, coord_names=sites.coord_names[:dim], rows=sites.rows)
    return _Sites(
        np.hstack([in_space, sites.coords[:, dim:]]),
        "".join(sites.reference.time_units[dim:]),
        sites.reference.zone,
        [] if lonlat else [*flat_degree_warnings(sites.coord_names)],
    )


def _record(simulation: Simulation, request: SimulateRequest, has_time: bool) -> dict[str, Any]:
    model = simulation.model
    record = {
        "format": 1,
        "n": len(simulation.fields),
        "replicates": request.replicates,
        "family": model.family,
        "anisotropy": model.anisotropy,
        "parameters": plain(simulation.parameters),
        "simulator": simulation.simulator,
        "seed": request.seed,
    }
    if request.response != GAUSSIAN:
        record["response"] = request.response
    if has_time:
        record["space_time"] = model.space_time
    if request.variables:
        record |= {"variables": request.variables, "cross": request.cross or COREGIONAL}
    return record
