"""The workflow of `lifmpi validate` and `Fit.validate`."""

import glob
import os
from collections.abc import Sequence

import numpy as np

from lifmpi.data.columns.names import matches
from lifmpi.data.observations import Observations
from lifmpi.data.rows import row_numbers
from lifmpi.io.sites import read_labels
from lifmpi.io.writers.guard import guard_outputs
from lifmpi.io.writers.outputs import TABLE_SUFFIXES, write_table
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import gather_rows
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.validation.folds.groups import given_groups, joined_groups, numbered
from lifmpi.validation.result import Validation
from lifmpi.validation.validate import validate
from lifmpi.workflows.excerpts import excerpt_for
from lifmpi.workflows.paths import paths_of
from lifmpi.workflows.requests import ValidateRequest, inputs_of


def run_validate(team: Team, fit: FittedModel, request: ValidateRequest) -> Validation:
    """The fit's data must be distributed over the team."""
    outputs = {"--out": (request.out, TABLE_SUFFIXES), "--plot": (request.plot, (".png",))}
    guard_outputs(outputs, paths_of(*inputs_of(request.like), *request.group_files), fit)
    excerpt, groups = excerpt_for(team, fit.observations, request.like, request.seed), None
    if isinstance(request.groups, str):
        groups = _groups_of_column(team, fit, excerpt.observations, request.groups, request.group_files)
    elif request.groups is not None:
        numbers = team.run(_all_row_numbers, fit.observations, team.peers)
        groups = given_groups(request.groups, excerpt.observations, numbers)
    validation = validate(team, fit, excerpt, request.seed, request.folds, groups, request.refit)
    if request.out:
        write_table(request.out, validation.held_out)
    if request.plot:
        from lifmpi.reporting.plots.validation import plot_validation

        plot_validation(request.plot, fit, validation)
    return validation


def _all_row_numbers(observations: Observations, peers: Peers) -> np.ndarray:
    return gather_rows(peers, row_numbers(observations, peers))


def _groups_of_column(
    team: Team, fit: FittedModel, rows: Observations, column: str, files: Sequence[str]
) -> np.ndarray:
    """A fit keeps only the columns that it uses. Any other is read from the `files`, or else from the fitted ones."""
    if not files:
        if kept := matches(column, (*rows.coord_names, *rows.covariate_names)):
            return numbered(np.column_stack([rows.coords, rows.covariates])[:, kept[0]])
        files = fit.sources
        if not (files and all(glob.glob(path, recursive=True) or os.path.exists(path) for path in files)):
            where = f"its data are no longer at {', '.join(files[:3])}" if files else "it does not name its data's file"
            raise InputError(
                f"the fit has no column '{column}', and {where}: give that file as --data, or in Python give the "
                "labels themselves as groups"
            )
    return team.run(_read_groups, files, column, fit.observations, rows, team.peers)


def _read_groups(
    paths: Sequence[str], column: str, fitted: Observations, rows: Observations, peers: Peers
) -> np.ndarray:
    return joined_groups(rows, *read_labels(paths, column, fitted, progress.note, peers), peers)
