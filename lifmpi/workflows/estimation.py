"""The workflow of `lifmpi fit` and `lifmpi.estimate`: read, fit with a checkpoint, and save."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from lifmpi.estimators.fitting import start_compiling
from lifmpi.estimators.request import FitRequest
from lifmpi.io.writers.guard import guard_outputs
from lifmpi.model.distributions import can_calibrate, distribution_of
from lifmpi.model.fitted import FittedModel
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError
from lifmpi.workflows.checkpointing import CheckpointedFit, RunControl
from lifmpi.workflows.loading import read_data
from lifmpi.workflows.paths import paths_of
from lifmpi.workflows.requests import EstimateRequest

if TYPE_CHECKING:
    from lifmpi.validation.excerpt import Excerpt


@dataclass(frozen=True)
class Estimation:
    fit: FittedModel
    journal: Journal
    truth: dict[str, float] | None  # the parameters of a simulated field


def run_estimate(
    team: Team, request: EstimateRequest, control: RunControl, show: Callable[[Estimation], None] | None = None
) -> FittedModel:
    """`show` is given the result even if it then cannot be saved."""
    control.clock.enter("read")
    model, inputs = request.model, paths_of(*request.inputs)
    if request.out:
        from lifmpi.io.storage.fit_file import SUFFIXES, save_fit

        guard_outputs({"--out": (request.out, SUFFIXES)}, inputs)
    team.run(start_compiling, team, model.settings.module)
    truth = excerpt = None
    if request.data:
        observations = team.run(read_data, request.data, finds_time(model, model.is_auto), team.peers)
    else:
        from lifmpi.workflows.demo import demo_field

        observations, truth = demo_field(team, model)
    if request.calibrate and not can_calibrate(distribution_of(model.response)):
        raise InputError("probabilities take no --calibrate: leave it out, and check this fit with `lifmpi validate`")
    if model.is_auto or request.calibrate:
        from lifmpi.workflows.excerpts import excerpt_for

        excerpt = excerpt_for(team, observations, request.like, model.seed)
    fitting = CheckpointedFit(team, request, observations, excerpt, control, request.out, inputs)
    fit = fitting.run()
    if excerpt and request.calibrate:
        control.clock.enter("validate")
        fit = _calibrated(team, fit, excerpt)
    try:
        if request.out:
            control.clock.enter("save")
            team.run(save_fit, fit, request.out, team.peers)
            fitting.remove_checkpoint()
    finally:
        if show:
            show(Estimation(fit, fitting.journal, truth))
    return fit


def _calibrated(team: Team, fit: FittedModel, excerpt: "Excerpt") -> FittedModel:
    from lifmpi.validation.validate import validate_if_possible, with_calibration

    found, warnings = validate_if_possible(team, fit, excerpt, fit.seed, calibrate=True)
    return with_calibration(fit, found) if found else replace(fit, warnings=[*fit.warnings, *warnings])


def finds_time(model: FitRequest, may_choose: bool) -> bool:
    """Say whether dates among the coordinates are a time. A user who gives an anisotropy means them as an axis."""
    return bool(model.space_time) or (may_choose and "anisotropy" in model.left_open)
