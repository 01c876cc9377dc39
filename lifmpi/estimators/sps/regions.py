"""Nonstationary estimates: the second stage for each spatial block alone, the paper's (5.3)."""

from typing import Any

import numpy as np

from lifmpi.estimators.sps.blocks import Batch
from lifmpi.estimators.sps.least_squares import Squares, minimise, profile
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.starting_values import first_guess
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.parameters import Values
from lifmpi.parallel.team import Scattered


def add_regions(problem: Problem, estimate: Estimate, batches: Scattered, sites: list[np.ndarray]) -> None:
    """Give each region its own variance, ranges and nugget. `estimate` is that of all regions together."""
    model, pooled = problem.model, estimate.values
    # Prediction has one smoothness and one angle, and a range means little under another.
    held = {name: pooled[name] for name in model.shape_names if name not in model.ranges}
    bounds = {name: ends for name, ends in problem.space.bounds.items() if name not in held}
    space = ParameterSpace(model, {**problem.space.fixed, **held}, bounds)
    guess = {**pooled, **{name: first_guess(problem)[name] for name in model.ranges}}

    def compute() -> dict[str, Any]:
        return {"rows": batches.map(_fit_region, space, guess, list(problem.constraints.start))}

    rows = problem.context.journal.recall("sps regions", pooled, compute)["rows"]
    local = [dict(zip(model.names, row[2:].tolist(), strict=True)) for row in rows]
    coords = [problem.data.observations_at(problem.team, own).coords for own in sites]
    estimate.regions = [
        {
            "centre": model.geometry.centre(model.geometry.centre_sums(own)[None]),
            "n": len(own),
            "estimates": model.estimates(values),
        }
        for own, values in zip(coords, local, strict=True)
    ]
    estimate.objective = float(rows[:, 1].sum())
    estimate.converged &= bool(rows[:, 0].all())
    if lost := sum(_is_lost(problem, values) for values in local):
        estimate.warn(
            "on-bound",
            f"in {lost} of the {len(local)} regions, variance or range is on a bound or the range is beyond the extent "
            "of the data, and the map suffers there: use fewer --regions, or --method lif, which pools them",
        )


def _fit_region(batch: Batch, space: ParameterSpace, guess: Values, given: list[str]) -> list[float]:
    def evaluate(values: Values) -> Squares:
        return profile(space, values, batch.moments(Covariance(space.model, values, space.free)))

    best, converged = minimise(evaluate, space, guess, given)
    return [converged, best.loss, *(best.values[name] for name in space.model.names)]


def _is_lost(problem: Problem, values: Values) -> bool:
    ranges = [name for name in problem.model.ranges if name in problem.space.free]
    on_bound = {*problem.model.variances, *ranges} & set(problem.space.on_bound(values))
    return bool(on_bound) or any(values[name] > problem.extents[name] for name in ranges)
