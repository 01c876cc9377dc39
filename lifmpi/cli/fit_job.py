"""The master's part of `lifmpi fit`: read, fit with a checkpoint, save and print."""

from argparse import Namespace
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from lifmpi.api.fitting import Fitting
from lifmpi.api.order import Order
from lifmpi.cli import console
from lifmpi.cli.arguments import assignments
from lifmpi.cli.files import guard, inputs_of
from lifmpi.data.checks.values import check_observations
from lifmpi.data.observations import Observations
from lifmpi.data.rows import scatter_observations
from lifmpi.estimators.request import FitRequest
from lifmpi.model.candidates import AUTO, SINGLE
from lifmpi.model.conventions import conventional
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.transforms import NONE
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team, master_only
from lifmpi.reporting.text import describe
from lifmpi.system import progress
from lifmpi.system.errors import InputError

if TYPE_CHECKING:
    from lifmpi.validation.excerpt import Excerpt

_DEMO_SIDE = 316  # about 100,000 sites
_DEMO_EXTENT = 0.3  # as if the square had this side, which gives ranges of 0.03
_DEMO_NUGGET, _DEMO_ANGLE, _DEMO_AXES = 0.01, 30.0, (4 / 3, 2 / 3)


def fit_job(team: Team, arguments: Namespace, order: Order) -> int:
    order.clock.enter("read")
    if arguments.out:
        from lifmpi.io.storage.fit_file import SUFFIXES, save_fit

        guard(arguments, out=SUFFIXES)
    observations, truth = (
        (team.run(read_data, arguments, team.peers), None) if arguments.data else _demo(team, order.request)
    )
    fitting = fitting_for(team, arguments, order, observations, _excerpt(team, arguments, order, observations))
    fit = fitting.run()
    record = {**fit.to_dict(), **({"truth": truth} if truth else {})}
    record["usage"] = {"computed": fitting.journal.computed, "resumed": fitting.journal.recalled, "ranks": team.usage()}
    try:
        if arguments.out:
            team.run(save_fit, fit, arguments.out, team.peers)
            fitting.finish()
    finally:  # a result that cannot be saved is still shown
        console.finish(arguments.json, record, describe(fit, truth), fit.warnings)
    return 0 if fit.converged else 3


def fitting_for(
    team: Team, arguments: Namespace, order: Order, observations: Observations, excerpt: "Excerpt | None"
) -> Fitting:
    files = arguments.data, arguments.checkpoint, arguments.resume, inputs_of(arguments)
    return Fitting(team, order, observations, excerpt, *files)


def _excerpt(team: Team, arguments: Namespace, order: Order, observations: Observations) -> "Excerpt | None":
    if not order.request.is_auto:
        return None

    from lifmpi.cli.map_plan import excerpt_for

    return excerpt_for(team, arguments, observations)


def read_data(arguments: Namespace, peers: Peers) -> Observations:
    from lifmpi.io.reading import read_observations

    is_chosen = arguments.family == AUTO or arguments.command == "map"
    return read_observations(
        arguments.data,
        coords=arguments.coords,
        value=arguments.value,
        variables=arguments.variables or (),
        time=arguments.time,
        finds_time=bool(arguments.space_time) or (is_chosen and not arguments.anisotropy),
        covariates=arguments.covariates or (),
        noise_sd=arguments.noise_sd,
        missing=arguments.missing,
        lonlat=arguments.lonlat,
        classes=arguments.classes or (),
        censored=arguments.censored,
        crs=arguments.crs,
        select=assignments("--select", arguments.select),
        note=progress.note,
        peers=peers,
    )


def _demo(team: Team, request: FitRequest) -> tuple[Observations, dict[str, float]]:
    from lifmpi.simulation.fields import completed, simulate_at
    from lifmpi.simulation.sites import draw_sites

    model, constraints = (replace(request, family=SINGLE[-1]) if request.is_auto else request).checked()
    on_grid = request.settings.name == "score" or getattr(request.settings, "filter", None) == "laplacian"
    coords = draw_sites("lattice" if on_grid else "perturbed", _DEMO_SIDE**2, 2, 1.0, None, request.seed)
    progress.note(f"no DATA given: fitting a simulated {model.family} field of {len(coords):,} sites")
    truth = {**completed(model, {}, _DEMO_EXTENT), model.nugget: _DEMO_NUGGET}
    for structure in (one for one in model.structures if one.anisotropy != "none"):
        truth |= {name: round(truth[name] * share, 9) for name, share in zip(structure.ranges, _DEMO_AXES, strict=True)}
        truth |= {structure.angle: _DEMO_ANGLE} if structure.angle else {}
    anywhere = ParameterSpace(model, {}, dict.fromkeys(model.names, (-np.inf, np.inf)))
    truth = conventional(anywhere, {**truth, **constraints.fix}).values
    if request.scaling.kind != NONE:
        raise InputError("--transform needs a DATA file")
    fields, _, _ = simulate_at(team, coords, model, truth, 1, "auto", request.seed)
    return team.run(scatter_observations, master_only(check_observations(coords, fields)), team.peers), model.estimates(
        truth
    )
