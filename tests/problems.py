"""A method's input, for tests that look inside a fit."""

from lifmpi.checks import check_observations
from lifmpi.covariance.model import Model
from lifmpi.covariance.parameters import Constraints
from lifmpi.methods.journal import Journal
from lifmpi.methods.problem import Problem
from lifmpi.parallel.team import Team
from lifmpi.progress import Clock


def problem_of(coords, values, family, anisotropy="none", mean="zero", fix=None, **data):
    observations = check_observations(coords, values, **data)
    model = Model(family, anisotropy, observations.coords.shape[1], observations.lonlat)
    constraints = Constraints.checked(model, fix, None, None)
    return Problem(Team(threads=1), observations, model, constraints, mean, 0, Journal(), Clock("setup"))
