"""The master's part of `lifmpi fit`: read, fit with a checkpoint, save and print."""

from argparse import Namespace
from collections.abc import Callable
from typing import Any

from lifmpi.api.estimate import Request, fit_observations
from lifmpi.cli import console
from lifmpi.data.checks import check_observations
from lifmpi.data.observations import Observations
from lifmpi.inference.journal import Journal
from lifmpi.model.covariance import Model
from lifmpi.model.parameters import Constraints
from lifmpi.reporting.text import describe
from lifmpi.runtime import progress
from lifmpi.runtime.errors import Stopped
from lifmpi.runtime.team import Team

_DEMO_SIDE = 316  # about 100,000 sites
_DEMO = {
    "variance": 1.0,
    "range": 0.03,
    "range_1": 0.04,
    "range_2": 0.02,
    "angle": 30.0,
    "smoothness": 1.0,
    "nugget": 0.01,
}


def fit_job(
    team: Team,
    arguments: Namespace,
    request: Request,
    options: dict[str, Any],
    should_stop: Callable[[], bool],
    clock: progress.Clock,
) -> int:
    from lifmpi.io.checkpoint import Checkpoint
    from lifmpi.io.writing import check_output

    clock.enter("read")
    Model(request.family, "none", 2)  # refuse a misspelt family before a long read
    if arguments.out:
        check_output(arguments.out, inputs=[arguments.data], suffixes=(".h5", ".hdf5"))
    observations, truth = (_read(arguments), None) if arguments.data is not None else _demo(team, request)
    checkpoint, journal = None, Journal()
    if arguments.out:
        model = Model(request.family, request.anisotropy, observations.coords.shape[1], observations.lonlat)
        constraints = Constraints.checked(model, request.fix, request.start, request.bounds)
        chosen = {name: getattr(arguments, name) for name in ("method", "family", "anisotropy", "mean", "seed")}
        checkpoint = Checkpoint(arguments.out, observations, {**chosen, **vars(constraints), **options})
        entries = checkpoint.read() if arguments.resume else {}
        if entries:
            progress.note(f"resuming from {checkpoint.path}, with {len(entries)} finished evaluations")
        journal = Journal(entries, checkpoint.write, should_stop)
    try:
        fit = fit_observations(team, observations, request, journal, clock)
    except Stopped:
        assert checkpoint is not None
        state = "is" if checkpoint.is_current else "could not be brought up to date"
        raise Stopped(
            f"stopped by a signal. The checkpoint {state} in {checkpoint.path}: add --resume to go on"
        ) from None
    record = {**fit.to_dict(), **({"truth": truth} if truth else {})}
    record["usage"] = {"computed": journal.computed, "resumed": journal.recalled, "ranks": fit._usage}
    try:
        if checkpoint:
            fit.save(arguments.out)
            checkpoint.remove()
    finally:  # a result that cannot be saved is still shown
        console.finish(arguments.json, record, describe(fit, truth), fit.warnings)
    return 0 if fit.converged else 3


def _read(arguments: Namespace) -> Observations:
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
    )


def _demo(team: Team, request: Request) -> tuple[Observations, dict[str, float]]:
    from lifmpi.simulation.fields import simulate_at
    from lifmpi.simulation.sites import draw_sites

    model = Model(request.family, request.anisotropy, 2)
    fixed = Constraints.checked(model, request.fix, request.start, request.bounds).fix
    on_grid = request.settings.name == "score" or getattr(request.settings, "filter", None) == "laplacian"
    coords = draw_sites("lattice" if on_grid else "perturbed", _DEMO_SIDE**2, 2, 1.0, None, request.seed)
    progress.note(f"no DATA given: fitting a simulated {model.family} field of {len(coords):,} sites")
    truth = model.conventional({name: fixed.get(name, _DEMO[name]) for name in model.names})
    fields, _, _ = simulate_at(team, coords, model, truth, 1, "auto", request.seed)
    return check_observations(coords, fields), {**truth, **model.derived(truth)}
