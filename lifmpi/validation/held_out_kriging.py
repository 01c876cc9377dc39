"""Kriging at held-out rows from the others, with the mean's coefficients found again without them."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lifmpi.data.rows import only_rows
from lifmpi.data.samples import row_prints
from lifmpi.data.variables import points_of
from lifmpi.estimators.settings import METHODS
from lifmpi.inference.pilot import weighted_draw
from lifmpi.model.fitted import FittedModel
from lifmpi.model.transforms import Transform
from lifmpi.model.trend import combination
from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning, whitened_data
from lifmpi.prediction.kriging import default_neighbours, default_pooling, kriged_at
from lifmpi.prediction.scores import graded
from lifmpi.sites.draws import seed_bits
from lifmpi.validation.folds.design import Trial
from lifmpi.validation.folds.partitions import FEWEST_LEFT, Fold
from lifmpi.validation.folds.secondary import Companions

_MOST_PATTERNS = 8  # of gaps among replicates, each of which is a map of its own
_ROUNDING, _LITTLE, _TOUCHED = 1e-13, 0.01, 0.01
_SAMPLE, _NEIGHBOURS, _DENSE = 1000, 12, 64  # for the coefficients; up to the last, all sites are neighbours


def held_out(team: Team, trial: Trial, fit: FittedModel, is_quick: bool = False, is_refit: bool = False) -> np.ndarray:
    """On the master: return (held-out rows, replicates, 4): the mean, the standard deviation of a measurement, the
    CRPS, and 1 if the 95% interval holds the value.

    What is not tested is NaN. `is_quick` does without pooling noisy data. `is_refit` says that the fit has not seen
    the hidden rows.
    """
    return trial.over_folds(team, _prepare, replace(fit, observations=None), is_quick, is_refit)  # type: ignore[arg-type]


def _prepare(
    team: Team, trial: Trial, fit: FittedModel, is_quick: bool, is_refit: bool
) -> Callable[[Fold], np.ndarray]:
    if fit.variables:
        return _prepare_among_others(team, trial, fit, is_refit)
    observations = trial.excerpt.observations
    count = len(observations.values)
    fit = replace(fit, observations=replace(observations, rows=np.arange(count)), n=count)
    parts = sorted(fit.complete_parts(), key=lambda found: -found[2].n * found[2].replicates)[:_MOST_PATTERNS]
    maps = [(columns, shifts, _Map(team, part, trial.scheme, is_quick, is_refit)) for columns, shifts, part in parts]

    def at_fold(fold: Fold) -> np.ndarray:
        results, hidden = np.full((len(fold.rows), fit.replicates, 3), np.nan), fold.hidden
        for columns, shifts, one in maps:
            scored = np.flatnonzero(np.isfinite(observations.values[fold.rows, columns[0]]))
            if scored.size and (~hidden[one.rows]).sum() >= FEWEST_LEFT:
                mean, *variances = one.without(hidden[one.rows], one.rows.searchsorted(fold.rows[scored]))
                results[scored[:, None], columns, 0] = mean + shifts
                results[scored[:, None], columns, 1:] = np.sqrt(np.column_stack(variances))[:, None]
        return _judged(fit.scale, observations.values[fold.rows], results)

    return at_fold


def _prepare_among_others(team: Team, trial: Trial, fit: FittedModel, is_refit: bool) -> Callable[[Fold], np.ndarray]:
    """Cokrige the one variable that the trial is about."""
    companions = Companions(team, trial)
    observations, label = companions.observations, companions.label
    fit = replace(fit, observations=replace(observations, rows=np.arange(len(observations.values))))
    ((_, _, part),) = fit.complete_parts()
    stacked, labels = _Map(team, part, trial.scheme, True, is_refit), part.observations.labels
    own, row_of_place = np.flatnonzero(labels == label), np.empty(trial.places.count, np.intp)
    row_of_place[companions.leaders[stacked.rows[own], label]] = own

    def at_fold(fold: Fold) -> np.ndarray:
        hidden, rows = companions.hidden(fold)[stacked.rows, labels], row_of_place[trial.places.of_row[fold.rows]]
        results = np.full((len(rows), 1, 3), np.nan)
        if not hidden[own].all():
            mean, *variances = stacked.without(hidden, rows, label)
            results[:, 0] = np.column_stack([mean, *np.sqrt(variances)])
        return _judged(fit.scale.of_variable(label), trial.excerpt.observations.values[fold.rows], results)

    return at_fold


def _judged(transform: Transform, truth: np.ndarray, normal: np.ndarray) -> np.ndarray:
    is_tested, results = np.isfinite(normal[..., 0]), np.full((*truth.shape, 4), np.nan)
    mean, sd, observed = normal[is_tested].T
    grades = graded(transform, truth[is_tested], mean, observed)
    if transform:
        mean, observed = transform.moments(mean, sd)[0], np.sqrt(transform.moments(mean, observed)[1])
    results[is_tested] = np.column_stack([mean, observed, *grades])
    return results


class _Map:
    """One of a fit's complete parts. Its sites are sorted once, and a fold only masks them, unless they are pooled."""

    def __init__(self, team: Team, fit: FittedModel, scheme: str, is_quick: bool, is_refit: bool) -> None:
        observations = fit.observations
        assert observations.rows is not None
        self.rows, self._fit, self._team, self._is_refit = observations.rows, fit, team.serial(), is_refit
        self._known = known = Conditioning.of(team, fit, "exact" if is_quick else default_pooling(fit))
        prints, first = np.unique(row_prints(points_of(observations)), return_index=True)
        self._is_masked = known.tree.count == len(prints) and (known.tree.count == fit.n or scheme != "groups")
        self._is_masked &= not fit.model.taper
        if not self._is_masked:
            self._known = known = Conditioning.of(team, fit, "exact")
        self._row_of_site = first[prints.searchsorted(row_prints(known.tree.table[:, : known.tree.columns]))]
        self._design = fit.trend.design(observations.coords, observations.covariates, observations.labels)
        regression = fit.settings.get("regression", METHODS[fit.method].regression)
        self._is_ordinary = regression == "ols" or bool(fit.warnings_of("held-mean"))
        if self._is_ordinary:
            residuals = observations.values - combination(self._design, fit.scaled_coefficients)[:, None]
            self._columns = np.column_stack([residuals, self._design])
            self._products = _products(self._columns, fit.replicates)
        else:
            self._sample = weighted_draw(range(known.tree.count), known.tree, _SAMPLE, seed_bits(fit.seed, 50))
            self._products = self._whitened(known, np.zeros(known.tree.count, dtype=bool))

    def without(
        self, hidden: np.ndarray, rows: np.ndarray, label: int = 0
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the means at `rows`, which are among the hidden ones, their variance, and that of a measurement."""
        fit, observations, hidden_sites = self._fit, self._fit.observations, hidden[self._row_of_site]
        known = replace(self._known, tree=self._known.tree.without(hidden_sites))
        change, covariance, lost = self._refitted(known, hidden, hidden_sites)
        fit = replace(fit, n=int((~hidden).sum()), coefficient_covariance=covariance)
        if not self._is_masked:
            rest = replace(fit, observations=only_rows(observations, ~hidden))
            known = Conditioning.of(self._team, rest, default_pooling(fit))
        targets, neighbours = (observations.coords[rows], observations.covariates[rows]), default_neighbours(fit, known)
        mean, variance, unexplained = kriged_at(self._team, fit, known, *targets, neighbours, label)
        if not self._is_ordinary:  # each variable's coefficients in its own standard deviations
            lost /= np.sqrt(fit.model.sills(fit.estimates)).repeat(len(fit.trend.centres))[:, None]
        mean[(np.abs(self._design[rows] @ lost) > _TOUCHED * np.abs(lost).sum(axis=0)).any(axis=1)] = np.nan
        noise = fit.estimates[fit.model.nuggets[label]]
        noise += 0.0 if observations.noise_sd is None else observations.noise_sd[rows] ** 2
        return mean + np.einsum("mp,pr->mr", unexplained, change), variance, variance + noise

    def _refitted(
        self, known: Conditioning, hidden: np.ndarray, hidden_sites: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray | None, np.ndarray]:
        """Return how each replicate's coefficients change without the hidden rows, their covariance then, and the
        combinations of them that are lost, as that of a class is with its last row. Rows that need one are not tested.

        As a difference, the change is hardly touched by the sample's own error.
        """
        fit, replicates, covariance = self._fit, self._fit.replicates, self._fit.coefficient_covariance
        if self._is_refit or not fit.trend.names:
            return np.zeros((len(fit.trend.names), replicates)), covariance, np.empty((len(fit.trend.names), 0))
        if self._is_ordinary:
            left = self._products - _products(self._columns[hidden], replicates)
        else:
            left = self._whitened(known, hidden_sites)
        units = np.sqrt(np.maximum(np.diag(self._products[:, replicates:]), 1e-280))[:, None]
        sizes, axes = np.linalg.eigh(self._products[:, replicates:] / (units * units.T))
        basis = axes[:, sizes > _ROUNDING * sizes[-1]] / np.sqrt(sizes[sizes > _ROUNDING * sizes[-1]]) / units
        shares, axes = np.linalg.eigh(basis.T @ left[:, replicates:] @ basis)  # of the information, that are left
        is_kept = shares > (_LITTLE if known.tree.count > _SAMPLE and not self._is_ordinary else np.sqrt(_ROUNDING))
        kept, lost, shares = basis @ axes[:, is_kept], basis @ axes[:, ~is_kept], shares[is_kept, None]
        change = kept @ (kept.T @ left[:, :replicates] / shares - kept.T @ self._products[:, :replicates])
        if covariance is not None and not self._is_ordinary:
            covariance = covariance + kept @ (np.maximum(1 / shares - 1, 0) * kept.T) / replicates
        common = np.broadcast_to(change.mean(axis=1, keepdims=True), change.shape)
        if not fit.trend.is_per_replicate:
            return common, covariance, lost
        return (
            np.vstack([change[0] + self._design.mean(axis=0)[1:] @ (change - common)[1:], common[1:]]),
            covariance,
            lost,
        )

    def _whitened(self, known: Conditioning, hidden_sites: np.ndarray) -> np.ndarray:
        sites, weights = (array[~hidden_sites[self._sample[0]]] for array in self._sample)
        if not sites.size:
            return self._products
        neighbours = known.tree.count - 1 if known.tree.count <= _DENSE else _NEIGHBOURS
        columns = run_locally(whitened_data(sites, known, neighbours))[0] * np.sqrt(weights)[:, None]
        return _products(columns, self._fit.replicates)


def _products(columns: np.ndarray, replicates: int) -> np.ndarray:
    """Return Xᵀ[Y X], given [Y X]."""
    return np.einsum("na,nb->ab", columns[:, replicates:], columns)
