"""The sums over a patch of sites from which the Vecchia likelihood follows at any coefficients of the mean."""

from typing import NamedTuple

import numpy as np

from lifmpi.data.rows import gap_patterns
from lifmpi.inference.repeats.readings import Contrasts
from lifmpi.model.covariance import Covariance
from lifmpi.sites.filters.conditional import rows_and_derivatives
from lifmpi.sites.site_blocks import shared_neighbours
from lifmpi.sites.store import PackedPatch, Patch


class Moments(NamedTuple):
    """Averages over the replicates. With a the conditional rows, the filtered columns are a applied to [y X]."""

    # (1 + slopes, means, columns, columns): the filtered columns times themselves, and times their derivatives.
    # There is one mean, or one for each replicate.
    products: np.ndarray
    logs: np.ndarray  # the count, Σ log a₀, and its derivatives
    fisher: np.ndarray


def patch_moments(patch: Patch | PackedPatch, covariance: Covariance, neighbours: int, own_means: bool) -> Moments:
    patch = patch.opened()
    first, data = 1 + patch.regressors, patch.data
    replicates = data.shape[1] - first
    if not replicates or not (own_means or np.isinf(data).any()):
        filtered, logs, fisher = _filtered(patch, covariance, patch.index, patch.weights, data, neighbours)
        weighted = filtered[0] * patch.weights
        products = weighted[:first] @ filtered[:, :first].transpose(0, 2, 1)
        if replicates:
            products[:, 0, 0] += np.einsum("an,jan->j", weighted[first:], filtered[:, first:]) / replicates
        return Moments(products[:, None], logs, fisher)

    # Replicates with the same gaps share their rows.
    slopes, values = len(covariance.by), data[:, :1] + data[:, first:]
    products, logs, fisher = (
        np.zeros((1 + slopes, replicates, first, first)),
        np.zeros(2 + slopes),
        np.zeros((slopes,) * 2),
    )
    for present, columns in gap_patterns(np.isfinite(values)):
        rows = present[patch.index[:, 0]]
        if not rows.any():
            continue
        index, weights = _among(present, patch.index[rows], neighbours), patch.weights[rows] / replicates
        table = np.column_stack([data[:, 1:first], np.where(present[:, None], values[:, columns], 0.0)])
        table = np.ascontiguousarray(table)
        filtered, own_logs, own_fisher = _filtered(patch, covariance, index, weights, table, neighbours)
        logs, fisher = logs + len(columns) * own_logs, fisher + len(columns) * own_fisher
        design, own = filtered[:, : first - 1], filtered[:, first - 1 :]
        products[:, columns, 0, 0] = np.einsum("rn,jrn->jr", own[0] * weights, own)
        products[:, columns, :1, 1:] = np.einsum("rn,jbn->jrb", own[0] * weights, design)[:, :, None]
        products[:, columns, 1:, :1] = np.einsum("an,jrn->jra", design[0] * weights, own)[..., None]
        products[:, columns, 1:, 1:] = np.einsum("an,jbn->jab", design[0] * weights, design)[:, None]
    return Moments(products if own_means else products.sum(axis=1, keepdims=True), logs, fisher)


def contrast_moments(contrasts: Contrasts, covariance: Covariance, means: int) -> Moments:
    """Return the moments of the readings within stations."""
    slopes = len(covariance.by)
    products, logs = np.zeros((1 + slopes, means, *contrasts.gram.shape)), np.zeros(2 + slopes)
    products[0], logs[:2], fisher = (
        contrasts.gram / means,
        (contrasts.count, contrasts.log_precision),
        np.zeros((slopes,) * 2),
    )
    if covariance.model.nugget in covariance.by:  # it comes last
        products[-1], logs[-1] = contrasts.gram_slope / (2 * means), contrasts.log_precision_slope
        fisher[-1, -1] = contrasts.information
    return Moments(products, logs, fisher)


def _filtered(
    patch: Patch, covariance: Covariance, index: np.ndarray, weights: np.ndarray, table: np.ndarray, neighbours: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the filtered columns of `table` with their derivatives, (1 + slopes, columns, rows); logs; and fisher."""
    noise, block = patch.noise(covariance), patch.block
    if block > 1 and neighbours:
        neighbours = shared_neighbours(neighbours, bool(covariance.model.variables))
    elif block > 1:  # with no neighbours, sites do not see the rest of their block either
        index, block = index[:, :block][index[:, :block] >= 0][:, None], 1
    found, fisher = rows_and_derivatives(
        covariance, patch.points, noise, index, neighbours, weights[: len(index)], patch.shares, table, block
    )
    own = found[:, 0] / found[0, 0]
    own[0] = np.log(found[0, 0])
    return found[:, 1:], np.append(weights.sum(), (own * weights).sum(axis=1)), fisher


def _among(present: np.ndarray, index: np.ndarray, neighbours: int) -> np.ndarray:
    """Return the rows' nearest neighbours that are present."""
    usable = (index >= 0) & present[index]
    nearest = np.argsort(~usable, axis=1, kind="stable")[:, : neighbours + 1]
    return np.take_along_axis(np.where(usable, index, np.int32(-1)), nearest, axis=1)
