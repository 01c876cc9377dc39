"""From a fit and an excerpt of its data to a `Validation`."""

from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import only_rows, row_numbers, scatter_observations
from lifmpi.estimators.fitting import fit_observations
from lifmpi.estimators.request import FitRequest
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.model.fitted import FittedModel, plain
from lifmpi.model.transforms import Transform
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team, master_only
from lifmpi.prediction.scores import graded
from lifmpi.system import progress
from lifmpi.system.errors import InputError, unknown_name
from lifmpi.validation import diagnostics as verdicts
from lifmpi.validation.baselines import baselines
from lifmpi.validation.excerpt import Excerpt
from lifmpi.validation.folds.design import Trial
from lifmpi.validation.folds.partitions import Fold
from lifmpi.validation.folds.places import metric_of_distances
from lifmpi.validation.folds.schemes import SCHEMES
from lifmpi.validation.folds.secondary import Companions
from lifmpi.validation.held_out_kriging import held_out
from lifmpi.validation.result import SCORES, Validation
from lifmpi.validation.text import headline, tables

_CLASSES, _FEWEST_A_CLASS = 5, 20


def validate(
    team: Team,
    fit: FittedModel,
    excerpt: Excerpt,
    seed: int,
    folds: str | None = None,
    groups: np.ndarray | None = None,
    refit: bool = False,
) -> Validation:
    """Run on the master of a team. `groups` has a number for each row of the excerpt."""
    if folds is not None and (not isinstance(folds, str) or folds not in SCHEMES):
        raise unknown_name("folds", folds, SCHEMES)
    scheme = "groups" if groups is not None else folds or SCHEMES[0]
    if not fit.variables:
        return _of_one(team, fit, excerpt, seed, scheme, groups, refit)
    each = {}
    for label, name in enumerate(fit.variables):
        own = None if groups is None else groups[~np.isnan(excerpt.observations.values[:, label])]
        try:
            each[name] = _of_one(team, fit, excerpt.of_variable(label)[0], seed, scheme, own, refit)
        except InputError as error:
            raise InputError(f"for '{name}', {error}") from None
    parts = [{"variable": np.full(one.n, at + 1), **one.held_out} for at, one in enumerate(each.values())]
    return replace(
        each[fit.variables[0]],
        variables=each,
        warnings=[f"{name}: {warning}" for name, one in each.items() for warning in one.warnings],
        held_out={column: np.concatenate([part[column] for part in parts]) for column in parts[0]},
    )


def _of_one(
    team: Team, fit: FittedModel, excerpt: Excerpt, seed: int, scheme: str, groups: np.ndarray | None, refit: bool
) -> Validation:
    progress.step("choosing the sites to hold out", 0.1)
    trial = Trial.of(
        team, excerpt, metric_of_distances(fit, excerpt.observations), [int(seed or 0), 51], scheme, groups
    )
    progress.step(f"kriging {len(trial.rows):,} held-out sites", 0.4)
    results = _refitted(team, trial, fit) if refit else _with_and_without(team, trial, fit)
    mean, sd, ranked, covered, *alone = np.moveaxis(results, 2, 0)
    errors = mean - trial.truth
    if not (is_tested := np.isfinite(errors + (alone[0] if alone else 0))).any():
        raise InputError("nothing can be tested: each fold takes all values of its replicates, or of its classes")
    guesses, distances = baselines(team, trial, fit.mean, np.flatnonzero(is_tested.any(axis=0)))
    theirs = {name: np.where(is_tested, guess - trial.truth, np.nan) for name, guess in guesses.items()}
    weights = np.broadcast_to(trial.weights[:, None], errors.shape)

    def scored(among: np.ndarray) -> dict[str, Any]:
        own = _scores(errors[among], ranked[among], covered[among], weights[among])
        others = {
            name: _scores(one[among], *graded(Transform(), one[among], 0.0, spreads[name]), weights[among])
            for name, one in theirs.items()
        }
        return {"n": int(among.sum()), **own, "baselines": others}

    # A baseline claims no uncertainty, so it is granted the best constant one.
    spreads = {
        name: np.sqrt(np.average(one[is_tested] ** 2, weights=weights[is_tested])) for name, one in theirs.items()
    }
    classes = _classes(distances, weights, is_tested)
    by_distance = [
        {"low": distances[among].min(), "high": distances[among].max()}
        | {"share": weights[among].sum() / weights[is_tested].sum(), **scored(among)}
        for among in classes
    ]
    warnings = verdicts.against_baselines(trial, errors, theirs, bool(fit.selection))
    warnings += verdicts.about_intervals(trial, covered)
    warnings += verdicts.about_reach(trial, distances[is_tested], weights[is_tested])
    columns = {"observed": trial.truth, "mean": mean, "sd_observed": sd, "distance": distances}
    columns |= {"weight": weights / weights[is_tested].mean(), **guesses} | ({"alone": alone[0]} if alone else {})
    table = _table(trial, is_tested, columns)
    found = Validation(
        scheme=scheme, **scored(is_tested), by_distance=plain(by_distance), warnings=warnings, held_out=table
    )
    if alone:
        parts = alone[0] - trial.truth, *alone[2:], weights
        found = replace(found, alone=_scores(*(part[is_tested] for part in parts)))
    return replace(
        found, _headline=headline(found, trial, refit), _table=tables(found), _target_distances=trial.target_distances
    )


def validate_if_possible(
    team: Team, fit: FittedModel, excerpt: Excerpt, seed: int
) -> tuple[Validation | None, list[str]]:
    """Return the default validation and its warnings, or else None and the reason."""
    warnings: list[str] = []
    try:
        with warn_on_failure(warnings, "the validation", InputError):
            found = validate(team, fit, excerpt, seed)
            return found, [*found.warnings]
    except InputError as error:
        warnings.append(f"the map is not validated: {error}")
    return None, warnings


def _scores(errors: np.ndarray, ranked: np.ndarray, covered: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    parts = np.abs(errors), errors**2, errors, ranked, covered
    scores = {name: float(np.average(part, weights=weights)) for name, part in zip(SCORES, parts, strict=True)}
    return {**scores, "rmse": scores["rmse"] ** 0.5}


def _classes(distances: np.ndarray, weights: np.ndarray, is_tested: np.ndarray) -> list[np.ndarray]:
    """Return masks of about equal weight. Distances that differ by rounding, as on a grid, stay together."""
    count = int(np.clip(is_tested.sum() // _FEWEST_A_CLASS, 1, _CLASSES))
    shares = np.arange(1, count) / count
    edges = np.quantile(distances[is_tested], shares, weights=weights[is_tested], method="inverted_cdf")
    numbers = np.searchsorted(1.02 * edges[np.diff(edges, append=np.inf) > 0.05 * edges], distances)
    return [among for number in range(count) if (among := is_tested & (numbers == number)).any()]


def _table(trial: Trial, is_tested: np.ndarray, figures: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Return a row for each held-out value, in the order of the data."""
    observations, (at, replicate) = trial.excerpt.observations, np.nonzero(is_tested)
    order = np.argsort(row_numbers(observations)[trial.rows[at]], kind="stable")
    at, replicate = at[order], replicate[order]
    columns = {"replicate": replicate + 1} if is_tested.shape[1] > 1 else {}
    columns["fold"] = np.repeat(np.arange(1, len(trial.folds) + 1), [len(fold.rows) for fold in trial.folds])[at]
    columns |= {name: figure[at, replicate] for name, figure in figures.items()}
    names = [f"{name}_coordinate" if name in columns else name for name in observations.coord_names]
    return {**dict(zip(names, observations.coords[trial.rows[at]].T, strict=True)), **columns}


def _with_and_without(team: Team, trial: Trial, fit: FittedModel, is_refit: bool = False) -> np.ndarray:
    """Return what `held_out` does. For one of several variables, the same without the others follows."""
    results = [held_out(team, trial, fit, is_refit=is_refit)]
    if among := trial.excerpt.among:
        results.append(held_out(team, trial, replace(fit, observations=among[0]).alone(among[1]), is_refit=is_refit))
    return np.concatenate(results, axis=2)


def _rest(team: Team, trial: Trial, fold: Fold) -> Observations:
    if trial.excerpt.among is None:
        return only_rows(trial.excerpt.observations, ~fold.hidden)
    whole = trial.excerpt.among[0]
    values = np.where(Companions(team.serial(team.threads), trial).hidden(fold), np.nan, whole.values)
    return only_rows(replace(whole, values=values), np.flatnonzero(np.isfinite(values).any(axis=1)))


def _refitted(team: Team, trial: Trial, fit: FittedModel) -> np.ndarray:
    """Estimate all parameters again for each fold."""
    request, results = FitRequest.like(fit), []
    for number, fold in enumerate(trial.folds):
        progress.step(f"fitting fold {number + 1} of {len(trial.folds)}", number / len(trial.folds))
        rest = team.run(scatter_observations, master_only(_rest(team, trial, fold)), team.peers)
        try:
            with progress.hushed():
                again = fit_observations(team, rest, request, Journal(), progress.Clock("setup"))
        except InputError as error:
            raise InputError(f"without fold {number + 1}, {error}. Or leave out --refit") from None
        results.append(_with_and_without(team, trial.with_only(fold), again, True))
    return np.concatenate(results)
