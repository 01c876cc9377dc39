"""The master's part of `lifmpi validate`."""

from argparse import Namespace

from lifmpi.api.collective import load_own
from lifmpi.api.validating import named_groups
from lifmpi.cli import console
from lifmpi.cli.files import guard
from lifmpi.cli.map_plan import excerpt_for
from lifmpi.io.writers.outputs import TABLE_SUFFIXES, write_table
from lifmpi.parallel.team import Team
from lifmpi.validation.validate import validate


def validate_job(team: Team, arguments: Namespace) -> int:
    fit = team.run(load_own, team, arguments.fit)
    guard(arguments, fit, out=TABLE_SUFFIXES)
    excerpt = excerpt_for(team, arguments, fit.observations)
    source = arguments.data or (), "give that file as --data"
    groups = named_groups(team, fit, excerpt.observations, arguments.groups, *source) if arguments.groups else None
    found = validate(team, fit, excerpt, arguments.seed, arguments.folds, groups, arguments.refit)
    if arguments.out:
        write_table(arguments.out, found.held_out)
    if arguments.plot:
        from lifmpi.reporting.plots.validation import plot_validation

        plot_validation(arguments.plot, fit, found)
    console.finish(arguments.json, found.to_dict(), repr(found), found.warnings)
    return 0
