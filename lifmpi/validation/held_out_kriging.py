"""Kriging at the held-out rows from the others. The covariance stays as fitted, and the mean is estimated again.

A latent fit also keeps the pseudo-data of the other rows.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lifmpi.data.observations import CENSORING
from lifmpi.data.rows import only_rows
from lifmpi.data.samples import row_hashes
from lifmpi.data.variables import points_of
from lifmpi.model.distributions import Distribution
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import Transform
from lifmpi.model.trend import combination
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning, ConditioningOnDemand
from lifmpi.prediction.kriging import default_neighbours, default_pooling, kriged_at
from lifmpi.prediction.response_scores import Forecasts
from lifmpi.prediction.scores import crps_and_coverage
from lifmpi.validation import rules
from lifmpi.validation.excerpt import pseudo_data_of
from lifmpi.validation.folds.cross_validation import CrossValidation
from lifmpi.validation.folds.dealing import FoldJob, FoldTask, run_job
from lifmpi.validation.folds.partitions import Fold
from lifmpi.validation.folds.secondary import SecondaryVariables
from lifmpi.validation.region_update import RegionUpdate
from lifmpi.validation.trend_update import TrendUpdate

_KRIGED = 5  # the last fields of `HeldOut`, from which the others follow


class HeldOut(NamedTuple):
    """Each is (held-out rows, replicates), with NaN for what could not be tested."""

    # On the scale of the data:
    mean: np.ndarray
    sd: np.ndarray  # of a measurement
    crps: np.ndarray
    covered: np.ndarray  # 1 if the 95% interval holds the value
    log_score: np.ndarray  # of a response that is not Gaussian, whose CRPS and coverage the master adds
    # On that of the model, and before any calibration:
    scaled_mean: np.ndarray
    variance: np.ndarray
    nugget: np.ndarray
    known_noise: np.ndarray  # as a variance
    distance: np.ndarray  # from the data, as a calibration takes it. NaN after a quick job

    @classmethod
    def of(cls, results: np.ndarray) -> "HeldOut":
        """From the results of a `kriging_job`."""
        return cls(*np.moveaxis(results, 2, 0))


def kriging_job(
    team: Team, cv: CrossValidation, fit: FittedModel, is_quick: bool = False, is_refit: bool = False
) -> FoldJob:
    """On the master. `is_quick` pools no noisy data. `is_refit` says that the fit never saw the hidden rows."""
    bare = replace(fit, observations=None, trace=[])  # type: ignore[arg-type]  # the excerpt brings the data
    if fit.variables:
        return FoldJob(_prepare_cokriging, cv, (bare, is_quick, is_refit))
    pseudo_data = team.run(pseudo_data_of, cv.excerpt, fit.observations, team.peers) if fit.is_latent else {}
    return FoldJob(_prepare_kriging, cv, (bare, pseudo_data, is_quick, is_refit), not fit.model.taper)


def krige_held_out(team: Team, cv: CrossValidation, fit: FittedModel, is_refit: bool = False) -> HeldOut:
    """Run on the master."""
    held_out = HeldOut.of(run_job(team, kriging_job(team, cv, fit, is_refit=is_refit)))
    return _with_draws(cv, fit.distribution, held_out) if fit.distribution else held_out


def rescaled(cv: CrossValidation, fit: FittedModel, held_out: HeldOut, factors: np.ndarray) -> HeldOut:
    """Score again, with these factors on the standard deviations."""
    kriged = np.stack(held_out[-_KRIGED:], axis=2)
    if not (distribution := fit.distribution):
        return HeldOut.of(_scored(fit.scale.of_variable(cv.excerpt.label), cv.truth, kriged, factors, cv.sides))
    scored = _scored_responses(distribution, cv.truth[:, 0], cv.sizes, kriged[:, 0], factors[:, 0])
    return _with_draws(cv, distribution, HeldOut.of(scored), factors)


def _prepare_kriging(
    team: Team,
    cv: CrossValidation,
    fit: FittedModel,
    pseudo_data: dict[str, np.ndarray],
    is_quick: bool,
    is_refit: bool,
) -> FoldTask:
    observations = replace(cv.excerpt.observations, extras=cv.excerpt.observations.extras | pseudo_data)
    count = len(observations.values)
    fit = replace(fit, observations=replace(observations, rows=np.arange(count)), n=count)
    noise = fit.scale.applied_to(observations).noise_sd if fit.is_latent else None
    sizes, sides = observations.sizes, observations.extras.get(CENSORING)
    parts = sorted(fit.complete_parts(), key=lambda found: -found[2].n * found[2].replicates)[: rules.GAP_PATTERNS]
    krigers = [(columns, shifts, _Kriger(team, part, cv, is_quick, is_refit)) for columns, shifts, part in parts]

    def at_fold(fold: Fold) -> np.ndarray:
        results, hidden = np.full((len(fold.rows), fit.replicates, _KRIGED), np.nan), fold.hidden
        for columns, shifts, kriger in krigers:
            scored = np.flatnonzero(np.isfinite(observations.values[fold.rows, columns[0]]))
            if scored.size and (~hidden[kriger.rows]).sum() >= rules.FEWEST_LEFT:
                mean, *others = kriger.without(hidden[kriger.rows], kriger.rows.searchsorted(fold.rows[scored]))
                results[scored[:, None], columns, 0] = mean + shifts
                results[scored[:, None], columns, 1:] = np.column_stack(others)[:, None]
        if fit.is_latent:  # the noise of a pseudo-observation is not that of its value
            results[:, 0, 3] = 0.0 if noise is None else noise[fold.rows] ** 2
        if distribution := fit.distribution:
            return _scored_responses(distribution, observations.values[fold.rows, 0], sizes[fold.rows], results[:, 0])
        own_sides = None if sides is None else sides[fold.rows, None]
        return _scored(fit.scale, observations.values[fold.rows], results, None, own_sides)

    return at_fold


def _prepare_cokriging(team: Team, cv: CrossValidation, fit: FittedModel, is_quick: bool, is_refit: bool) -> FoldTask:
    """Predict the excerpt's own variable from all, which are stacked with a row for each site and variable."""
    joint, label, secondary = cv.excerpt.joint, cv.excerpt.label, SecondaryVariables(team, cv)
    assert joint is not None
    fit = replace(fit, observations=replace(joint, rows=np.arange(len(joint.values))))
    ((_, _, part),) = fit.complete_parts()
    kriger, labels = _Kriger(team, part, cv, is_quick, is_refit), part.observations.labels
    primary, row_of_place = np.flatnonzero(labels == label), np.empty(cv.places.count, np.intp)
    row_of_place[secondary.hidden_with[kriger.rows[primary], label]] = primary

    def at_fold(fold: Fold) -> np.ndarray:
        hidden, rows = secondary.hidden(fold)[kriger.rows, labels], row_of_place[cv.places.of_row[fold.rows]]
        results = np.full((len(rows), 1, _KRIGED), np.nan)
        if not hidden[primary].all():
            results[:, 0] = np.column_stack(kriger.without(hidden, rows, label))
        return _scored(fit.scale.of_variable(label), cv.excerpt.observations.values[fold.rows], results)

    return at_fold


def _scored(
    transform: Transform,
    truth: np.ndarray,
    kriged: np.ndarray,
    factors: np.ndarray | None = None,
    sides: np.ndarray | None = None,
) -> np.ndarray:
    """From the last fields of `HeldOut`, on the last axis of `kriged`, find all of them."""
    is_tested, results = np.isfinite(kriged[..., 0]), np.full((*truth.shape, len(HeldOut._fields)), np.nan)
    mean, variance, nugget, known_noise, _ = kriged[is_tested].T
    squares = 1.0 if factors is None else factors[is_tested] ** 2
    sd, sd_observed = np.sqrt(squares * variance), np.sqrt(squares * (variance + nugget) + known_noise)
    crps, covered = crps_and_coverage(
        transform, truth[is_tested], mean, sd_observed, None if sides is None else sides[is_tested]
    )
    if transform:
        mean, sd_observed = transform.moments(mean, sd)[0], np.sqrt(transform.moments(mean, sd_observed)[1])
    results[is_tested] = np.column_stack(
        [mean, sd_observed, crps, covered, np.full(len(mean), np.nan), kriged[is_tested]]
    )
    return results


def _scored_responses(
    distribution: Distribution,
    truth: np.ndarray,
    sizes: np.ndarray,
    kriged: np.ndarray,
    factors: np.ndarray | float = 1.0,
) -> np.ndarray:
    is_tested, results = np.isfinite(kriged[:, 0]), np.full((len(truth), 1, len(HeldOut._fields)), np.nan)
    sd = factors * np.sqrt(kriged[:, 1] + kriged[:, 2])
    forecasts = Forecasts(distribution, truth, sizes, kriged[:, 0], sd).at(is_tested)
    later = np.full((len(forecasts.values), 2), np.nan)
    results[is_tested, 0] = np.column_stack([*forecasts.moments(), later, forecasts.log_scores(), kriged[is_tested]])
    return results


def _with_draws(
    cv: CrossValidation, distribution: Distribution, held_out: HeldOut, factors: np.ndarray | float = 1.0
) -> HeldOut:
    """Add the scores that come from random draws, which must not depend on how the folds were dealt out."""
    is_tested, sd = np.isfinite(held_out.mean[:, 0]), factors * np.sqrt(held_out.variance + held_out.nugget)
    forecasts = Forecasts(distribution, cv.truth[:, 0], cv.sizes, held_out.scaled_mean[:, 0], sd[:, 0])
    held_out.crps[is_tested, 0], held_out.covered[is_tested, 0] = forecasts.at(is_tested).crps_and_coverage()
    return held_out


class _Kriger:
    """Kriges a complete part of a fit without some of its rows.

    The sites are sorted once, and a fold only masks them. They are sorted again for each fold if a mask will not do:
    if pooled sites mix hidden rows with others, or if the covariance is tapered.
    """

    def __init__(self, team: Team, fit: FittedModel, cv: CrossValidation, is_quick: bool, is_refit: bool) -> None:
        assert fit.observations.rows is not None
        self.rows, self._fit, self._team, self._is_refit = fit.observations.rows, fit, team.serial(), is_refit
        self._is_quick, self._orders, sort = is_quick, cv.excerpt.orders, cv.excerpt.orders.sort
        known: Conditioning
        if is_quick and (fit.variables or cv.places.count == len(cv.places.of_row)):
            known, is_pooled = ConditioningOnDemand.of_distinct_sites(team, fit, self._orders.sort_roughly), False
        else:
            known = Conditioning.of(team, fit, "exact" if is_quick else default_pooling(fit), sort)
            tree, points = known.tree, points_of(fit.observations)
            is_pooled = tree.count < fit.n or not np.array_equal(points[tree.order], tree.table[:, : tree.columns])
        self._can_mask, self._row_of_site = not fit.model.taper, known.tree.order
        if is_pooled:
            prints, first = np.unique(row_hashes(points), return_index=True)
            if known.tree.count != len(prints) or (cv.scheme == "groups" and known.tree.count < fit.n):
                self._can_mask, known = False, Conditioning.of(team, fit, "exact", sort)
            self._row_of_site = first[prints.searchsorted(row_hashes(known.tree.table[:, : known.tree.columns]))]
        self._known = known
        self._trend = TrendUpdate(fit, known)
        self._regions = RegionUpdate(fit) if fit.regions and not (fit.is_rescaled or is_refit) else None

    def without(self, hidden: np.ndarray, rows: np.ndarray, label: int = 0) -> list[np.ndarray]:
        """Return the last fields of `HeldOut` at some hidden `rows`. Only the mean has a column for each replicate."""
        observations, hidden_sites = self._fit.observations, hidden[self._row_of_site]
        known = replace(self._known, tree=self._known.tree.without(hidden_sites))
        if self._regions:
            known = replace(known, covariance=self._regions.without(hidden))
        if isinstance(known, ConditioningOnDemand):
            known = replace(known, found=self._orders.neighbourhoods(known.tree, self.rows, hidden))
        trend = self._trend.unchanged() if self._is_refit else self._trend.without(known, hidden, hidden_sites)
        fit = replace(self._fit, n=int((~hidden).sum()), coefficient_covariance=trend.covariance)
        if not self._can_mask:
            rest = replace(fit, observations=only_rows(observations, ~hidden))
            known = replace(Conditioning.of(self._team, rest, default_pooling(fit)), covariance=known.covariance)
        targets, neighbours = (observations.coords[rows], observations.covariates[rows]), default_neighbours(fit, known)
        mean, variance, unexplained, distances = kriged_at(
            self._team, fit, known, *targets, neighbours, label, with_distances=not self._is_quick
        )
        mean[self._trend.needs(trend.lost, rows)] = np.nan
        known_noise = np.zeros(len(rows)) if observations.noise_sd is None else observations.noise_sd[rows] ** 2
        distances = np.full(len(rows), np.nan) if self._is_quick else distances
        mean += np.column_stack([combination(unexplained, change) for change in trend.change.T])
        nuggets = self._fit.nuggets_at(targets[0], label, known.covariance)
        return [mean, variance, nuggets, known_noise, distances]
