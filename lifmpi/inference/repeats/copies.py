"""Repeats that are no measurements of their own.

A site that comes twice with nearly the same value says that there is next to no noise. If the other sites show some,
the likelihood explains it by a range shorter than their spacing, and the map goes flat.
"""

from dataclasses import replace

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.preparation import prepare_like
from lifmpi.inference.problem import Problem
from lifmpi.inference.repeats.merging import readings_of, station_means, station_rows
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.system.errors import InputError


def without_copies(problem: Problem) -> Problem:
    """Return the problem of the merged sites if the repeats are copies, and otherwise the same problem."""
    stations, nugget = problem.data.repeats.stations, problem.model.nugget
    if stations is None or not stations.are_copies or nugget not in problem.space.free:
        return problem
    blocks = problem.team.run(station_rows, problem.team, stations, problem.data.repeats.unmerged)
    merged, _ = problem.team.run(station_means, problem.team, problem.data.repeats.unmerged, blocks)
    try:
        result = prepare_like(problem, merged, problem.model, problem.constraints)
    except InputError:  # too few sites are left to fit
        return problem
    if not stations.width:
        pilot = fit_pilot(replace(result, context=result.context.for_side_fit()))
        fisher = pilot.sampled.at(pilot.values, pilot.neighbours, gradient=True).fisher
        error = np.sqrt(stable_inverse(fisher)[-1, -1] * max(1.0, result.count / rules.PILOT_ROWS[0]))
        own = readings_of(problem.team, blocks, len(problem.mean.trend.names), problem.data.variance).own_nugget()
        if pilot.values[nugget] - 2 * error < rules.COPY_NOISE_RATIO * own:
            return problem
    place = f"lie within {stations.width:.2g} of another" if stations.width else "repeat a site"
    message = (
        f"{stations.store.tree.count - result.count:,} rows {place} and have nearly its value: they are merged, "
        "since as measurements of their own they would rule out any noise"
    )
    return result.with_warning("repeats", message)
