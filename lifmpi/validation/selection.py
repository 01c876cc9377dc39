"""`--family auto`: the simplest model whose held-out CRPS is as good as any.

The search changes one thing at a time in the model that leads, so a loser is never combined with anything.
"""

from collections.abc import Iterable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import scatter_observations
from lifmpi.estimators.candidate_fits import CandidateFits
from lifmpi.estimators.fitting import fit_observations
from lifmpi.estimators.request import FitRequest
from lifmpi.model import candidates
from lifmpi.model.fitted import FittedModel
from lifmpi.model.joint import COREGIONAL, PARSIMONIOUS
from lifmpi.model.structure import SPACE_TIMES
from lifmpi.model.transforms import NONE
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team, master_only
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import WarningCode
from lifmpi.validation.excerpt import Excerpt
from lifmpi.validation.folds.design import Trial, mean_and_error
from lifmpi.validation.folds.places import metric_of_distances
from lifmpi.validation.held_out_kriging import held_out
from lifmpi.validation.ranking import Score, leader

_COEFFICIENT = 2  # in parameters, since a trend goes on beyond the data, where nothing tests it
_NEGATIVE = 2  # likewise, for a map that can be negative where the values cannot; a transform counts as one
_SOME = 0.005  # of the held-out predictions, which show that
_WORSE_RMSE = 1.02, 1.1  # the latter even if it may be by chance
_MATTERS = 1.005  # the worst CRPS among the means, over the best
# Warnings that advise what the search has tried, unless the user has ruled that out.
_ADVICE: dict[WarningCode, str] = {
    "anisotropy": "anisotropy",
    "further-scale": "family",
    "misfit": "family",
    "regressions-differ": "regression",
}
_MINOR = 0.1  # a variable that so few targets lack, against another, has no say
_USUAL_COUNT = 12  # of candidates, for the progress bar


class Candidate(NamedTuple):
    family: str
    anisotropy: str
    mean: str
    regression: str
    transform: str
    cross: str | None = None  # for several variables
    space_time: str | None = None

    def with_family(self, family: str, usual_cross: str | None) -> "Candidate":
        return self if family == self.family else self._replace(family=family, cross=usual_cross)

    def request(self, base: FitRequest) -> FitRequest:
        settings = replace(base.settings, regression=self.regression)
        base = replace(base, settings=settings, scaling=replace(base.scaling, kind=self.transform))
        base = replace(base, cross=self.cross, space_time=self.space_time)
        return replace(base, family=self.family, anisotropy=self.anisotropy, mean=self.mean)


def fit_the_best(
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
    observations, search = excerpt.observations, _Search(team, excerpt, request, journal)

    def open_to(name: str, words: Iterable[str], given: str) -> list[str]:
        return list(words) if name in request.left_open else [given]

    dim = observations.coords.shape[1] - observations.has_time
    kinds = open_to("anisotropy", candidates.anisotropies(dim, observations.lonlat), request.anisotropy)
    in_time = SPACE_TIMES if observations.has_time and not request.space_time else (request.space_time,)
    means = open_to("mean", ("constant", "linear"), request.mean)
    regressions = open_to("regression", ("gls", "ols"), request.settings.regression)

    transforms = open_to("transform", (NONE, *request.scaling.worth_trying(observations)), request.scaling.kind)

    def vary_transform() -> None:
        leader = search.leader()
        search.test(leader._replace(transform=kind) for kind in transforms)

    def vary_mean() -> None:
        leader = search.leader()
        search.test(leader._replace(mean=mean, regression=regression) for mean in means for regression in regressions)

    families = (PARSIMONIOUS,) if request.cross == PARSIMONIOUS else (*candidates.SINGLE, *candidates.NESTED)
    cross = request.cross or (COREGIONAL if observations.variables else None)
    search.begin(
        Candidate(family, kinds[0], means[0], regressions[0], transforms[0], cross, in_time[0]) for family in families
    )
    vary_transform()
    leader = search.leader()
    search.test(leader._replace(space_time=kind) for kind in in_time)
    vary_mean()
    leader = search.leader()
    search.test(leader.with_family(family, cross) for family in candidates.SINGLE)
    search.test([leader._replace(family=candidates.SINGLE[-1], cross=PARSIMONIOUS)] * bool(cross and not request.cross))
    leader = search.leader()
    search.test(
        leader.with_family(one, cross)._replace(anisotropy=kind)
        for one in (leader.family, families[0])
        for kind in kinds
    )
    leader = search.leader()
    search.test([leader.with_family(candidates.NESTED[leader.family == candidates.SINGLE[-1]], cross)])
    leader = search.leader()
    search.test(leader._replace(space_time=kind) for kind in in_time)
    if search.does_mean_matter():
        vary_mean()
    vary_transform()
    chosen = search.leader()
    return chosen.request(request), [
        {name: word for name, word in one._asdict().items() if word}
        | {"log_likelihood": score.log_likelihood, "crps": score.crps, "chosen": one == chosen}
        for one, score in search.tested.items()
    ]


class _Search:
    def __init__(self, team: Team, excerpt: Excerpt, request: FitRequest, journal: Journal) -> None:
        self._team, self._excerpt, self._request, self._journal = team, excerpt, request, journal
        self._sketches = CandidateFits(
            team, team.run(scatter_observations, master_only(excerpt.observations), team.peers)
        )
        self._refusals: dict[Candidate, InputError] = {}
        self._fits: dict[Candidate, FittedModel] = {}
        self._squares: dict[Candidate, np.ndarray] = {}
        self.tested: dict[Candidate, Score] = {}

    def begin(self, options: Iterable[Candidate]) -> None:
        """Test the first that goes with all that the user has given."""
        for candidate in options:
            self._first = candidate
            self.test([candidate])
            if self.tested:
                return
        raise next(iter(self._refusals.values()))

    def test(self, options: Iterable[Candidate]) -> None:
        for candidate in options:
            if candidate in self.tested or candidate in self._refusals:
                continue
            words = "{}, anisotropy {}, {} mean by {}, transform {}".format(*candidate)
            progress.step(f"trying model {len(self.tested) + 1}: {words}", min(len(self.tested) / _USUAL_COUNT, 0.95))
            try:
                with progress.hushed():
                    record = self._journal.recall(
                        "candidate " + ",".join(filter(None, candidate)), {}, partial(self._score, candidate)
                    )
            except InputError as error:
                self._refusals[candidate] = error
                continue
            self._squares[candidate] = record["squares"]
            figures = float(record["log_likelihood"]), float(record["parameters"])
            self.tested[candidate] = Score(record["crps"], *figures, candidate.regression == self._first.regression)

    def leader(self) -> Candidate:
        sound = {one: score for one, score in self.tested.items() if not self._spoils_the_mean(one)}
        return leader(sound, int(np.isfinite(self._excerpt.observations.values).sum()))

    def _spoils_the_mean(self, candidate: Candidate) -> bool:
        """A transform can improve the intervals while the way back inflates the mean, which is the map."""
        if (plain := self._squares.get(candidate._replace(transform=NONE))) is None:
            return False
        excess, error = mean_and_error(np.array([self._squares[candidate][0] - plain[0], plain[1]]))
        squares = mean_and_error(plain)[0]
        return excess > np.clip(error, (_WORSE_RMSE[0] ** 2 - 1) * squares, (_WORSE_RMSE[1] ** 2 - 1) * squares)

    def does_mean_matter(self) -> bool:
        """It does not where every target has data close by."""
        alike: dict[tuple[str | None, ...], list[float]] = {}
        for one, score in self.tested.items():
            alike.setdefault((one.family, one.anisotropy, one.transform, one.cross, one.space_time), []).append(
                score.crps
            )
        return any(max(scores) > _MATTERS * min(scores) for scores in alike.values())

    @cached_property
    def _trials(self) -> list[tuple[Trial, float]]:
        """Return one for each variable that the targets lack, with its weight.

        The draws are not those of `validate`, whose scores the choice would otherwise flatter.
        """
        metric, seed = (
            metric_of_distances(self._fit(self._first), self._excerpt.observations),
            [int(self._request.seed or 0), 52],
        )
        excerpts = [*map(self._excerpt.of_variable, range(len(self._excerpt.observations.variables)))]
        most = max((share for _, share in excerpts), default=0.0)
        excerpts = [(one, share if most else 1.0) for one, share in excerpts if share >= _MINOR * most]
        try:
            return [
                (Trial.of(self._team, one, metric, seed), share) for one, share in excerpts or [(self._excerpt, 1.0)]
            ]
        except InputError as error:
            raise InputError(f"no model can be chosen, so give a --family: {error}") from None

    def _fit(self, candidate: Candidate) -> FittedModel:
        if candidate not in self._fits:
            self._fits[candidate] = self._sketches.of(candidate.request(self._request))
        return self._fits[candidate]

    def _score(self, candidate: Candidate) -> dict[str, Any]:
        fit, sums = self._fit(candidate), np.zeros(1)
        parameters = len(fit.model.names) + _COEFFICIENT * len(fit.trend.names)
        for trial, weight in self._trials:
            mean, _, ranked, _ = np.moveaxis(held_out(self._team, trial, fit, is_quick=True), 2, 0)
            own = np.array([trial.by_stretch(ranked), trial.by_stretch((mean - trial.truth) ** 2)])
            if not (own[0, 1].any() and fit.log_likelihood is not None):
                raise InputError("no model can be chosen, since none can be tested on these data: give a --family")
            values, among = trial.excerpt.observations.values, trial.excerpt.among
            if among:  # each variable counts in its own standard deviations
                own *= weight / own[0, 1].sum() / np.array([[values.std(), 1], [values.var(), 1]])[..., None]
            scale, least = fit.scale.of_variable(among[1] if among else 0), np.nanmin(values)
            is_implausible = not scale and (least == 0 or (least > 0 and np.mean(mean < 0) > _SOME))
            sums, parameters = sums + own, parameters + bool(scale) + _NEGATIVE * is_implausible
        return {"crps": sums[0], "squares": sums[1], "log_likelihood": fit.log_likelihood, "parameters": parameters}
