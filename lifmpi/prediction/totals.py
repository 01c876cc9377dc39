"""Totals: weighted sums of what would be measured at the targets, so with the nugget. All of this is collective.

The expectation is the sum of each target's. The spread is that of the totals of conditional simulations, each of which
is also taken with the opposite errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.inference.uncertainty import Z95
from lifmpi.model.fitted import FittedModel, plain
from lifmpi.model.transforms import Transform
from lifmpi.parallel.reductions import exact_sums
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.prediction.kriging import conditioning_for
from lifmpi.prediction.outputs import output_variables
from lifmpi.prediction.summaries import back_transformed_moments, tail_warnings
from lifmpi.prediction.sums import KrigedForSums, krige_for_sums
from lifmpi.prediction.targets.checks import Targets
from lifmpi.sites.draws import normal_rows
from lifmpi.system import progress


@dataclass(frozen=True)
class Terms:
    """How this rank's targets enter the totals."""

    weights: np.ndarray
    groups: np.ndarray  # the index of each one's total, or -1
    labels: list[Any]  # of the totals, on all ranks
    measured: np.ndarray | None = None  # (m, value columns), which count as they are wherever they are not NaN

    def at(self, rows: np.ndarray) -> "Terms":
        measured = None if self.measured is None else self.measured[rows]
        return Terms(self.weights[rows], self.groups[rows], self.labels, measured)


def totals(
    team: Team, fit: FittedModel, targets: Targets, terms: Terms, neighbours: int, seed: int
) -> tuple[list[dict[str, Any]], list[str]]:
    """Return a record for each group, and with several value columns for each of those; and any warnings."""
    warnings = []
    peers, usable, names = team.peers, targets.usable, fit.observations.value_names
    points = replace(targets, coords=targets.coords[usable], covariates=targets.covariates[usable])
    figures, variables = np.empty((len(names), len(terms.labels), 4)), output_variables(fit)
    for columns, shifts, part in fit.complete_parts(peers):
        known, count = conditioning_for(team, part, neighbours)
        kriged = krige_for_sums(team, part, known, points, count)
        kriged.mean[...] += shifts
        warnings += tail_warnings(fit, kriged.mean[:, 0], kriged.sd[:, 0], peers)
        for label, variable in enumerate(variables):
            own = columns[label : label + part.replicates]
            figures[own] = _figures(kriged, label, variable.transform, terms.at(usable), own, seed)
    if terms.measured is not None:
        ordered = terms.at(np.flatnonzero(terms.groups >= 0)[np.argsort(terms.groups[terms.groups >= 0])])
        assert ordered.measured is not None
        weighted = np.nan_to_num(ordered.weights[:, None] * ordered.measured)
        figures[:, :, [0, 2, 3]] += exact_sums(peers, weighted, ordered.groups, len(terms.labels)).T[:, :, None]
    kind = "variable" if fit.variables else "replicate"
    records = [
        {"group": group}
        | ({kind: name} if len(names) > 1 else {})
        | plain(dict(zip(("mean", "sd", "lower", "upper"), row, strict=True)))
        for name, rows in zip(fit.variables or names, figures, strict=True)
        for group, row in zip(terms.labels, rows, strict=True)
    ]
    return records, warnings


def _figures(
    kriged: KrigedForSums, label: int, transform: Transform, terms: Terms, columns: list[int], seed: int
) -> np.ndarray:
    """Return (replicates, groups, 4): the mean, sd and interval of the totals over the values that are not measured."""
    team, order = kriged.team, np.argsort(terms.groups, kind="stable")
    terms, centres = terms.at(order), kriged.mean[order, label : label + len(columns)]
    sd = np.hypot(kriged.sd[:, label], kriged.nugget_sd(label))[order, None]
    expected = back_transformed_moments(team.threads, transform, centres, sd)[0] if transform else centres
    weights = np.broadcast_to(terms.weights[:, None], centres.shape)
    if terms.measured is not None:
        weights = np.where(np.isnan(terms.measured[:, columns]), weights, 0.0)

    def summed(weighted: np.ndarray) -> np.ndarray:
        return exact_sums(team.peers, weighted, terms.groups, len(terms.labels))

    means = summed(weights * expected).T
    draws: list[list[np.ndarray]] = [[] for _ in columns]
    for errors in _errors_of_measurements(kriged, label, seed):
        errors = errors[order]
        for own, centre, weight in zip(draws, centres.T[:, :, None], weights.T[:, :, None], strict=True):
            if transform:
                own += [summed(weight * transform.inverse(one)) for one in (centre + errors, centre - errors)]
            else:
                own.append(summed(weight * errors))
    describe = _skewed_figures if transform else _normal_figures
    return np.array([describe(mean, np.hstack(own)) for mean, own in zip(means, draws, strict=True)])


def _errors_of_measurements(kriged: KrigedForSums, label: int, seed: int) -> Iterator[np.ndarray]:
    peers, noise, of_field = kriged.team.peers, kriged.nugget_sd(label)[:, None], kriged.errors([label], seed)
    edges, width = peers.edges(len(noise)), rules.DRAWS_A_BATCH
    rows, has_nugget = range(edges[peers.rank], edges[peers.rank + 1]), peers.any(noise.any())
    batches = int(np.clip(rules.VALUES_FOR_TOTALS // max(edges[-1], 1), *rules.DRAWS_FOR_TOTALS)) // width
    for batch in range(batches):
        progress.step(f"simulating the totals of {edges[-1]:,} targets", batch / batches)
        errors = next(of_field)[:, 0]
        if has_nugget:
            errors += noise * normal_rows(rows, width, (seed, 9, batch))
        yield errors


def _normal_figures(mean: np.ndarray, errors: np.ndarray) -> np.ndarray:
    sd = np.sqrt((errors**2).mean(axis=1))
    return np.column_stack([mean, sd, mean - Z95 * sd, mean + Z95 * sd])


def _skewed_figures(mean: np.ndarray, draws: np.ndarray) -> np.ndarray:
    """Simulation and kriging differ a little in their variances, so the draws are moved onto the expectation."""
    most = rules.LARGEST_RECENTRING * np.abs(draws).min(axis=1)
    ends = np.quantile(draws, [0.025, 0.975], axis=1) + np.clip(mean - draws.mean(axis=1), -most, most)
    return np.column_stack([mean, draws.std(axis=1), *ends])
