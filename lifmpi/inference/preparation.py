"""From observations to the sorted, shared table of sites that a method works on."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from lifmpi.data.checks import check_collinearity
from lifmpi.data.observations import Observations
from lifmpi.data.points import corners, to_points
from lifmpi.data.rows import has_gaps, row_numbers
from lifmpi.inference.mean import solve_mean
from lifmpi.inference.readings import Readings
from lifmpi.model.trend import Trend
from lifmpi.runtime.assignment import spans
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.team import Team
from lifmpi.sites.layout import Layout, residuals
from lifmpi.sites.tree import build_tree

_SAMPLE = 8192  # sites for the rough mean and spread


@dataclass(frozen=True)
class SiteTable:
    """The unsorted rows of a `Layout`."""

    rows: np.ndarray
    box: tuple[np.ndarray, np.ndarray]
    has_known_noise: bool
    has_shares: bool
    regressors: int

    @classmethod
    def of(
        cls, team: Team, observations: Observations, trend: Trend, levels: np.ndarray, shares: np.ndarray | None = None
    ) -> "SiteTable":
        """`levels` are taken off the replicates. A missing value's deviation is infinite, which unlike NaN sorts."""
        points = to_points(observations.coords, observations.lonlat)
        design = trend.design(observations.coords, observations.covariates)
        if set(trend.names) - {"intercept"} and shares is None:
            check_collinearity(design.T @ design, trend.names)
        values = observations.values - levels if levels.any() else observations.values
        blocks = [points, values, design]
        if values.shape[1] > 1:
            centre = (np.nanmean if has_gaps(observations) else np.mean)(values, axis=1, keepdims=True)
            blocks = [points, centre, design, np.nan_to_num(values - centre, copy=False, nan=np.inf)]
        blocks += [] if shares is None else [shares[:, None]]
        blocks += [] if observations.noise_sd is None else [observations.noise_sd[:, None] ** 2]
        rows = team.zeros((len(points), sum(block.shape[1] for block in blocks)))
        np.concatenate(blocks, axis=1, out=rows)
        team.publish(rows)
        return cls(rows, corners(points), observations.noise_sd is not None, shares is not None, design.shape[1])

    def sorted(self, team: Team, metric: np.ndarray, seed: int) -> Layout:
        tree = build_tree(team, self.rows, metric, seed, box=self.box)
        return Layout(tree, self.rows, self.has_known_noise, np.zeros(self.regressors), self.has_shares)


def own_levels(values: np.ndarray) -> np.ndarray:
    """Return each column's average, with bits that do not depend on the order of the rows."""
    return np.nanmean(np.sort(values, axis=0), axis=0)


def rough_mean(layout: Layout) -> tuple[np.ndarray, float, np.ndarray]:
    """Return coefficients by least squares on a sample, the variance that they leave, and the regressors' average."""
    for stride in dict.fromkeys((-(-len(layout.table) // _SAMPLE), 1)):
        _, data, _ = layout.take(slice(None, None, stride))
        design = data[:, 1 : 1 + len(layout.offset)]
        inverse, offset = np.linalg.pinv(np.einsum("ni,nj->ij", design, design)), np.zeros(design.shape[1])
        present = np.isfinite(residuals(data, offset))
        for _ in range(2):  # the second pass removes the rounding of the first
            offset += inverse @ np.einsum("ni,n->i", design, residuals(data, offset).mean(axis=1, where=present))
        spread = float(np.mean(residuals(data, offset) ** 2, where=present))
        if spread > 1e-28 * np.mean(data[:, 0] ** 2):
            break
    else:
        raise InputError("nothing can be estimated: the mean's regressors explain the values exactly")
    if spread < 1e-120:
        raise InputError(f"the values vary by about {spread**0.5:.0e}, below the limit of 1e-60: rescale them")
    return offset, spread, design.mean(axis=0)


def ordinary_coefficients(team: Team, layout: Layout) -> np.ndarray:
    """Return those of ordinary least squares on all values, relative to the layout's offset."""
    return solve_mean(np.sum(team.map(_products, spans(len(layout.table), 1 << 15), layout), axis=0))[0]


def _products(run: range, layout: Layout) -> np.ndarray:
    data = layout.take(slice(run.start, run.stop))[1]
    columns, deviations = np.split(data, [1 + len(layout.offset)], axis=1)
    counts = np.maximum(np.isfinite(deviations).sum(axis=1, keepdims=True), 1)
    return np.einsum("na,nb->ab", columns * counts, columns)


def station_means(
    observations: Observations, rows: np.ndarray, labels: np.ndarray, weights: np.ndarray, noise_weights: np.ndarray
) -> Observations:
    """Return a row for each station, at the site of its first. `labels` and the weights belong to the `rows`."""

    def averaged(columns: np.ndarray, weights: np.ndarray) -> np.ndarray:
        means = [np.bincount(labels, weights * column[rows]) for column in columns.T]
        return np.ascontiguousarray(np.reshape(means, (columns.shape[1], labels.max() + 1)).T)

    first, noise_sd = rows[np.unique(labels, return_index=True)[1]], observations.noise_sd
    return dataclasses.replace(
        observations,
        coords=observations.coords[first],
        values=averaged(observations.values, weights),
        covariates=averaged(observations.covariates, weights),
        noise_sd=None if noise_sd is None else np.sqrt(averaged(noise_sd[:, None] ** 2, noise_weights)[:, 0]),
        rows=row_numbers(observations)[first],
    )


def readings_of(layout: Layout, labels: np.ndarray, spread: float) -> Readings:
    _, data, known = layout.take(slice(None))
    return Readings(labels, data, known, len(layout.offset), spread)
