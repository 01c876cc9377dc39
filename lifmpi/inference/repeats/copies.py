"""Repeats that are no measurements of their own.

A site that comes twice with nearly the same value says that there is next to no noise. If the other sites show some,
the likelihood explains it by a range shorter than their spacing, and the map goes flat.
"""

import copy

import numpy as np

from lifmpi.inference.pilot import fit_pilot
from lifmpi.inference.problem import Problem
from lifmpi.inference.repeats.merging import readings_of, station_means, station_rows
from lifmpi.linalg.quadratic import stable_inverse
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning

_DISAGREEMENT = 4.0  # between the noise that other sites show, at its lowest, and that between the repeats


def without_copies(problem: Problem) -> Problem:
    """Return the problem of the merged sites if the repeats are copies, and otherwise the same problem."""
    stations, nugget = problem.stations, problem.model.nugget
    if stations is None or not stations.are_copies or nugget not in problem.space.free:
        return problem
    blocks = problem.team.run(station_rows, problem.team, stations, problem.unmerged)
    merged, _ = problem.team.run(station_means, problem.team, problem.unmerged, blocks)
    try:
        result = problem.with_data(merged)
    except InputError:  # too few sites are left to fit
        return problem
    if not stations.width:
        trial = copy.copy(result)
        trial.warnings, trial.trace = [], []
        pilot = fit_pilot(trial)
        fisher = pilot.sampled.at(pilot.values, pilot.neighbours, gradient=True).fisher
        error = np.sqrt(stable_inverse(fisher)[-1, -1] * max(1.0, trial.count / 4096))
        own = readings_of(problem.team, blocks, len(problem.trend.names), problem.spread).own_nugget()
        if pilot.values[nugget] - 2 * error < _DISAGREEMENT * own:
            return problem
    place = f"lie within {stations.width:.2g} of another" if stations.width else "repeat a site"
    message = (
        f"{stations.store.tree.count - result.count:,} rows {place} and have nearly its value: they are merged, "
        "since as measurements of their own they would rule out any noise"
    )
    result.warnings.append(FitWarning("repeats", message))
    return result
