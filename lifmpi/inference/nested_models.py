"""Nested models: finding the highest of their likelihood's several peaks, and which structures the data support."""

import numpy as np

from lifmpi.inference import rules
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint, standard_neighbours
from lifmpi.inference.memory_check import require_fit_memory
from lifmpi.inference.problem import Problem
from lifmpi.inference.starting_values import best_starts, first_guess, starts_with, without_start
from lifmpi.model.conventions import misordered
from lifmpi.model.parameters import Values
from lifmpi.model.structure import Structure
from lifmpi.optimise.fisher_scoring import maximise
from lifmpi.sites.store import compact_groups

Structures = tuple[Structure, ...]


class Submodels:
    """The best fit of any of a model's structures together, each built on the best fits with one structure fewer."""

    def __init__(self, likelihood: Likelihood, tolerance: float, neighbours: int) -> None:
        self._likelihood, self._tolerance, self._neighbours = likelihood, tolerance, neighbours
        self._found: dict[Structures, VecchiaPoint] = {}

    def best(self, structures: Structures) -> VecchiaPoint:
        if structures not in self._found:
            likelihood = _restricted(self._likelihood, structures)
            objective = likelihood.objective("pilot", self._neighbours)
            peaks = [maximise(objective, start, self._tolerance)[0] for start in self._starts(likelihood)]
            self._found[structures] = max(
                peaks, key=lambda peak: (_is_as_asked(likelihood.problem, peak), peak.objective)
            )
        return self._found[structures]

    def _starts(self, likelihood: Likelihood) -> list[dict[str, float]]:
        problem, structures = likelihood.problem, likelihood.problem.model.structures
        if not problem.space.free or (
            problem.model.is_nested and not set(without_start(problem)) & set(problem.model.ranges)
        ):
            return [first_guess(problem)]
        if not problem.model.is_nested:
            return best_starts(likelihood)
        return [
            start
            for added in _distinguishable(problem, structures)
            if set(added.ranges) & set(without_start(problem))
            for start in starts_with(likelihood, added, self.best(_without(structures, added)).values, self._neighbours)
        ]


def without_unsupported(problem: Problem, sampled: Submodels, values: Values, weight: float) -> Problem | None:
    """Return the problem without the structure that the data need least, if that gains no more than chance would.

    A test of the likelihood ratio at about 2% asks for two units of log-likelihood, and one more for each parameter.
    All the data are asked only where the sample, whose rows have about this `weight`, leaves a doubt.
    """
    if not problem.restrictions.may_drop_structures:
        return None
    structures, space = problem.model.structures, problem.space
    needed = {
        structure: 2.0 + len(set(structure.names) & set(space.free))
        for structure in _distinguishable(problem, structures)
        if all(name in space.free and not problem.constraints.bounds.get(name, (0,))[0] for name in structure.variances)
    }
    rivals = {structure: sampled.best(_without(structures, structure)) for structure in needed}
    value = sampled.best(structures).objective
    doubted = [one for one in needed if value - rivals[one].objective < rules.CLEAR_SUPPORT * weight * needed[one]]
    if not doubted:
        return None

    neighbours = min(standard_neighbours(problem), problem.neighbours(30))
    require_fit_memory(problem, problem.count, neighbours, 0)
    likelihood = Likelihood(problem, compact_groups(problem.count), neighbours)
    without = {}
    for structure in doubted:
        objective = _restricted(likelihood, _without(structures, structure)).objective("pilot")
        without[structure] = maximise(
            objective, objective.problem.space.clipped(rivals[structure].values), rules.PILOT_TOLERANCE
        )[0].objective
    weakest = max(reversed(doubted), key=lambda one: without[one] + needed[one])
    gain = likelihood.at(values).objective - without[weakest]
    if gain < needed[weakest]:
        gain = maximise(likelihood.objective("pilot"), values, rules.PILOT_TOLERANCE)[0].objective - without[weakest]
    if gain >= needed[weakest]:
        return None
    message = (
        f"the data do not support structure {weakest.number} ({weakest.family}): it adds {max(gain, 0):.1f} to the "
        f"log-likelihood, where chance adds up to {needed[weakest]:g}. So {weakest.variance} is 0 and its other "
        "parameters mean nothing: leave it out of --family"
    )
    simpler = problem.with_model(problem.model.with_only(_without(structures, weakest)))
    return simpler.with_warning("unsupported-structure", message)


def _restricted(likelihood: Likelihood, structures: Structures) -> Likelihood:
    problem = likelihood.problem
    return likelihood.of(problem.with_model(problem.model.with_only(structures)))


def _without(structures: Structures, structure: Structure) -> Structures:
    return tuple(other for other in structures if other != structure)


def _distinguishable(problem: Problem, structures: Structures) -> list[Structure]:
    """Return the structures, but only the last of any that have the same family, anisotropy and constraints."""
    given = problem.constraints

    def signature(structure: Structure) -> tuple:
        constraints = [one.get(name) for name in structure.names for one in (given.fix, given.start, given.bounds)]
        return structure.family, structure.anisotropy, *constraints

    return list({signature(structure): structure for structure in structures}.values())


def _is_as_asked(problem: Problem, peak: VecchiaPoint) -> bool:
    """Say whether the structures stand in the order that their anisotropies were given in: shortest range first."""
    given = {*problem.constraints.fix, *problem.constraints.start, *problem.constraints.bounds}
    pairs = misordered(problem.model.structures, peak.values)
    wrong = (one.anisotropy != other.anisotropy and not given & {*one.ranges, *other.ranges} for one, other in pairs)
    return bool(np.isfinite(peak.objective)) and not any(wrong)
