"""The master's part of `lifmpi fit`: read, fit with a checkpoint, save and print."""

import logging
from argparse import Namespace
from collections.abc import Callable
from typing import Any

import numpy as np

from lifmpi.cli import console
from lifmpi.data.checks import check_observations
from lifmpi.data.observations import Observations
from lifmpi.data.rows import masters_rows
from lifmpi.inference.journal import Diverged, Journal
from lifmpi.methods.fitting import Request, fit_observations
from lifmpi.model.conventions import conventional
from lifmpi.model.space import Space
from lifmpi.reporting.text import describe
from lifmpi.runtime import progress
from lifmpi.runtime.errors import Stopped
from lifmpi.runtime.peers import Peers
from lifmpi.runtime.team import Team

_LOG = logging.getLogger("lifmpi")  # its warnings show under --quiet too
_DEMO_SIDE = 316  # about 100,000 sites
_DEMO_EXTENT = 0.3  # as if the square had this side, which gives ranges of 0.03
_DEMO_NUGGET, _DEMO_ANGLE, _DEMO_AXES = 0.01, 30.0, (4 / 3, 2 / 3)


def fit_job(
    team: Team,
    arguments: Namespace,
    request: Request,
    options: dict[str, Any],
    should_stop: Callable[[], bool],
    clock: progress.Clock,
) -> int:
    from lifmpi.io.checkpoint import Checkpoint
    from lifmpi.io.sources import find_files
    from lifmpi.io.writing import check_output

    clock.enter("read")
    request.model()  # refuse a misspelt family before a long read
    if arguments.out:
        check_output(
            arguments.out, inputs=[file.name for file in find_files(arguments.data)], suffixes=(".h5", ".hdf5")
        )
    observations, truth = (team.spread(_read, arguments), None) if arguments.data else _demo(team, request)
    checkpoint, journal = None, Journal()
    if arguments.out:
        _, constraints = request.checked(observations.coords.shape[1], observations.lonlat)
        chosen = {name: getattr(arguments, name) for name in ("method", "family", "anisotropy", "mean", "seed")}
        checkpoint = Checkpoint(
            arguments.out, observations, {**chosen, **vars(constraints), **options}, team.with_peers
        )
        entries = checkpoint.read() if arguments.resume else {}
        journal = Journal(entries, checkpoint.write, should_stop, is_foreign=bool(checkpoint.written_with))
        if journal.offered:
            progress.note(f"resuming from {checkpoint.path}, with {journal.offered} finished evaluations")
        if checkpoint.written_with:
            _LOG.warning(
                f"warning: {checkpoint.path} was written {checkpoint.written_with}. The fit "
                f"{'goes on from the best point so far' if journal.offered else 'starts afresh'}, and its last digits "
                "may differ from those of a run there"
            )
    try:
        try:
            fit = fit_observations(team, observations, request, journal, clock)
        except Diverged:
            fit = None  # leaving this block frees the first attempt's memory
        if fit is None:
            assert checkpoint is not None
            _LOG.warning("warning: the checkpoint's evaluations do not agree with those here, so the fit starts afresh")
            journal = Journal(None, checkpoint.write, should_stop)
            fit = fit_observations(team, observations, request, journal, clock)
    except Stopped:
        assert checkpoint is not None
        state = "is" if checkpoint.is_current else "could not be brought up to date"
        raise Stopped(
            f"stopped by a signal. The checkpoint {state} in {checkpoint.path}: add --resume to go on"
        ) from None
    record = {**fit.to_dict(), **({"truth": truth} if truth else {})}
    record["usage"] = {"computed": journal.computed, "resumed": journal.recalled, "ranks": team.usage()}
    try:
        if checkpoint:
            from lifmpi.io.fit_file import save_fit

            team.with_peers(save_fit, fit, arguments.out)
            checkpoint.remove()
    finally:  # a result that cannot be saved is still shown
        console.finish(arguments.json, record, describe(fit, truth), fit.warnings)
    return 0 if fit.converged else 3


def _read(arguments: Namespace, peers: Peers) -> Observations:
    from lifmpi.io.reading import read_observations

    return read_observations(
        arguments.data,
        coords=arguments.coords,
        value=arguments.value,
        covariates=arguments.covariates or (),
        noise_sd=arguments.noise_sd,
        missing=arguments.missing,
        lonlat=arguments.lonlat,
        note=progress.note,
        peers=peers,
    )


def _demo(team: Team, request: Request) -> tuple[Observations, dict[str, float]]:
    from lifmpi.simulation.fields import completed, simulate_at
    from lifmpi.simulation.sites import draw_sites

    model, constraints = request.checked(2)
    on_grid = request.settings.name == "score" or getattr(request.settings, "filter", None) == "laplacian"
    coords = draw_sites("lattice" if on_grid else "perturbed", _DEMO_SIDE**2, 2, 1.0, None, request.seed)
    progress.note(f"no DATA given: fitting a simulated {model.family} field of {len(coords):,} sites")
    truth = {**completed(model, {}, _DEMO_EXTENT), model.nugget: _DEMO_NUGGET}
    for structure in (one for one in model.structures if one.anisotropy != "none"):
        truth |= {name: round(truth[name] * share, 9) for name, share in zip(structure.ranges, _DEMO_AXES, strict=True)}
        truth |= {structure.angle: _DEMO_ANGLE} if structure.angle else {}
    anywhere = Space(model, {}, dict.fromkeys(model.names, (-np.inf, np.inf)))
    truth = conventional(anywhere, {**truth, **constraints.fix}).values
    fields, _, _ = simulate_at(team, coords, model, truth, 1, "auto", request.seed)
    return team.spread(masters_rows, team.private(check_observations(coords, fields))), model.estimates(truth)
