"""Simple kriging under the tapered covariance."""

import numpy as np

from lifmpi.estimators.krylov import kernels
from lifmpi.estimators.krylov.system import System, distribute
from lifmpi.linalg.lanes import LANES
from lifmpi.linalg.scratch import aligned
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.assignment import chunks
from lifmpi.parallel.node_memory import shared_copy
from lifmpi.parallel.remote import run_locally
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.neighbours import nearest
from lifmpi.sites.numbering import renumber
from lifmpi.sites.radius import compact_blocks, sites_within
from lifmpi.sites.sorting import build_tree
from lifmpi.sites.store import SiteStore
from lifmpi.system.errors import InputError

_VARIANCE_NEIGHBOURS = 60  # a solve with all sites for each target would cost too much
_TOLERANCE = 1e-16  # of the squared relative residual


def tapered_kriging(
    team: Team,
    covariance: Covariance,
    points: np.ndarray,
    noise: np.ndarray,
    residuals: np.ndarray,
    targets: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """On the master: predict each column of `residuals` (n, c) at `targets`, and give the field's variance there.

    `noise` is each observation's whole noise variance. The prediction uses all observations, by conjugate gradients.
    The variance uses the 60 nearest, so it is never too small.
    """
    prediction, variance = np.empty((len(targets), residuals.shape[1])), np.empty(len(targets))
    if not len(targets):
        return prediction, variance
    covariance, taper = covariance.without_nugget(), covariance.model.taper
    assert taper
    table = np.column_stack([points, residuals, noise])
    store = SiteStore(build_tree(team, table, covariance.metric(), 0), True, np.empty(0))
    parts: list = team.gather(_weights, distribute(team, store, taper), covariance)
    if parts[0] is None:
        raise InputError("the tapered covariance is singular to rounding: fit again with a small --fix nugget")
    weights = shared_copy(team, np.concatenate(parts))

    # Targets that lie together share their columns.
    order = build_tree(team, targets, covariance.metric(), 0).order
    tasks = chunks(order)
    results = team.map(_predict, [targets[rows] for rows in tasks], store, weights, covariance, taper)
    for rows, result in zip(tasks, results, strict=True):
        prediction[rows], variance[rows] = result
    return prediction, variance


def _weights(system: System, covariance: Covariance) -> np.ndarray | None:
    """Return this rank's rows of Γ⁻¹ residuals."""
    system.assemble(covariance)
    weights = np.empty_like(system.data)
    for first in range(0, weights.shape[1], LANES):
        columns = system.data[:, first : first + LANES]
        system.preconditioner.multiply(system.load(columns), system.right_side)
        solution = system.solution(_TOLERANCE)
        if not solution.solved:
            return None
        system.preconditioner.multiply_transposed(solution.panel, system.spare)
        weights[:, first : first + LANES] = system.spare[: len(columns), : columns.shape[1]]
    return weights


def _predict(
    targets: np.ndarray, store: SiteStore, weights: np.ndarray, covariance: Covariance, taper: float
) -> tuple[np.ndarray, np.ndarray]:
    places, centred = store.tree.place(targets), targets - store.tree.centre
    return _means(places, centred, store, weights, covariance, taper), _variances(places, centred, store, covariance)


def _means(
    places: np.ndarray, centred: np.ndarray, store: SiteStore, weights: np.ndarray, covariance: Covariance, taper: float
) -> np.ndarray:
    count, blocks = len(places), compact_blocks(places)
    counts, near = sites_within(store.tree, places, blocks, taper)
    columns, sites, _ = renumber(near[:, None])
    pattern, entries = (blocks, np.append(0, np.cumsum(counts)), columns.ravel()), aligned(len(near), LANES)
    kernels.fill_entries(0, count, centred, store.own(sites)[0], *pattern, entries, covariance.terms, covariance.sill)
    means, panel, product = np.empty((count, weights.shape[1])), aligned(len(sites), LANES), aligned(count, LANES)
    for first in range(0, weights.shape[1], LANES):
        width = min(LANES, weights.shape[1] - first)
        panel[:, :width] = weights[sites, first : first + width]
        kernels.multiply(0, count, *pattern, entries, np.empty(0), panel, product)
        means[:, first : first + width] = product[:, :width]
    return means


def _variances(places: np.ndarray, centred: np.ndarray, store: SiteStore, covariance: Covariance) -> np.ndarray:
    count, neighbours = len(places), min(_VARIANCE_NEIGHBOURS, store.tree.count)
    local, sites, _ = renumber(run_locally(nearest(store.tree, places, neighbours)))
    points, _, noise, _ = store.own(sites)
    index = np.column_stack([np.arange(count, dtype=np.int32), count + local])
    points, noise = np.concatenate([centred, points]), np.append(np.zeros(count), noise)
    return conditional_rows(covariance, points, noise, index)[:, 0] ** -2.0
