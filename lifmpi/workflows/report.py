"""The workflow of `lifmpi report` and `Fit.report`."""

import os
from dataclasses import dataclass, field

from lifmpi.io.writers.guard import guard_outputs
from lifmpi.io.writers.outputs import write_table
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.team import Team
from lifmpi.reporting.plots.canvas import require_matplotlib
from lifmpi.reporting.report import SUFFIXES, write_report
from lifmpi.reporting.report_data import ReportData, report_data
from lifmpi.reporting.variograms.table import DEFAULT_BINS, variogram_table
from lifmpi.validation.result import Validation
from lifmpi.validation.validate import validate_if_possible
from lifmpi.workflows.excerpts import excerpt_for
from lifmpi.workflows.paths import paths_of
from lifmpi.workflows.requests import ReportRequest, inputs_of


@dataclass(frozen=True)
class ReportResult:
    """The variogram's table has none of these."""

    content: ReportData | None = None
    validation: Validation | None = None
    warnings: list[str] = field(default_factory=list)  # of the validation, or why there is none


def run_report(team: Team, fit: FittedModel, request: ReportRequest) -> ReportResult:
    """The fit's data must be distributed over the team."""
    path, seed = request.out, request.seed
    guard_outputs({"--out": (path, (*SUFFIXES, ".csv"))}, paths_of(*inputs_of(request.like)), fit)
    if os.fspath(path).lower().endswith(".csv"):
        write_table(path, team.run(variogram_table, team, fit, DEFAULT_BINS, None, seed))
        return ReportResult()
    require_matplotlib()
    excerpt, content = excerpt_for(team, fit.observations, request.like, seed), team.run(report_data, team, fit, seed)
    validation, warnings = validate_if_possible(team, fit, excerpt, seed)
    write_report(content, path, validation)
    return ReportResult(content, validation, warnings)
