"""`lifmpi simulate`"""

import json
from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, add_missing, add_model, assignments, names, whole_number
from lifmpi.simulation.choices import SIMULATORS
from lifmpi.system import progress
from lifmpi.system.errors import InputError

_DESIGN = {"n": 10_000, "dim": 2, "extent": 1.0, "sites": "uniform", "delta": None}


def add_arguments(parser: Parser) -> None:
    sites = parser.add_argument_group("sites")
    sites.add_argument("--n", type=whole_number, help="how many (default 10000); a lattice takes the nearest full one")
    sites.add_argument("--dim", type=int, help="1 to 3 (default 2)")
    sites.add_argument("--extent", type=float, help="side of the cube that holds them (default 1)")
    sites.add_argument("--sites", choices=("uniform", "lattice", "perturbed"), help="default uniform")
    sites.add_argument("--delta", type=float, help="of a perturbed lattice, in spacings (default 1)")
    sites.add_argument("--at", metavar="SITES", help="a file of sites, in place of the above")
    sites.add_argument("--coords", type=names, metavar="A,B", help="its columns (default: found by name)")
    sites.add_argument("--time", metavar="COL", help="its column of times")
    sites.add_argument("--times", metavar="T1,T2", help="or START:STOP:STEP: each site at each of these times")
    add_missing(sites)
    model = parser.add_argument_group("field")
    add_model(model)
    model.add_argument("--variables", type=names, action="extend", metavar="A,B", help="names of correlated fields")
    model.add_argument("--set", action="append", metavar="NAME=V", help="a parameter; all values used are printed")
    model.add_argument("--replicates", type=whole_number, default=1, help="independent fields (default 1)")
    model.add_argument("--simulator", choices=SIMULATORS, default="auto", help="default auto: exact where affordable")
    parser.add_argument("--out", metavar="FILE", help=".csv, .csv.gz or .h5 (default: CSV on standard output)")


def run(arguments: Namespace, comm: Any) -> int:
    given = {name: value for name in _DESIGN if (value := getattr(arguments, name)) is not None}
    if arguments.at and given:
        raise InputError(f"--at gives the sites, so leave out --{next(iter(given))}")
    for flag in ("coords", "lonlat", "missing", "time"):
        if getattr(arguments, flag) and not arguments.at:
            raise InputError(f"--{flag} needs the sites of --at")
    if arguments.time and arguments.times:
        raise InputError("give the times as the column of --time or as --times, not both")
    if arguments.json and not arguments.out:
        raise InputError("--json needs --out, since the field cannot share standard output with it")
    parameters, design = assignments("--set", arguments.set), {**_DESIGN, **given}

    import numpy as np

    from lifmpi.data.checks.values import check_sites, flat_degree_warnings
    from lifmpi.data.reference import Reference
    from lifmpi.data.times.units import DATES, at_each_time
    from lifmpi.io.time_steps import parsed_times
    from lifmpi.model.fitted import plain
    from lifmpi.model.joint import COREGIONAL, model_of
    from lifmpi.parallel.team import Team, run_on
    from lifmpi.simulation.fields import simulate_at
    from lifmpi.simulation.sites import draw_sites

    def job(team: Team) -> int:
        from lifmpi.cli.files import guard
        from lifmpi.io.sites import read_sites
        from lifmpi.io.writers.outputs import TABLE_SUFFIXES, write_table

        guard(arguments, out=TABLE_SUFFIXES)
        warnings: list[str] = []
        times, unit, zone = parsed_times(arguments.times) if arguments.times else (None, "", "")
        if arguments.at:
            sites = read_sites(
                arguments.at,
                coords=arguments.coords,
                time=arguments.time,
                missing=arguments.missing,
                note=progress.note,
            )
            dim = len(sites.coord_names) - bool(arguments.time)
            coords = check_sites(
                sites.coords[:, :dim], lonlat=arguments.lonlat, coord_names=sites.coord_names[:dim], rows=sites.rows
            )
            coords, unit = np.hstack([coords, sites.coords[:, dim:]]), unit or "".join(sites.reference.time_units[dim:])
            zone = zone or sites.reference.zone
            warnings += [] if arguments.lonlat else flat_degree_warnings(sites.coord_names)
        else:
            coords = draw_sites(
                design["sites"], design["n"], design["dim"], design["extent"], design["delta"], arguments.seed
            )
        coords, has_time = (
            coords if times is None else at_each_time(coords, times),
            bool(arguments.time or arguments.times),
        )
        axes = "xyz"[: coords.shape[1] - has_time] + "t" * has_time
        variables = tuple(arguments.variables or ())
        model = model_of(
            arguments.family,
            arguments.anisotropy,
            coords.shape[1],
            arguments.lonlat,
            variables,
            arguments.cross,
            has_time,
            arguments.space_time,
        )
        if taken := set(variables) & set(axes):
            raise InputError(f"'{min(taken)}' is the name of a coordinate: give the variable another")
        progress.step(f"simulating {len(coords):,} sites", 0.1)
        fields, values, simulator = simulate_at(
            team, coords, model, parameters, arguments.replicates, arguments.simulator, arguments.seed
        )
        endings = [""] if fields.shape[-1] == 1 else [f"_{at + 1}" for at in range(fields.shape[-1])]
        value_names = [name + ending for name in variables or ["value"] for ending in endings]
        fields = fields.reshape(len(coords), -1)
        columns = {**dict(zip(axes, coords.T, strict=True)), **dict(zip(value_names, fields.T, strict=True))}
        record = {
            "format": 1,
            "n": len(coords),
            "replicates": len(endings),
            "family": model.family,
            "anisotropy": model.anisotropy,
            "parameters": plain(values),
            "simulator": simulator,
            "seed": arguments.seed,
            **({"space_time": model.space_time} if has_time else {}),
            **({"variables": variables, "cross": arguments.cross or COREGIONAL} if variables else {}),
        }
        stated = ", ".join(f"{name} {value:g}" for name, value in values.items())
        progress.note(f"{model.family} field at {len(coords):,} sites, by {simulator}: {stated}")
        write_table(
            arguments.out,
            columns,
            attributes={"simulation": json.dumps(record)},
            dates={"t": Reference(zone=zone)} if unit == DATES else {},
        )
        empty = int((fields[:, 0] != fields[:, 0]).sum())
        warnings += [f"{empty:,} sites lack a coordinate and have no value"] * bool(empty)
        console.finish(arguments.json, {**record, "warnings": warnings}, "", warnings)
        return 0

    return run_on(comm, arguments.threads, job)
