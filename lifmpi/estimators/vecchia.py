"""Maximum Vecchia likelihood, from the pilot on."""

from lifmpi.estimators.settings import Vecchia
from lifmpi.inference.final_steps import maximise_likelihood
from lifmpi.inference.likelihood import Likelihood, standard_neighbours
from lifmpi.inference.memory_check import require_fit_memory
from lifmpi.inference.pilot import Pilot, fit_pilot
from lifmpi.inference.problem import Estimate, Problem
from lifmpi.inference.rules import FEW_ROWS
from lifmpi.sites.store import compact_groups


def fit(problem: Problem, settings: Vecchia) -> Estimate:
    if settings.regions is not None:
        from lifmpi.estimators.regions.regional_fit import fit_regions

        return fit_regions(problem, settings)
    given = settings.neighbours and min(settings.neighbours, problem.count - 1)
    require_fit_memory(problem, problem.count, given or standard_neighbours(problem), 0)
    pilot = fit_pilot(problem, most=given or 0).refined(gradient=False)
    del problem  # the pilot's may have another order of the sites
    return from_pilot(pilot, given)


def from_pilot(pilot: Pilot, given: int | None = None) -> Estimate:
    """Unless the neighbours are `given`, take enough to lose next to nothing, and report the standard likelihood."""
    problem = pilot.problem
    reported = given or standard_neighbours(problem)
    neighbours = given or pilot.likelihood_neighbours()
    require_fit_memory(problem, problem.count, neighbours, 0)
    likelihood = Likelihood(problem, compact_groups(problem.count) if given else None, neighbours)
    problem.context.clock.enter("optimise")
    start = likelihood.objective("vecchia").at(pilot.values)
    result = maximise_likelihood(likelihood, pilot, start, reported, "vecchia", not given and problem.count > FEW_ROWS)
    result.settings = {"neighbours": neighbours, "finished_by": "likelihood"}
    if neighbours != reported:
        result.settings["screening_neighbours"] = max(reported, pilot.neighbours)
    return result
