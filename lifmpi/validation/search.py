"""The state of a search among models: the candidates that were fitted and cross-validated, and which of them leads."""

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from lifmpi.data.rows import scatter_observations
from lifmpi.estimators.candidate_fits import CandidateFit, CandidateFits
from lifmpi.estimators.regions.change_test import shows_change
from lifmpi.estimators.request import FitRequest
from lifmpi.model.distributions import Distribution
from lifmpi.model.fitted import FittedModel
from lifmpi.model.parameters import NUGGET
from lifmpi.model.transforms import NONE
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team, master_only
from lifmpi.system import progress
from lifmpi.system.errors import InputError
from lifmpi.validation import rules
from lifmpi.validation.batch_means import mean_and_error, paired_difference
from lifmpi.validation.choices import Candidate
from lifmpi.validation.excerpt import Excerpt
from lifmpi.validation.folds.cross_validation import CrossValidation
from lifmpi.validation.folds.dealing import accepted, run_jobs
from lifmpi.validation.folds.places import distance_metric
from lifmpi.validation.held_out_kriging import HeldOut, kriging_job
from lifmpi.validation.ranking import Score, is_likelier, leader, likelihood_misleads, settles_tie

_TYPICAL_COUNT = 12  # of candidates, for the progress bar


class ModelSearch:
    def __init__(self, team: Team, excerpt: Excerpt, request: FitRequest, journal: Journal) -> None:
        self._team, self._excerpt, self._request, self._journal = team, excerpt, request, journal
        scattered = team.run(scatter_observations, master_only(excerpt.observations), team.peers)
        self._fitter = CandidateFits(team, scattered)
        self._value_count = int(np.isfinite(excerpt.observations.values).sum())
        self._refusals: dict[Candidate, InputError] = {}
        self._fits: dict[Candidate, CandidateFit] = {}
        self._requests: dict[Candidate, FitRequest] = {}
        self._estimates: dict[Candidate, dict[str, float]] = {}  # of the free parameters
        self._kriged: dict[Candidate, list[np.ndarray | InputError]] = {}  # that are yet to be scored
        self._squared_errors: dict[Candidate, np.ndarray] = {}  # as batch sums
        self.scores: dict[Candidate, Score] = {}

    def begin(self, options: Iterable[Candidate]) -> None:
        """Test the first option that is compatible with all that the user has given."""
        for candidate in options:
            self._first = candidate
            self.test([candidate])
            if self.scores:
                return
        raise next(iter(self._refusals.values()))

    def vary(self, base: Candidate | None = None, **choices: Iterable[Any]) -> None:
        """Test a candidate, or else the leader, with every combination of these choices."""
        best, combinations = base or self.leader(), itertools.product(*choices.values())
        self.test(best._replace(**dict(zip(choices, words, strict=True))) for words in combinations)

    def test(self, options: Iterable[Candidate]) -> None:
        """Fit and score the options that are new. One that cannot be fitted is passed over."""
        new = [one for one in dict.fromkeys(options) if one not in self.scores and one not in self._refusals]
        self._requests |= {one: self._started(one) for one in new}  # all now, as a resumed search must do the same
        for at, candidate in enumerate(new):
            key = "candidate " + ",".join(filter(None, candidate))
            record = self._journal.recall(key, {}, partial(self._score, candidate, new[at + 1 :]))
            if "crps" not in record:
                self._refusals.setdefault(candidate, InputError("no model can be chosen: run again without --resume"))
                continue
            self._squared_errors[candidate] = record["squares"]
            self._estimates[candidate] = self._free(candidate, record.get("estimates"))
            figures = float(record["log_likelihood"]), float(record["parameters"])
            is_default = (candidate.regression, candidate.covariates) == (
                self._first.regression,
                self._first.covariates,
            )
            self.scores[candidate] = Score(record["crps"], *figures, is_default)

    def leader(self) -> Candidate:
        eligible = {one: score for one, score in self.scores.items() if not self._is_ruled_out(one)}
        return leader(eligible, self._value_count)

    def likeliest(self) -> Candidate:
        """Return the leader, unless the likelihood clearly prefers another covariance or scale with the same mean."""
        best = self.leader()
        if likelihood_misleads(self.scores.values(), self._value_count):
            return best
        for one, score in self.scores.items():
            has_same_mean = (one.mean, one.regression, one.covariates) == (best.mean, best.regression, best.covariates)
            best = one if has_same_mean and is_likelier(score, self.scores[best], self._value_count) else best
        return best

    def has_gained(self, base: Candidate, **choice: str) -> bool:
        """Say whether a choice lowered the CRPS when it was last compared with the one that `base` has instead."""
        (name,), scores = choice, self.scores
        pairs = [(one._replace(**choice), one) for one in scores if getattr(one, name) == getattr(base, name)]
        ratios = [scores[one].crps / scores[old].crps for one, old in pairs if one in scores and scores[old].crps]
        return bool(ratios) and ratios[-1] < 1 - rules.LEAST_GAIN

    def request_for(self, candidate: Candidate) -> FitRequest:
        return candidate.request(self._request, self._excerpt.observations.geometry.dim == 2)

    def start_for(self, candidate: Candidate) -> dict[str, float]:
        """Return the free parameters of its quick fit, or else the user's start."""
        return self._estimates[candidate] or dict(self._request.start or {})

    def shows_change(self, candidate: Candidate) -> bool:
        """Say whether the data depart from a candidate in ways that differ from place to place."""

        def test() -> dict[str, bool]:
            pilot = self._fitted(candidate).pilot
            return {"is_found": pilot is not None and shows_change(pilot)}

        found = self._journal.recall("change", {}, test)
        return bool(found["is_found"])

    def crps_sums(self, fit: FittedModel) -> np.ndarray:
        """Cross-validate a fit of all the data on the same folds, and return the batch sums."""

        def compute() -> dict[str, Any]:
            jobs = [kriging_job(self._team, cv, fit, is_quick=True) for cv, _ in self._cross_validations]
            return self._record(fit, run_jobs(self._team, jobs))

        return self._journal.recall("held out", {}, compute)["crps"]

    def does_mean_matter(self) -> bool:
        """Say whether the choice of mean has changed any CRPS. It does not where every target has data close by."""
        by_covariance: dict[Candidate, list[float]] = {}
        for one, score in self.scores.items():
            by_covariance.setdefault(one._replace(mean="", regression=""), []).append(score.crps)
        return any(max(scores) > rules.MEAN_MATTERS * min(scores) for scores in by_covariance.values())

    def _started(self, candidate: Candidate) -> FitRequest:
        """Start from a fit that differs only in its mean, or else from the first structure's fit on its own."""
        request, first = self.request_for(candidate), candidate._replace(family=candidate.family.partition("+")[0])
        if self._excerpt.observations.geometry.dim == 3:  # with a depth there are many peaks, which a start would hide
            return request
        for one, values in reversed(self._estimates.items()):
            if values and one._replace(mean=candidate.mean, regression=candidate.regression) == candidate:
                return replace(request, start=values)
        if first == candidate or candidate.cross or not (values := self._estimates.get(first, {})):
            return request
        numbered = {name if name == NUGGET.stem else f"{name}.1": value for name, value in values.items()}
        return replace(request, start=numbered)

    def _free(self, candidate: Candidate, estimates: np.ndarray | None) -> dict[str, float]:
        """Return none if they are no valid start, as after a structure was dropped, or if a checkpoint lacks them."""
        request, observations = self._requests[candidate], self._excerpt.observations
        model, constraints = request.checked(observations)
        values = {} if estimates is None else dict(zip(model.names, estimates.tolist(), strict=True))
        start = {name: value for name, value in values.items() if name not in constraints.fix}
        try:
            replace(request, start=start).checked(observations)
        except InputError:
            return {}
        return start

    def _is_ruled_out(self, candidate: Candidate) -> bool:
        if self._transform_raises_rmse(candidate):
            return True
        siblings = (one for one in self.scores if one._replace(family=candidate.family) == candidate)
        return any(
            settles_tie(self.scores[one], self.scores[candidate], self._value_count)
            and not self._transform_raises_rmse(one)
            for one in siblings
        )

    def _transform_raises_rmse(self, candidate: Candidate) -> bool:
        """A transform can improve the intervals, and so the CRPS, while the back-transform inflates the mean."""
        untransformed = self._squared_errors.get(candidate._replace(transform=NONE))
        if untransformed is None:
            return False
        excess, error = paired_difference(self._squared_errors[candidate], untransformed)
        least, most = ((ratio**2 - 1) * mean_and_error(untransformed)[0] for ratio in rules.TRANSFORM_RMSE)
        return excess > np.clip(error, least, most)

    @cached_property
    def _cross_validations(self) -> list[tuple[CrossValidation, float]]:
        """One for each variable that the targets lack, with its weight."""
        metric = distance_metric(self._fitted(self._first).fit, self._excerpt.observations)
        seed = [int(self._request.seed or 0), 52]  # not the folds of `validate`, whose scores the choice would flatter
        excerpts = self._excerpt.by_variable(self._team)
        most = max(one.missing_share for one in excerpts)
        try:
            return [
                (CrossValidation.of(self._team, one, metric, seed), one.missing_share if most else 1.0)
                for one in excerpts
                if one.missing_share >= rules.MINOR_VARIABLE * most
            ]
        except InputError as error:
            raise InputError(f"no model can be chosen, so give a --family: {error}") from None

    def _fitted(self, candidate: Candidate) -> CandidateFit:
        if candidate not in self._fits:
            words, done = "{}, anisotropy {}, {} mean by {}, transform {}".format(*candidate), len(self._fits)
            words += ", no covariates" if candidate.covariates == "none" else ""
            done = max(done, len(self.scores))  # some may come from a checkpoint
            progress.step(f"trying model {done + 1}: {words}", min(done / _TYPICAL_COUNT, 0.95))
            with progress.hushed():
                self._fits[candidate] = self._fitter.of(self._requests[candidate])
        return self._fits[candidate]

    def _krige(self, candidates: Sequence[Candidate]) -> None:
        """Fit the candidates, and then deal out the folds of all of them together."""
        jobs = {}
        for candidate in candidates:
            try:
                fit = self._fitted(candidate).fit
                self._refuse_hopeless_transform(candidate, fit)
                jobs[candidate] = [kriging_job(self._team, cv, fit, is_quick=True) for cv, _ in self._cross_validations]
            except InputError as error:
                self._kriged[candidate] = [error]
        results = iter(run_jobs(self._team, [job for own in jobs.values() for job in own]))
        self._kriged |= {candidate: [next(results) for _ in own] for candidate, own in jobs.items()}

    def _refuse_hopeless_transform(self, candidate: Candidate, fit: FittedModel) -> None:
        """The likelihood judges a transform well, and costs less than the folds."""
        plain = self.scores.get(candidate._replace(transform=NONE))
        slack = rules.HOPELESS_TRANSFORM + rules.LIKELIHOOD_GAIN * self._value_count
        if plain and (fit.log_likelihood or 0.0) < plain.log_likelihood - slack:
            raise InputError(f"the data are far less likely under --transform {candidate.transform}")

    def _score(self, candidate: Candidate, following: Sequence[Candidate]) -> dict[str, Any]:
        """A refusal gets a record too, or a resumed search would lose all that follows it."""
        if candidate not in self._kriged:
            self._krige([candidate, *following])
        try:
            kriged = accepted(self._kriged.pop(candidate))
            return self._record(self._fitted(candidate).fit, kriged)
        except InputError as error:
            self._refusals[candidate] = error
            return {"is_refused": True}

    def _record(self, fit: FittedModel, kriged: Sequence[np.ndarray | InputError]) -> dict[str, Any]:
        """Return what the journal keeps, with batch sums of the CRPS and of the squared errors."""
        held_outs, sums = [*map(HeldOut.of, accepted(kriged))], np.zeros(1)
        # Covariates are the user's own choice, so they count only by what estimating them freely is likely to cost.
        covariates = len(fit.observations.covariate_names) * len(fit.model.nuggets)
        parameters = len(fit.model.names) + rules.COEFFICIENT_PENALTY * (len(fit.trend.names) - covariates)
        parameters += 0 if fit.trend.is_ridge else rules.VALUES_A_COVARIATE * covariates // self._value_count
        for (cv, weight), held_out in zip(self._cross_validations, held_outs, strict=True):
            values = cv.excerpt.observations.values
            response = fit.distribution
            scores = _perplexity_sums(cv, response, held_out) if response else cv.batch_sums(held_out.crps)
            own = np.array([scores, cv.batch_sums(cv.errors(held_out.mean) ** 2)])
            if not (own[0, 1].any() and fit.log_likelihood is not None):
                raise InputError("no model can be chosen, since none can be tested on these data: give a --family")
            if cv.excerpt.joint:  # each variable counts in its own standard deviations
                own *= weight / own[0, 1].sum() / np.array([[values.std(), 1], [values.var(), 1]])[..., None]
            sums, least = sums + own, np.nanmin(values)
            if fit.scale_of_field.of_variable(cv.excerpt.label):
                parameters += 1
            elif least == 0 or (least > 0 and np.mean(held_out.mean < 0) > rules.NEGATIVE_SHARE):
                parameters += rules.NEGATIVE_PENALTY
        figures = {"log_likelihood": fit.log_likelihood, "parameters": parameters}
        return {
            "crps": sums[0],
            "squares": sums[1],
            "estimates": [fit.estimates[name] for name in fit.model.names],
            **figures,
        }


def _perplexity_sums(cv: CrossValidation, distribution: Distribution, held_out: HeldOut) -> np.ndarray:
    """A few large counts would decide the CRPS, so the exponential of the mean log score takes its place.

    For counts, 1 is taken off. Like the CRPS it is then 0 for a perfect map and grows in proportion to the errors, so
    that the same shares count as a gain.
    """
    totals, weights = cv.batch_sums(held_out.log_score)
    mean = totals.sum() / (weights.sum() or 1.0)
    perplexities = np.exp(min(mean, 100.0)) * (totals + (1 - mean) * weights)
    return np.array([perplexities - distribution.is_discrete * weights, weights])
