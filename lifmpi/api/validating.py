"""The master's part of `Fit.validate`, and groups that are given by the name of a column."""

import glob
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from lifmpi.api.collective import excerpt_like, fit_and_rows
from lifmpi.data.checks.shapes import check_same_index
from lifmpi.data.columns.names import matches
from lifmpi.data.observations import Observations
from lifmpi.io.sites import read_labels
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team
from lifmpi.reporting.plots.validation import with_plots
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.validation.folds.groups import given_groups, joined_groups, numbered
from lifmpi.validation.result import Validation
from lifmpi.validation.validate import validate


def validated(team: Team, like: Any, folds: str | None, groups: Any, refit: bool, seed: int) -> Validation:
    """`team.own` is the caller's `Fit`."""
    if folds is not None and groups is not None:
        raise InputError("give folds or groups, not both")
    check_same_index(data=team.own._index, groups=groups)
    fit, rows = team.run(fit_and_rows, team, groups is not None)
    excerpt = excerpt_like(team, fit.observations, like, seed)
    if isinstance(groups, str):
        groups = named_groups(team, fit, excerpt.observations, groups, (), "give the labels themselves as groups")
    elif groups is not None:
        groups = given_groups(groups, excerpt.observations, rows)
    return with_plots(fit, validate(team, fit, excerpt, seed, folds, groups, refit))


def named_groups(
    team: Team, fit: FittedModel, rows: Observations, column: str, given: Sequence[str], way_out: str
) -> np.ndarray:
    """A fit keeps only the columns that it uses. Any other is read from the files `given`, or else from its data's."""
    own = matches(column, (*rows.coord_names, *rows.covariate_names))
    if own and not given:
        return numbered(np.column_stack([rows.coords, rows.covariates])[:, own[0]])
    paths = given or fit.sources
    if not given and not (paths and all(glob.glob(path, recursive=True) or os.path.exists(path) for path in paths)):
        where = f"its data are no longer at {', '.join(paths[:3])}" if paths else "it does not name its data's file"
        raise InputError(f"the fit has no column '{column}', and {where}: {way_out}")
    return team.run(_read_groups, paths, column, fit.observations, rows, team.peers)


def _read_groups(
    paths: Sequence[str], column: str, fitted: Observations, rows: Observations, peers: Peers
) -> np.ndarray:
    return joined_groups(rows, *read_labels(paths, column, fitted, progress.note, peers), peers)
