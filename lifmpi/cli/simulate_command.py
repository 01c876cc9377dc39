"""`lifmpi simulate`"""

from argparse import Namespace
from typing import Any

from lifmpi.cli import console
from lifmpi.cli.arguments import Parser, add_missing, add_model, add_response, assignments, names, whole_number
from lifmpi.simulation.choices import SIMULATORS
from lifmpi.system.errors import InputError

_DESIGN_FLAGS = "n", "dim", "extent", "sites", "delta"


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
    add_response(model)
    model.add_argument("--variables", type=names, action="extend", metavar="A,B", help="names of correlated fields")
    model.add_argument("--set", action="append", metavar="NAME=V", help="a parameter; all values used are printed")
    model.add_argument("--replicates", type=whole_number, default=1, help="independent fields (default 1)")
    model.add_argument("--simulator", choices=SIMULATORS, default="auto", help="default auto: exact where affordable")
    parser.add_argument("--out", metavar="FILE", help=".csv, .csv.gz or .h5 (default: CSV on standard output)")


def run(arguments: Namespace, comm: Any) -> int:
    design = {name: value for name in _DESIGN_FLAGS if (value := getattr(arguments, name)) is not None}
    if arguments.at and design:
        raise InputError(f"--at gives the sites, so leave out --{next(iter(design))}")
    for flag in ("coords", "lonlat", "missing", "time"):
        if getattr(arguments, flag) and not arguments.at:
            raise InputError(f"--{flag} needs the sites of --at")
    if arguments.time and arguments.times:
        raise InputError("give the times as the column of --time or as --times, not both")
    if arguments.json and not arguments.out:
        raise InputError("--json needs --out, since the field cannot share standard output with it")
    parameters = assignments("--set", arguments.set)

    from lifmpi.parallel.team import Team, run_on
    from lifmpi.workflows.requests import SimulateRequest, SiteRequest
    from lifmpi.workflows.simulation import write_simulation

    sites = SiteRequest(arguments.at, arguments.coords, arguments.time, arguments.missing, arguments.times, **design)
    request = SimulateRequest(
        family=arguments.family,
        anisotropy=arguments.anisotropy,
        lonlat=arguments.lonlat,
        variables=tuple(arguments.variables or ()),
        cross=arguments.cross,
        space_time=arguments.space_time,
        parameters=parameters,
        replicates=arguments.replicates,
        simulator=arguments.simulator,
        seed=arguments.seed,
        response=arguments.response,
    )

    def job(team: Team) -> int:
        record = write_simulation(team, request, sites, arguments.out)
        console.finish(arguments.json, record, "", record["warnings"])
        return 0

    return run_on(comm, arguments.threads, job)
