"""From a fit and an excerpt of its data to a `Validation`."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import only_rows, row_numbers, scatter_observations
from lifmpi.estimators.fitting import fit_observations
from lifmpi.estimators.request import FitRequest
from lifmpi.inference.nonfatal import warn_on_failure
from lifmpi.model.distributions import can_calibrate
from lifmpi.model.fitted import FittedModel, calibration_of, plain
from lifmpi.model.transforms import LOGIT, Transform
from lifmpi.optimise.journal import Journal
from lifmpi.parallel.team import Team, master_only
from lifmpi.prediction.response_scores import are_presences, area_under_curve
from lifmpi.prediction.scores import crps_and_coverage
from lifmpi.system import progress
from lifmpi.system.errors import InputError, unknown_name
from lifmpi.validation import rules
from lifmpi.validation.areas import area_parts
from lifmpi.validation.baselines import baseline_forecasts, baselines
from lifmpi.validation.calibration import calibrated
from lifmpi.validation.diagnostics import (
    area_warnings,
    baseline_warnings,
    bias_warnings,
    coverage_warnings,
    distance_warnings,
    log_score_warnings,
)
from lifmpi.validation.excerpt import Excerpt, take_excerpt
from lifmpi.validation.folds.cross_validation import CrossValidation
from lifmpi.validation.folds.partitions import Fold
from lifmpi.validation.folds.places import distance_metric
from lifmpi.validation.folds.schemes import SCHEMES
from lifmpi.validation.folds.secondary import SecondaryVariables
from lifmpi.validation.held_out_kriging import HeldOut, krige_held_out, rescaled
from lifmpi.validation.result import SCORES, Validation
from lifmpi.validation.text import headline, tables


class _Scored(NamedTuple):
    """Those fields of `HeldOut` that a baseline has too."""

    mean: np.ndarray
    crps: np.ndarray
    covered: np.ndarray
    log_score: np.ndarray


def validate(
    team: Team,
    fit: FittedModel,
    excerpt: Excerpt,
    seed: int,
    folds: str | None = None,
    groups: np.ndarray | None = None,
    refit: bool = False,
    calibrate: bool = False,
) -> Validation:
    """Run on the master of a team. `groups` has a number for each row of the excerpt.

    To `calibrate` is to score the fit with a calibration that is found here, and which the result brings along.
    """
    if folds is not None and (not isinstance(folds, str) or folds not in SCHEMES):
        raise unknown_name("folds", folds, SCHEMES)
    scheme = "groups" if groups is not None else folds or SCHEMES[0]
    if not fit.variables:
        return _validate_variable(team, fit, excerpt, seed, scheme, groups, refit, calibrate)
    each = {}
    for name, part in zip(fit.variables, excerpt.by_variable(team), strict=True):
        own = None if groups is None else groups[~np.isnan(excerpt.observations.values[:, part.label])]
        try:
            each[name] = _validate_variable(team, fit, part, seed, scheme, own, refit, calibrate)
        except InputError as error:
            raise InputError(f"for '{name}', {error}") from None
    parts = [{"variable": np.full(one.n, at + 1), **one.held_out} for at, one in enumerate(each.values())]
    return replace(
        each[fit.variables[0]],
        variables=each,
        _calibration={name: one._calibration for name, one in each.items()} if calibrate else None,
        warnings=[f"{name}: {warning}" for name, one in each.items() for warning in one.warnings],
        held_out={column: np.concatenate([part[column] for part in parts]) for column in parts[0]},
    )


def validate_if_possible(
    team: Team, fit: FittedModel, excerpt: Excerpt, seed: int, calibrate: bool = False
) -> tuple[Validation | None, list[str]]:
    """Return the default validation and its warnings, or else None and the reason."""
    warnings: list[str] = []
    try:
        with warn_on_failure(warnings, "the validation", InputError):
            found = validate(team, fit, excerpt, seed, calibrate=calibrate)
            return found, [*found.warnings]
    except InputError as error:
        warnings.append(f"the map is not validated{', and so not calibrated' if calibrate else ''}: {error}")
    return None, warnings


def with_calibration(fit: FittedModel, found: Validation | None) -> FittedModel:
    return replace(fit, calibration=found._calibration) if found else fit


def _validate_variable(
    team: Team,
    fit: FittedModel,
    excerpt: Excerpt,
    seed: int,
    scheme: str,
    groups: np.ndarray | None,
    refit: bool,
    calibrate: bool,
) -> Validation:
    progress.step("choosing the sites to hold out", 0.1)
    metric = distance_metric(fit, excerpt.observations)
    cv = CrossValidation.of(team, excerpt, metric, [int(seed or 0), 51], scheme, groups)
    progress.step(f"kriging {len(cv.rows):,} held-out sites", 0.4)
    model, *alone = _krige_with_refits(team, cv, fit, seed) if refit else _krige(team, cv, fit)
    is_tested = np.isfinite(model.mean - cv.truth + sum(one.mean for one in alone))
    if not is_tested.any():
        raise InputError("nothing can be tested: each fold takes all values of its replicates, or of its classes")
    calibration, uncalibrated = calibration_of(fit, excerpt.label), None
    if (calibration or calibrate) and not refit and can_calibrate(fit.distribution):
        uncalibrated = model
        calibration, model = calibrated(cv, fit, model, calibration)
    predictions, distances = baselines(team, cv, fit.mean, np.flatnonzero(is_tested.any(axis=0)))
    if fit.distribution:
        most = cv.sizes[:, None] if fit.distribution.link_name == LOGIT else None
        predictions = {name: one.clip(0, most) for name, one in predictions.items()}
    errors = {name: np.where(is_tested, cv.errors(one), np.nan) for name, one in predictions.items()}
    weights = np.broadcast_to(cv.weights[:, None], is_tested.shape)
    others = {name: _scored_baseline(cv, fit, one, is_tested) for name, one in predictions.items()}
    is_binary = are_presences(fit.distribution, cv.sizes)

    def scores_of(scored: HeldOut | _Scored, among: np.ndarray) -> dict[str, Any]:
        found = _scores(*(one[among] for one in (cv.errors(scored.mean), scored.crps, scored.covered, weights)))
        if fit.distribution:
            found["log_score"] = float(np.average(scored.log_score[among], weights=weights[among]))
        if is_binary:
            auc = area_under_curve(cv.truth[among], scored.mean[among], weights[among])
            found |= {"crps": found["rmse"] ** 2, "brier": found["rmse"] ** 2, "auc": auc}
        return found

    def all_scores(among: np.ndarray) -> dict[str, Any]:
        of_baselines = {name: scores_of(one, among) for name, one in others.items()}
        return {"n": int(among.sum()), **scores_of(model, among), "baselines": of_baselines}

    def class_scores(among: np.ndarray, low: Any, high: Any) -> dict[str, Any]:
        share = weights[among].sum() / weights[is_tested].sum()
        return plain({"low": low, "high": high, "share": share, **all_scores(among)})

    classes, parts = _distance_classes(distances, weights, is_tested), area_parts(cv, is_tested)
    columns = {"observed": cv.truth, "mean": model.mean, "sd_observed": model.sd, "distance": distances}
    columns |= {"weight": weights / weights[is_tested].mean(), **predictions}
    if alone:
        columns["alone"] = alone[0].mean
    found = Validation(
        scheme=scheme,
        **all_scores(is_tested),
        by_distance=[class_scores(among, distances[among].min(), distances[among].max()) for among in classes],
        by_area=[class_scores(is_tested & part.rows[:, None], part.low, part.high) for part in parts],
        warnings=[
            *(
                log_score_warnings(cv, fit, model.log_score, {name: one.log_score for name, one in others.items()})
                if fit.distribution
                else baseline_warnings(cv, fit, cv.errors(model.mean), errors)
            ),
            *bias_warnings(cv, fit, model.mean - cv.truth, calibration is not None),
            *area_warnings(cv, fit, model.covered, parts),
            *coverage_warnings(cv, fit, model.covered, calibration is not None),
            *distance_warnings(cv, distances[is_tested]),
        ],
        held_out=_held_out_table(cv, is_tested, columns),
        alone=scores_of(alone[0], is_tested) if alone else None,
        uncalibrated=uncalibrated and scores_of(uncalibrated, is_tested),
        _calibration=calibration._asdict() if calibration and calibrate else None,
        _coord_names=excerpt.observations.coord_names,
        _target_distances=cv.target_distances,
    )
    return replace(found, _headline=headline(found, cv, refit), _table=tables(found))


def _scored_baseline(cv: CrossValidation, fit: FittedModel, expected: np.ndarray, is_tested: np.ndarray) -> _Scored:
    scored = _Scored(expected, *np.full((3, *expected.shape), np.nan))
    if fit.distribution:
        forecasts = baseline_forecasts(cv, fit, is_tested[:, 0], expected[is_tested])
        scored.crps[is_tested], scored.covered[is_tested] = forecasts.crps_and_coverage()
        scored.log_score[is_tested] = forecasts.log_scores()
        return scored
    # A baseline claims no uncertainty, so it is granted the best constant one: its RMSE.
    errors, weights = cv.errors(expected)[is_tested], np.broadcast_to(cv.weights[:, None], is_tested.shape)[is_tested]
    sd = np.full(len(errors), np.sqrt(np.average(errors**2, weights=weights)))
    sides = None if cv.sides is None else cv.sides[is_tested]
    scored.crps[is_tested], scored.covered[is_tested] = crps_and_coverage(
        Transform(), cv.truth[is_tested], expected[is_tested], sd, sides
    )
    return scored


def _krige(team: Team, cv: CrossValidation, fit: FittedModel, is_refit: bool = False) -> list[HeldOut]:
    """Return the predictions. For one of several variables, those without the others follow."""
    results, excerpt = [krige_held_out(team, cv, fit, is_refit=is_refit)], cv.excerpt
    if excerpt.joint:
        alone = replace(fit, observations=excerpt.joint).alone(excerpt.label)
        results.append(krige_held_out(team, cv, alone, is_refit=is_refit))
    return results


def _krige_with_refits(team: Team, cv: CrossValidation, fit: FittedModel, seed: int) -> list[HeldOut]:
    """Do as `_krige`, but estimate all parameters and any calibration again without each fold."""
    by_fold = []
    for number, fold in enumerate(cv.folds):
        progress.step(f"fitting fold {number + 1} of {len(cv.folds)}", number / len(cv.folds))
        rows = _training_data(team, cv, fold)
        request = FitRequest.like(fit, len(np.unique(rows.coords, axis=0)) if fit.regions else len(rows.coords))
        training = team.run(scatter_observations, master_only(rows), team.peers)
        try:
            with progress.hushed():
                again = fit_observations(team, training, request, Journal(), progress.Clock("setup"))
                if fit.calibration:
                    rest = team.run(take_excerpt, team, training, cv.excerpt.targets, seed)
                    again = with_calibration(again, validate_if_possible(team, again, rest, seed, calibrate=True)[0])
        except InputError as error:
            raise InputError(f"without fold {number + 1}, {error}. Or leave out --refit") from None
        model, *alone = _krige(team, own := replace(cv, folds=[fold]), again, is_refit=True)
        if calibration := calibration_of(again, cv.excerpt.label):
            model = rescaled(own, again, model, calibration.at(model.distance))
        by_fold.append([model, *alone])
    return [HeldOut(*np.concatenate(parts, axis=1)) for parts in zip(*by_fold, strict=True)]


def _training_data(team: Team, cv: CrossValidation, fold: Fold) -> Observations:
    joint = cv.excerpt.joint
    if joint is None:
        return only_rows(cv.excerpt.observations, ~fold.hidden)
    values = np.where(SecondaryVariables(team.serial(team.threads), cv).hidden(fold), np.nan, joint.values)
    return only_rows(replace(joint, values=values), np.flatnonzero(np.isfinite(values).any(axis=1)))


def _scores(errors: np.ndarray, crps: np.ndarray, covered: np.ndarray, weights: np.ndarray) -> dict[str, float]:
    parts = np.abs(errors), errors**2, errors, crps, covered
    scores = {name: float(np.average(part, weights=weights)) for name, part in zip(SCORES, parts, strict=True)}
    return {**scores, "rmse": scores["rmse"] ** 0.5}


def _distance_classes(distances: np.ndarray, weights: np.ndarray, is_tested: np.ndarray) -> list[np.ndarray]:
    """Return masks of about equal weight. Distances that differ by rounding, as on a grid, stay together."""
    count = int(np.clip(is_tested.sum() // rules.VALUES_A_CLASS, 1, rules.DISTANCE_CLASSES))
    shares = np.arange(1, count) / count
    edges = np.quantile(distances[is_tested], shares, weights=weights[is_tested], method="inverted_cdf")
    numbers = np.searchsorted(1.02 * edges[np.diff(edges, append=np.inf) > 0.05 * edges], distances)
    return [among for number in range(count) if (among := is_tested & (numbers == number)).any()]


def _held_out_table(
    cv: CrossValidation, is_tested: np.ndarray, figures: dict[str, np.ndarray]
) -> dict[str, np.ndarray]:
    """Return a row for each held-out value, in the order of the data."""
    observations, (at, replicate) = cv.excerpt.observations, np.nonzero(is_tested)
    order = np.argsort(row_numbers(observations)[cv.rows[at]], kind="stable")
    at, replicate = at[order], replicate[order]
    columns = {"replicate": replicate + 1} if is_tested.shape[1] > 1 else {}
    columns["fold"] = np.repeat(np.arange(1, len(cv.folds) + 1), [len(fold.rows) for fold in cv.folds])[at]
    columns |= {name: figure[at, replicate] for name, figure in figures.items()}
    names = [f"{name}_coordinate" if name in columns else name for name in observations.coord_names]
    return {**dict(zip(names, observations.coords[cv.rows[at]].T, strict=True)), **columns}
