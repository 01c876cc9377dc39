"""The master's part of `lifmpi validate`."""

import glob
import os
from argparse import Namespace

import numpy as np

from lifmpi.api.collective import load_own
from lifmpi.cli import console
from lifmpi.cli.map_plan import excerpt_for
from lifmpi.data.column_names import matches
from lifmpi.data.observations import Observations
from lifmpi.io.sites import read_labels
from lifmpi.io.sources import find_files
from lifmpi.io.writing import TABLE_SUFFIXES, check_output, write_table
from lifmpi.model.fitted import FittedModel
from lifmpi.runtime import progress
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import Peers
from lifmpi.runtime.team import Team
from lifmpi.validation.groups import joined_groups, numbered
from lifmpi.validation.validate import validate


def validate_job(team: Team, arguments: Namespace) -> int:
    fit = team.jointly(load_own, arguments.fit)
    given = find_files([*filter(None, [arguments.like]), *(arguments.data or ())])
    for path, suffixes in ((arguments.out, TABLE_SUFFIXES), (arguments.plot, (".png",))):
        if path:
            check_output(path, inputs=[arguments.fit, *fit.sources, *(file.name for file in given)], suffixes=suffixes)
    excerpt = excerpt_for(team, arguments, fit.observations)
    groups = _groups(team, arguments, fit, excerpt.observations) if arguments.groups else None
    found = validate(team, fit, excerpt, arguments.seed, arguments.folds, groups, arguments.refit)
    if arguments.out:
        write_table(arguments.out, found.held_out)
    if arguments.plot:
        from lifmpi.reporting.validation import plot_validation

        plot_validation(arguments.plot, fit, found)
    console.finish(arguments.json, found.to_dict(), repr(found), found.warnings)
    return 0


def _groups(team: Team, arguments: Namespace, fit: FittedModel, rows: Observations) -> np.ndarray:
    """A fit keeps only the columns that it uses. Any other is read from its data's files."""
    own = matches(arguments.groups, (*rows.coord_names, *rows.covariate_names))
    if own and not arguments.data:
        return numbered(np.column_stack([rows.coords, rows.covariates])[:, own[0]])
    paths = arguments.data or fit.sources
    if not arguments.data and not (
        paths and all(glob.glob(path, recursive=True) or os.path.exists(path) for path in paths)
    ):
        where = f"its data are no longer at {', '.join(paths[:3])}" if paths else "it does not name its data's file"
        raise InputError(f"the fit has no column '{arguments.groups}', and {where}: give that file as --data")
    return team.with_peers(_read_groups, paths, arguments.groups, fit.observations, rows)


def _read_groups(paths: list[str], column: str, fitted: Observations, rows: Observations, peers: Peers) -> np.ndarray:
    return joined_groups(rows, *read_labels(paths, column, fitted, progress.note, peers), peers)
