"""A method's input, for tests that look inside a fit."""

from dataclasses import replace

import numpy as np
from scipy import fft

from lifmpi.data.checks.values import check_observations
from lifmpi.estimators.lif.bins import plan_bins
from lifmpi.estimators.lif.filters import fixed_filter
from lifmpi.estimators.lif.loss import Loss
from lifmpi.inference.context import Context
from lifmpi.inference.likelihood import Likelihood
from lifmpi.inference.preparation import prepare_problem
from lifmpi.model.constraints import Constraints
from lifmpi.model.joint import model_of
from lifmpi.parallel.team import Team

SIDE, COUNT = 512, 32_000


def exact_field(is_clustered, smoothness, nugget):
    """Return sites on a torus, and a Matérn field of range 0.015 there. It is drawn without lifmpi."""
    generator, lags = np.random.default_rng(1), np.fft.fftfreq(SIDE)
    r = np.hypot(lags[:, None], lags) / 0.015
    spectrum = fft.fft2(np.exp(-r) * (1 + r * (smoothness > 1))).real.clip(0)
    field = fft.ifft2(np.sqrt(spectrum) * fft.fft2(generator.normal(size=r.shape))).real
    chance = np.exp(4 * is_clustered * np.outer(np.sin(20 * lags), np.cos(20 * lags)))[:450, :450].ravel()
    cells = np.divmod(generator.choice(450**2, COUNT, replace=False, p=chance / chance.sum()), 450)
    return np.column_stack(cells) / SIDE, 5 + field[cells] + generator.normal(0, nugget**0.5, COUNT)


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
    return prepare_problem(Context(Team(threads=1), 0), observations, model, constraints, mean, by_station=by_station)


def loss_for(problem, settings, pilot, neighbours, filter_neighbours, is_accurate=False):
    """Return the LIF loss of these settings, which keeps its filter, and its likelihood."""
    plan = plan_bins(problem, settings, is_accurate)
    likelihood = Likelihood(problem, plan.groups, neighbours)
    if settings.filter == "conditional":
        return Loss.conditional(likelihood.problem, likelihood.patches, plan, filter_neighbours), likelihood
    return Loss.with_rows(problem, plan, fixed_filter(problem, settings, pilot)[0]), likelihood


def slopes_of(function, problem, values):
    """Return central differences on the scale of the search."""
    moved = [
        [{**values, name: problem.space.stepped(values, name, step)} for step in (1e-5, -1e-5)]
        for name in problem.space.free
    ]
    return np.array([(function(above) - function(below)) / 2e-5 for above, below in moved])


def bins_of(loss):
    """Yield the weight and the sites of each bin."""
    for group in (piece.patch.group for piece in loss.groups.local.values() if not piece.patch.group.bins.stripe):
        members = np.split(group.sites[group.bins.members], group.bins.starts[1:])[:-1]
        yield from zip(group.bins.weights, members, strict=True)


def filter_and_pairs(loss):
    """Return the filter as a dense matrix, and the weight of each pair of its rows. Levels count a pair once."""
    rows, pairs = np.zeros((2, loss.problem.count, loss.problem.count))
    for piece in loss.groups.local.values():
        own, sites = piece.patch.group.sites, piece.patch.sites[piece.patch.index[:, : piece.coefficients.shape[1]]]
        block = np.zeros((len(own), len(rows)))
        np.add.at(block, (np.arange(len(own))[:, None], sites), piece.coefficients)
        rows[own] = block
    for weight, sites in bins_of(loss):
        pairs[np.ix_(sites, sites)] += weight
    return rows, np.minimum(pairs, 1) if loss.plan.coarse else pairs


def dense_loss(loss, matrix, values):
    """Return the paper's objective, given the covariance and the values of the sites in canonical order."""
    (rows, pairs), values = filter_and_pairs(loss), values.reshape(len(matrix), -1)
    kernel, y = rows @ matrix @ rows.T, rows @ values
    return (pairs * kernel * (y @ y.T - y.shape[1] * kernel / 2)).sum()
