"""`--family auto`: the simplest model whose held-out CRPS is as good as any.

The search is greedy: it varies one choice at a time in the model that leads, and never builds on a loser.
"""

import itertools
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from lifmpi.data.observations import Observations
from lifmpi.estimators.fitting import fit_observations
from lifmpi.estimators.request import FitRequest
from lifmpi.model import candidates
from lifmpi.model.fitted import FittedModel
from lifmpi.model.joint import COREGIONAL, PARSIMONIOUS
from lifmpi.model.structure import SPACE_TIMES
from lifmpi.model.transforms import NONE
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.system.fit_warnings import WarningCode
from lifmpi.validation.excerpt import Excerpt
from lifmpi.validation.search import Candidate, ModelSearch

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
    """Do as `fit_observations` for the model that is chosen on the `excerpt`."""
    clock.enter("choose")
    chosen, selection = choose(team, excerpt, request, journal)
    fit = fit_observations(team, observations, chosen, journal, clock)
    tried = fit.warnings_of(*(code for code, choice in _ADVICE.items() if choice in ("family", *request.left_open)))
    return replace(fit, selection=selection, warnings=[text for text in fit.warnings if text not in tried])


def choose(
    team: Team, excerpt: Excerpt, request: FitRequest, journal: Journal
) -> tuple[FitRequest, list[dict[str, Any]]]:
    """Run on the master of a team. Return the request for the chosen model, and a record of all that were tried."""
    observations, geometry = excerpt.observations, excerpt.observations.geometry

    def options(name: str, all_options: Iterable[str], given: str) -> list[str]:
        return list(all_options) if name in request.left_open else [given]

    anisotropies = options("anisotropy", candidates.anisotropies(geometry), request.anisotropy)
    means = options("mean", ("constant", "linear"), request.mean)
    regressions = options("regression", ("gls", "ols"), request.settings.regression)
    transforms = options("transform", (NONE, *request.scaling.worth_trying(observations)), request.scaling.kind)
    space_times = SPACE_TIMES if geometry.has_time and not request.space_time else (request.space_time,)
    families = (PARSIMONIOUS,) if request.cross == PARSIMONIOUS else (*candidates.SINGLE, *candidates.NESTED)
    cross, matern = request.cross or (COREGIONAL if observations.variables else None), candidates.SINGLE[-1]

    search = ModelSearch(team, excerpt, request, journal)
    search.begin(
        Candidate(family, anisotropies[0], means[0], regressions[0], transforms[0], cross, space_times[0])
        for family in families
    )
    search.vary(transform=transforms)
    search.vary(space_time=space_times)
    leader = search.leader()
    search.test([leader._replace(regression=regressions[-1]), leader._replace(mean=means[-1])])
    if search.does_mean_matter():  # or else both changes together will not matter either
        search.test([leader._replace(mean=means[-1], regression=regressions[-1])])

    leader = search.leader()
    search.test(leader.with_family(family, cross) for family in candidates.SINGLE)
    if cross and not request.cross:
        search.test([leader._replace(family=matern, cross=PARSIMONIOUS)])

    leader = search.leader()
    pairs = itertools.product((leader.family, families[0]), anisotropies)
    search.test(leader.with_family(family, cross)._replace(anisotropy=kind) for family, kind in pairs)

    leader = search.leader()
    search.test([leader.with_family(candidates.NESTED[leader.family == matern], cross)])

    # The first choices again, now that the covariance is settled.
    search.vary(space_time=space_times)
    if search.does_mean_matter():
        search.vary(mean=means, regression=regressions)
    search.vary(transform=transforms)

    chosen = search.leader()
    return chosen.request(request), [
        {name: word for name, word in one._asdict().items() if word}
        | {"log_likelihood": score.log_likelihood, "crps": score.crps, "chosen": one == chosen}
        for one, score in search.scores.items()
    ]
