"""`--family auto`: the simplest model whose held-out CRPS is as good as any, and then the same with regions.

Trying every combination would take too long. So the choices that interact most, family and anisotropy, are crossed,
and the others are varied one at a time. A first choice may rest on a poor covariance, so each is then made again, in
the model that leads and in the likeliest, until nothing changes.
"""

import itertools
import math
from contextlib import suppress
from dataclasses import replace
from typing import Any

from lifmpi.data.observations import Observations
from lifmpi.estimators.fitting import fit_observations
from lifmpi.estimators.request import FitRequest
from lifmpi.estimators.settings import LIF, Vecchia
from lifmpi.model import candidates
from lifmpi.model.distributions import distribution_of
from lifmpi.model.fitted import FittedModel
from lifmpi.model.joint import PARSIMONIOUS
from lifmpi.model.transforms import NONE
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import WarningCode
from lifmpi.validation.batch_means import mean_and_error
from lifmpi.validation.choices import Candidate, Choices
from lifmpi.validation.excerpt import Excerpt
from lifmpi.validation.ranking import does_no_harm
from lifmpi.validation.search import ModelSearch

# Warnings whose advice the search has tried, unless the user has fixed that choice.
_ADVICE: dict[WarningCode, str] = {
    "anisotropy": "anisotropy",
    "further-scale": "family",
    "misfit": "family",
    "regressions-differ": "regression",
}


def fit_chosen_model(
    team: Team,
    observations: Observations,
    request: FitRequest,
    journal: Journal,
    clock: progress.Clock,
    excerpt: Excerpt,
) -> FittedModel:
    """Do as `fit_observations` for the model that is chosen on the `excerpt`. Run on the master of a team."""
    clock.enter("choose")
    search, choices = ModelSearch(team, excerpt, request, journal), Choices(excerpt.observations, request)
    _explore(search, choices)
    regional = _regional(search, choices)
    chosen, fit = search.leader(), None
    selection = [
        _entry(one, search.request_for(one), score.log_likelihood, score.crps) for one, score in search.scores.items()
    ]
    with suppress(InputError):  # as with any other candidate
        if regional and (found := fit_observations(team, observations, regional[1], journal, clock)).regions:
            clock.enter("choose")
            sums, is_whole = search.crps_sums(found), excerpt.total == len(excerpt.observations.values)
            entry = _entry(*regional, found.log_likelihood if is_whole else None, mean_and_error(sums)[0])
            selection.append(entry | {"regions": len(found.regions or ())})
            fit = found if found.converged and does_no_harm(sums, search.scores[chosen]) else None
    selection[-1 if fit else [*search.scores].index(chosen)]["chosen"] = True
    stationary = search.request_for(chosen)
    del search  # and its copies of the data
    fit = fit or fit_observations(team, observations, stationary, journal, clock)
    tried = fit.warnings_of(*(code for code, choice in _ADVICE.items() if choice in ("family", *request.left_open)))
    return replace(fit, selection=selection, warnings=[text for text in fit.warnings if text not in tried])


def _entry(candidate: Candidate, request: FitRequest, log_likelihood: float | None, crps: float) -> dict[str, Any]:
    words = {name: word for name, word in candidate._replace(anisotropy=request.anisotropy)._asdict().items() if word}
    score: dict[str, float | None] = {"crps": crps}
    if distribution := distribution_of(request.response):  # whose models are ranked by their perplexity
        score = {"crps": None, "log_score": math.log(crps + distribution.is_discrete)}
    return words | {"log_likelihood": log_likelihood, **score, "chosen": False}


def _explore(search: ModelSearch, choices: Choices) -> None:
    cross, (plain, *_, matern) = choices.cross, candidates.SINGLE
    simplest = choices.anisotropies[0], choices.means[0]
    search.begin(
        Candidate(family, *simplest, regression, choices.transforms[0], cross, choices.space_times[0], covariates)
        for family in choices.families
        for regression, covariates in choices.uses
    )
    search.test(search.leader()._replace(regression=one, covariates=kept) for one, kept in choices.uses)
    search.vary(transform=choices.transforms)
    search.vary(space_time=choices.space_times)
    leader = search.leader()
    regressions = [leader.regression, *choices.regressions[1:]]
    search.test([leader._replace(regression=regressions[-1]), leader._replace(mean=choices.means[-1])])
    if search.does_mean_matter():  # or else both changes together will not matter either
        search.test([leader._replace(mean=choices.means[-1], regression=regressions[-1])])

    leader = search.leader()
    search.test(leader.with_family(family, cross) for family in candidates.SINGLE)
    if choices.tries_parsimonious:
        search.test([leader._replace(family=matern, cross=PARSIMONIOUS)])
    leader = search.leader()
    pairs = itertools.product((leader.family, plain, matern), choices.anisotropies)
    search.test(leader.with_family(family, cross)._replace(anisotropy=kind) for family, kind in pairs)

    seen: set[Candidate] = set()
    while (leader := search.leader()) not in seen:
        seen.add(leader)
        for base in dict.fromkeys((leader, search.likeliest())):
            scales = [one for one in choices.transforms if one == NONE or search.has_gained(base, transform=one)]
            search.vary(base, transform=scales)
        if len(seen) == 1:  # a further structure mends what the likeliest model gets wrong at long distances
            base = search.likeliest()
            has_depth = choices.observations.geometry.dim == 3  # then either sum may find a peak that the other misses
            sums = candidates.NESTED if has_depth else [candidates.NESTED[base.family == matern]]
            search.test(base.with_family(family, cross) for family in sums)
        search.vary(space_time=choices.space_times)
        leader = search.leader()
        if search.does_mean_matter():
            search.vary(mean=choices.means, regression=regressions)
        leader = search.leader()
        families = [one for one in choices.families if search.has_gained(leader, family=one)]
        search.test(leader.with_family(family, cross) for family in families)
        search.vary(anisotropy=[one for one in choices.anisotropies if search.has_gained(leader, anisotropy=one)])


def _regional(search: ModelSearch, choices: Choices) -> tuple[Candidate, FitRequest] | None:
    """Return the candidate that is worth fitting with regions, if there is any, and the request for that.

    It is the leader, with any anisotropy of the plane, which may matter only in places. A compact family gives way to
    the exponential, since its range cannot vary.
    """
    leader, observations, (plain, *_, matern) = search.leader(), choices.observations, candidates.SINGLE
    # Under a variance that changes, kriging does not cancel an error of the mean, so the better known one is preferred.
    generalised = search.scores.get(leader._replace(regression="gls"))
    if leader.regression == "ols" and generalised and does_no_harm(generalised.sums, search.scores[leader]):
        leader = leader._replace(regression="gls")
    anisotropy = choices.anisotropies[-1] if observations.geometry.dim == 2 else leader.anisotropy
    base = leader._replace(family=matern if leader.family.startswith(matern) else plain, anisotropy=anisotropy)
    if not search.request_for(base).with_regions(observations):
        return None
    search.test([base])
    if base not in search.scores or not search.shows_change(base):
        return None
    if leader.family not in candidates.NESTED:
        request = replace(search.request_for(base), start=search.start_for(base))
    else:
        base, start = leader._replace(anisotropy=anisotropy), dict(search.start_for(leader))
        request = replace(search.request_for(leader), start=start)
        if base != leader:  # the first structure starts as a circle
            request = replace(request, anisotropy=f"{anisotropy}+{leader.anisotropy}", start=None)
            (circle,) = search.request_for(leader).checked(observations)[0].structures[0].ranges
            if circle in start:
                start |= dict.fromkeys(request.checked(observations)[0].structures[0].ranges, start.pop(circle))
            request = replace(request, start=start)
    # A round of LIF needs a new filter, a pass of the loss and one of the likelihood, so it takes far longer.
    if request.settings == LIF(regression=leader.regression):
        request = replace(request, settings=Vecchia(regression=leader.regression))
    asked = request.with_regions(observations)
    return (base, asked) if asked else None
