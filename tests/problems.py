"""A method's input, for tests that look inside a fit."""

from dataclasses import replace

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


def problem_of(coords, values, family, anisotropy="none", mean="zero", fix=None, by_station=False, cross=None, **data):
    observations = check_observations(coords, values, **data)
    observations = replace(observations, variables=observations.value_names if cross else ())
    model = model_of(
        family, anisotropy, observations.coords.shape[1], observations.lonlat, observations.variables, cross
    )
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
