"""The variogram, the figure and the report of a fit."""

import os
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from lifmpi.api.collective import excerpt_like, fit_and_rows, run_call
from lifmpi.api.keywords import paths_of
from lifmpi.io.writers.guard import guard_outputs
from lifmpi.io.writers.outputs import write_table
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.team import Team
from lifmpi.reporting.plots.canvas import require_matplotlib, users_figure
from lifmpi.reporting.report import SUFFIXES, variogram_picture, write_report
from lifmpi.reporting.report_data import Findings, examine
from lifmpi.reporting.variograms.table import USUAL_BINS, variogram_table
from lifmpi.system import progress
from lifmpi.system.errors import check_count
from lifmpi.system.extras import require
from lifmpi.validation.result import Validation
from lifmpi.validation.validate import validate_if_possible

if TYPE_CHECKING:
    from lifmpi.validation.excerpt import Excerpt


def check_report(path: str | os.PathLike[str], inputs: list[str], fit: FittedModel) -> None:
    guard_outputs({"path": (path, (*SUFFIXES, ".csv"))}, inputs, fit)
    if not _is_table(path):
        require_matplotlib()


def write_any_report(
    team: Team, fit: FittedModel, path: str | os.PathLike[str], excerpt_of: Callable[[], "Excerpt"], seed: int
) -> tuple[Findings | None, Validation | None, list[str]]:
    """On the master. A table has no findings and no validation, nor any warnings about that."""
    if _is_table(path):
        write_table(path, team.run(variogram_table, team, fit, USUAL_BINS, None, seed))
        return None, None, []
    excerpt, findings = excerpt_of(), team.run(examine, team, fit, seed)
    validation, warnings = validate_if_possible(team, fit, excerpt, seed)
    write_report(findings, path, validation)
    return findings, validation, warnings


def report_on(fit: Any, path: str | os.PathLike[str], like: Any, seed: int, threads: int | None, comm: Any) -> None:
    def job(team: Team) -> None:
        check_count("seed", seed, 0)
        check_report(path, paths_of(like), fit._origin)
        own, _ = team.run(fit_and_rows, team, False)
        _, validation, warnings = write_any_report(
            team, own, path, lambda: excerpt_like(team, own.observations, like, seed), seed
        )
        for warning in () if validation else warnings:  # or else they stand on the page
            progress.warn(warning)

    run_call(comm, threads, job, own=fit)


def variogram_of(fit: Any, bins: Any, directions: Any, seed: int, threads: int | None, comm: Any) -> Any:
    def job(team: Team) -> dict[str, Any]:
        return team.run(variogram_table, team, team.run(fit_and_rows, team, False)[0], bins, directions, seed)

    table = run_call(comm, threads, job, own=fit)
    if fit.variables:
        table["variable"] = [fit.variables[number - 1] for number in table["variable"]]
    return require("pandas", "frames", "the variogram's table").DataFrame(table)


def figure_of(fit: Any, seed: int, threads: int | None, comm: Any) -> Any:
    figures = []

    def job(team: Team) -> None:
        check_count("seed", seed, 0)
        require_matplotlib()
        findings = team.run(examine, team, team.run(fit_and_rows, team, False)[0], seed)
        figures.append(users_figure(variogram_picture, findings))

    run_call(comm, threads, job, own=fit)
    return figures[0] if figures else None


def _is_table(path: str | os.PathLike[str]) -> bool:
    return os.fspath(path).lower().endswith(".csv")
