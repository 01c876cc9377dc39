"""The fields and fits of the papers' experiments: on a perturbed square lattice, with mean, nugget and ν known."""

import zlib
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import CubicSpline

import lifmpi
from lifmpi.data.checks.values import check_observations
from lifmpi.estimators.lif.bins import plan_bins
from lifmpi.estimators.lif.filters import fixed_filter
from lifmpi.estimators.lif.loss import Filtered, Loss
from lifmpi.inference.context import Context
from lifmpi.inference.preparation import prepare_problem
from lifmpi.model.constraints import Constraints
from lifmpi.model.covariance import Covariance
from lifmpi.model.specification import Model
from lifmpi.parallel.team import Team
from lifmpi.simulation.sites import draw_sites


@dataclass(frozen=True)
class Experiment:
    """Fields of variance 1, with one range or one along each axis."""

    side: int
    extent: float
    delta: float
    smoothness: float
    ranges: tuple[float, ...]
    family: str = "matern"

    @property
    def range_names(self):
        return ("range",) if len(self.ranges) == 1 else ("range_1", "range_2")

    @property
    def model(self):
        return {"family": self.family, "anisotropy": "none" if len(self.ranges) == 1 else "axes"}

    def sites(self, number=0):
        return draw_sites("perturbed", self.side**2, 2, self.extent, self.delta, number)

    def fields(self, sites, count, simulator="auto", number=0):
        truth = {"variance": 1, "smoothness": self.smoothness, **dict(zip(self.range_names, self.ranges, strict=True))}
        seed = zlib.crc32(repr((self, number)).encode())
        return lifmpi.simulate(
            sites, **self.model, parameters=truth, replicates=count, simulator=simulator, seed=seed, threads=1
        )


def fit_one(job):
    """Fit a field on sites of its own. Return the variance, the ranges, and whether the fit converged."""
    experiment, settings, start, bounds, simulator, number = job
    sites, names = experiment.sites(number), experiment.range_names
    fit = lifmpi.estimate(
        sites,
        experiment.fields(sites, 1, simulator, number),
        **experiment.model,
        method=settings,
        mean="zero",
        fix={"smoothness": experiment.smoothness, "nugget": 0},
        start=dict(zip(names, start, strict=True)) if start else None,
        bounds=dict.fromkeys(names, bounds),
        seed=number,
        threads=1,
    )
    return *(fit.estimates[name] for name in ("variance", *names)), fit.converged


def profiles(experiment, sites, fields, settings, ranges):
    """Return the best variance and the objective there, each with a row for a range and a column for a field.

    At a given range they are zᵀKz / ‖K‖² and (zᵀKz)² / 2‖K‖², so one pass of the loss serves all fields.
    """
    observations, model = check_observations(sites, fields[:, 0]), Model(experiment.family, "none", 2)
    known = {"smoothness": experiment.smoothness, "nugget": 0.0}
    constraints = Constraints.checked(model, known, None, None)
    problem = prepare_problem(Context(Team(threads=1), 0), observations, model, constraints, "zero")
    loss = Loss.with_rows(problem, plan_bins(problem, settings), fixed_filter(problem, settings, known)[0])
    loss.groups.map(Filtered.refilter, np.empty(0), None)
    count = fields.shape[1]
    probes = np.pad(np.ascontiguousarray(fields[problem.store.tree.order]), ((0, 0), (0, -count % 8)))
    variances, objectives = [], []
    for length in ranges:
        covariance = Covariance(model, {"variance": 1.0, "range": length, **known})
        parts = loss.stacked(
            lambda group, covariance: group.products(covariance, probes[group.patch.sites]), covariance
        )
        gram, forms = (part.sum(axis=0) for part in parts)
        variances.append(forms[0, :count] / gram[0, 0])
        objectives.append(forms[0, :count] * variances[-1] / 2)
    return np.array(variances), np.array(objectives)


def fit_together(experiment, sites, fields, settings, low, high):
    """Return each field's variance and range, from splines through the profiles at a few ranges."""
    knots, fine = np.geomspace(low, high, 9), np.geomspace(low, high, 4001)
    variances, objectives = (
        CubicSpline(np.log(knots), part)(np.log(fine)) for part in profiles(experiment, sites, fields, settings, knots)
    )
    best = objectives.argmax(axis=0)
    return np.column_stack([variances[best, np.arange(len(best))], fine[best]])
