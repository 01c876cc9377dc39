"""A method's input, for tests that look inside a fit."""

from dataclasses import replace

import numpy as np

from lifmpi.data.checks import check_observations
from lifmpi.inference import joint
from lifmpi.inference.journal import Journal
from lifmpi.inference.likelihood import Likelihood
from lifmpi.methods.lif.bins import plan_bins
from lifmpi.methods.lif.filters import fixed_filter
from lifmpi.methods.lif.loss import Loss
from lifmpi.model.constraints import Constraints
from lifmpi.model.joint import model_of
from lifmpi.runtime.progress import Clock
from lifmpi.runtime.team import Team


def problem_of(
    coords,
    values,
    family,
    anisotropy="none",
    mean="zero",
    fix=None,
    by_station=False,
    cross=None,
    space_time=None,
    **data,
):
    observations = check_observations(coords, values, has_time=bool(space_time), **data)
    observations = replace(observations, variables=observations.value_names if cross else (), has_time=bool(space_time))
    dim, further = observations.coords.shape[1], (cross, bool(space_time), space_time)
    model = model_of(family, anisotropy, dim, observations.lonlat, observations.variables, *further)
    constraints = Constraints.checked(model, fix, None, None)
    return joint.problem_of(
        Team(threads=1), observations, model, constraints, mean, 0, Journal(), Clock("setup"), by_station
    )


def loss_for(problem, settings, pilot, neighbours, filter_neighbours):
    """Return the LIF loss of these settings, with its likelihood and groups."""
    plan = plan_bins(problem, settings)
    groups = list(plan.groups.held.values())
    likelihood = Likelihood(problem, plan.groups, neighbours)
    if settings.filter == "conditional":
        return Loss.conditional(likelihood, plan, filter_neighbours), likelihood, groups
    return Loss.with_rows(problem, plan, fixed_filter(problem, settings, pilot)[0]), likelihood, groups


def slopes_of(function, problem, values):
    """Return central differences on the scale of the search."""
    moved = [
        [{**values, name: problem.space.stepped(values, name, step)} for step in (1e-5, -1e-5)]
        for name in problem.space.free
    ]
    return np.array([(function(above) - function(below)) / 2e-5 for above, below in moved])


def filters_by_bin(problem, loss, groups, width):
    """Return the conditional filter as a dense matrix for each bin."""
    bins = []
    for number, group in enumerate(groups):
        piece, rows = loss.pieces.held[number], np.zeros((len(group.rows), problem.count))
        sites = piece.patch.sites[piece.patch.index[:, :width]]
        np.add.at(rows, (np.arange(len(rows))[:, None], sites), piece.coefficients)
        bins += np.split(rows, group.bin_starts[1:-1])
    return bins
