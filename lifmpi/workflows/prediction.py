"""The workflow of `lifmpi predict`, `Fit.predict` and `Fit.grid`: plan the targets, krige, score and write."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.geometry import is_finite
from lifmpi.io.writers import vectors
from lifmpi.io.writers.guard import Outputs, guard_outputs
from lifmpi.io.writers.outputs import check_layers
from lifmpi.model.fitted import FittedModel, plain
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.routing import gather_rows
from lifmpi.parallel.team import Team
from lifmpi.prediction.layers import OutputColumn, all_layers
from lifmpi.prediction.predict import nugget_warnings, predict, predict_totals, with_local_parameters
from lifmpi.prediction.results import Prediction, QuantilesAndThresholds, of_variable, with_arrays, with_measured
from lifmpi.system.errors import check_count
from lifmpi.system.fit_warnings import WarningCode
from lifmpi.workflows.map_output import MAP_SUFFIXES, time_of_polygons, write_layers
from lifmpi.workflows.paths import paths_of
from lifmpi.workflows.requests import PredictRequest
from lifmpi.workflows.scoring import score_map
from lifmpi.workflows.targets.planning import MapPlan, plan_map

# The fit's warnings that are repeated with a map, since whoever draws it may not have seen the fit.
_MISLEADING: tuple[WarningCode, ...] = (
    "no-correlation",
    "not-converged",
    "worse-than-noise",
    "wraps",
    "regressions-differ",
)


@dataclass(frozen=True)
class KrigedMap(Distributed):
    """The plan and the prediction are this rank's block. The rest is about all ranks."""

    plan: MapPlan
    prediction: Prediction
    questions: QuantilesAndThresholds
    targets: int  # not counting the measured cells of `--fill`
    empty: int
    scores: dict[str, float]
    about_empty: list[str]  # a warning, if targets lack a coordinate or covariate
    warnings: list[str]  # that one, the prediction's, and those of the fit that make a map misleading
    totals: list[dict[str, Any]] | None

    def to_dict(self) -> dict[str, Any]:
        counts = {"n": self.targets - self.empty, "targets": self.targets, "empty": self.empty}
        totals = {} if self.totals is None else {"totals": self.totals}
        return {"format": 1, **counts, **plain(self.scores), **totals, "warnings": self.warnings}


def run_predict(team: Team, fit: FittedModel, request: PredictRequest) -> KrigedMap:
    """The fit's data must be distributed over the team."""
    check_map_outputs(request, paths_of(*request.targets.inputs), fit)
    QuantilesAndThresholds.given(request.quantiles, request.exceeds)  # refuse them before the targets are read
    plan = team.run(plan_map, team, fit.observations, request)
    return team.run(krige_map, team, fit, plan, request)


def check_map_outputs(
    request: PredictRequest, inputs: list[str], fit: FittedModel | None, further: Outputs | None = None
) -> None:
    formats = vectors.SUFFIXES if request.targets.is_over_polygons else MAP_SUFFIXES
    guard_outputs(
        {"--out": (request.out, formats), **(further or {}), "--plot": (request.plot, (".png",))}, inputs, fit
    )
    check_count("samples", request.samples, 0)
    check_layers(request.out, 3 + (request.samples or 0))


def krige_map(team: Team, fit: FittedModel, plan: MapPlan, request: PredictRequest) -> KrigedMap:
    """Collective: krige, score, and write the outputs."""
    peers, questions = team.peers, QuantilesAndThresholds.given(request.quantiles, request.exceeds)
    if plan.terms and not (request.out or request.in_memory or request.targets.score or request.plot):
        return _totals_alone(team, fit, plan, request)
    prediction = predict(team, fit, plan.targets, request.neighbours, request.samples, request.seed, questions)
    if not plan.terms:
        prediction = replace(prediction, warnings=(*prediction.warnings, *nugget_warnings(fit, prediction, peers)))
    count, empty = peers.count(len(prediction.sd)), peers.count(np.isnan(of_variable(prediction, 0).sd).sum())
    if request.parameters:
        prediction = with_local_parameters(prediction, fit, plan.targets.coords)
    lacking = empty - plan.skipped
    scores = {} if plan.truth is None else score_map(fit, prediction, plan.scored_variable, plan.truth, peers)
    if plan.measured is not None:
        known = _measured_count(plan, peers)
        prediction, count, empty = with_measured(prediction, plan.measured, questions), count - known, empty - known
    if request.out or not (request.in_memory or request.targets.score or request.plot):
        _write(request.out, plan, all_layers(prediction, fit, questions, request.targets.over is not None), peers)
    if request.plot:
        from lifmpi.reporting.plots.maps import plot_prediction

        marks_sites = plan.measured is None
        plot_prediction(
            request.plot, fit, plan.plotted_coords, prediction, plan.axes, peers, marks_sites, plan.polygons, questions
        )
    totals = None
    if plan.terms:
        totals = predict_totals(team, fit, plan.targets, plan.terms, request.neighbours, request.seed)[0]
    about_empty = _about_empty(lacking, count, bool(totals))
    warnings = [*about_empty, *prediction.warnings, *fit.warnings_of(*_MISLEADING)]
    if not request.in_memory:  # the results have been written, and would only crowd out what follows
        prediction = with_arrays(prediction, lambda array: array[:0].copy())
    return KrigedMap(plan, prediction, questions, count, empty, scores, about_empty, warnings, totals)


def _totals_alone(team: Team, fit: FittedModel, plan: MapPlan, request: PredictRequest) -> KrigedMap:
    """Totals krige the targets themselves, so a map that nobody takes would double the work."""
    assert plan.terms
    totals, about_totals = predict_totals(team, fit, plan.targets, plan.terms, request.neighbours, request.seed)
    count, known = team.peers.count(len(plan.targets.coords)), _measured_count(plan, team.peers)
    empty, nothing = count - team.peers.count(len(plan.targets.usable)), np.empty(0)
    about_empty = _about_empty(empty - plan.skipped, count - known, True)
    warnings = [*about_empty, *plan.targets.warnings, *about_totals, *fit.warnings_of(*_MISLEADING)]
    unmapped = Prediction(nothing, nothing, nothing, None), QuantilesAndThresholds()
    return KrigedMap(plan, *unmapped, count - known, empty - known, {}, about_empty, warnings, totals)


def _measured_count(plan: MapPlan, peers: Peers) -> int:
    return 0 if plan.measured is None else peers.count(is_finite(plan.measured).sum())


def _about_empty(lacking: int, count: int, has_totals: bool) -> list[str]:
    outcome = "their results are empty" + (", and no total counts them" if has_totals else "")
    return [f"{lacking:,} of {count:,} targets lack a coordinate or covariate: {outcome}"] if lacking else []


def _write(path: str | None, plan: MapPlan, layers: dict[str, OutputColumn], peers: Peers) -> None:
    if polygons := plan.polygons:
        columns = time_of_polygons(plan.places, peers)
        columns |= {name: gather_rows(peers, layer.values) for name, layer in layers.items()}
        peers.on_master(lambda: polygons.write(path, columns, plan.places.reference.system))
        return
    rows = slice(None) if plan.measured is None else np.isnan(plan.measured).any(axis=1)
    write_layers(path, plan.places, plan.lattice, layers, peers, rows)
