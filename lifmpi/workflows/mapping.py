"""The workflow of `lifmpi map` and `lifmpi.map`: choose a model, fit, validate and calibrate it, and krige."""

from dataclasses import dataclass, replace
from typing import Any

from lifmpi.data.samples import Sample
from lifmpi.diagnostics.response_hints import response_hints
from lifmpi.estimators.fitting import start_compiling
from lifmpi.estimators.settings import SPS
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.io.storage.fit_file import SUFFIXES, save_fit
from lifmpi.model.distributions import GAUSSIAN
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import NONE
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team
from lifmpi.prediction.predict import check_request
from lifmpi.prediction.results import QuantilesAndThresholds
from lifmpi.prediction.targets.checks import sampled
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import WarningCode
from lifmpi.validation.result import Validation
from lifmpi.validation.validate import validate_if_possible, with_calibration
from lifmpi.workflows.checkpointing import CheckpointedFit, RunControl
from lifmpi.workflows.estimation import finds_time
from lifmpi.workflows.excerpts import excerpt_for
from lifmpi.workflows.loading import read_data
from lifmpi.workflows.paths import paths_of
from lifmpi.workflows.prediction import KrigedMap, check_map_outputs, krige_map
from lifmpi.workflows.requests import DataFiles, EstimateRequest, MapRequest, PredictRequest, TargetFile
from lifmpi.workflows.targets.planning import MapPlan, plan_map

# These are about reading the parameters, or tell of a remedy that the fit has applied. They stay with the fit.
_ABOUT_PARAMETERS: tuple[WarningCode, ...] = (
    "beyond-extent",
    "crossed-ranges",
    "floor",
    "held-mean",
    "misordered",
    "on-bound",
    "unidentified",
    "unsupported-structure",
)


@dataclass(frozen=True)
class MapResult:
    fit: FittedModel
    validation: Validation | None  # None if the data allow none, and then a warning says why
    kriged: KrigedMap
    warnings: list[str]  # of all three, as far as they bear on the map
    journal: Journal

    def to_dict(self) -> dict[str, Any]:
        parts = {"fit": self.fit.to_dict(), "validation": self.validation and self.validation.to_dict()}
        return {**self.kriged.to_dict(), "warnings": self.warnings, "calibration": self.fit.calibration, **parts}


def run_map(team: Team, request: MapRequest, control: RunControl) -> MapResult:
    """The targets are planned before the fit, so that bad ones are refused early and the model is chosen for them."""
    control.clock.enter("read")
    inputs = paths_of(*request.estimate.inputs, *request.predict.targets.inputs)
    _check(request, inputs)
    estimate, predict = _linked(request.estimate, request.predict)
    assert estimate.data is not None
    seed = estimate.model.seed

    team.run(start_compiling, team, estimate.model.settings.module)
    observations = team.run(read_data, estimate.data, finds_time(estimate.model, True), team.peers)
    plan = team.run(plan_map, team, observations, predict)
    excerpt = excerpt_for(team, observations, estimate.like or team.run(_sample_of_plan, plan, team.peers), seed)
    fitting = CheckpointedFit(team, estimate, observations, excerpt, control, predict.out or estimate.out, inputs)
    fit = fitting.run()
    control.clock.enter("validate")
    validation, warnings = validate_if_possible(team, fit, excerpt, seed, estimate.calibrate)
    fit = with_calibration(fit, validation)
    if estimate.out:
        control.clock.enter("save")
        team.run(save_fit, fit, estimate.out, team.peers)
    fitting.stop_at_once_on_signals()

    control.clock.enter("predict")
    if fit.observations.ignores_covariates:  # no target needs any now
        with progress.hushed():
            plan = team.run(plan_map, team, fit.observations, predict)
    kriged = team.run(krige_map, team, fit, plan, predict)
    if request.report:
        with warn_on_failure(warnings, f"writing {request.report}", InputError):
            _write_report(team, fit, validation, request.report, seed)
    fitting.remove_checkpoint()
    warnings += team.run(response_hints, fit, team.peers)
    harmless = fit.warnings_of(*_ABOUT_PARAMETERS)
    warnings = [text for text in dict.fromkeys([*fit.warnings, *kriged.warnings, *warnings]) if text not in harmless]
    return MapResult(fit, validation, kriged, warnings, fitting.journal)


def _check(request: MapRequest, inputs: list[str]) -> None:
    """Refuse before the fit what would otherwise fail after it."""
    model, predict = request.estimate.model, request.predict
    outputs: dict[str, Any] = {"--save-fit": (request.estimate.out, SUFFIXES)}
    if request.report:
        from lifmpi.reporting import report
        from lifmpi.reporting.plots.canvas import require_matplotlib

        require_matplotlib()
        outputs["--report"] = request.report, report.SUFFIXES
    check_map_outputs(predict, inputs, None, outputs)
    check_request(
        model.settings.name,
        is_rescaled=isinstance(model.settings, SPS) and bool(model.settings.regions),
        has_transform=model.scaling.kind != NONE or model.response != GAUSSIAN,
        is_average=predict.targets.over is not None,
        neighbours=0,
        samples=predict.samples,
        questions=QuantilesAndThresholds.given(predict.quantiles, predict.exceeds),
    )


def _linked(estimate: EstimateRequest, predict: PredictRequest) -> tuple[EstimateRequest, PredictRequest]:
    """Return the two requests with what each takes from the other."""
    model, data, targets = estimate.model, estimate.data, predict.targets
    # Block averages of a transformed field have no quantiles, so the choice must not bring in a transform.
    if targets.over is not None and (predict.quantiles is not None or predict.exceeds is not None):
        model = replace(model, left_open=model.left_open - {"transform"})
    if isinstance(targets.at, TargetFile) and isinstance(data, DataFiles):
        file = TargetFile(targets.at.path, None, data.censored, data.missing, data.select, shares_data_options=True)
        targets = replace(targets, at=file)
    # With the default seed of 0, the samples are those of `predict`, whose seed follows from the data.
    return replace(estimate, model=model), replace(predict, targets=targets, seed=model.seed or None)


def _sample_of_plan(plan: MapPlan, peers: Peers) -> Sample:
    return sampled(plan.targets, peers)


def _write_report(team: Team, fit: FittedModel, validation: Validation | None, path: str, seed: int) -> None:
    from lifmpi.reporting.report import write_report
    from lifmpi.reporting.report_data import report_data

    write_report(team.run(report_data, team, fit, seed), path, validation)
