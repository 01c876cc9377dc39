"""Conditional simulation: sequential draws of the kriging error, correlated between targets. All is collective."""

import hashlib

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import fetch_rows, place_rows
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.simulation.sequential import stable_fields
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.time_neighbours import with_stretches


def default_seed(fit: FittedModel, coords: np.ndarray, peers: Peers) -> int:
    """Return a seed that differs between data sets and between sets of targets, but not with the order of rows."""
    arrays = fit.observations.coords, fit.observations.values, coords
    sums = peers.sum(np.hstack([np.nan_to_num(array).view(np.uint64).sum(axis=0) for array in arrays]))
    model = np.array([*fit.covariance.values.values()]).view(np.uint64).sum()
    return int.from_bytes(hashlib.sha256(np.append(sums, model).tobytes()).digest()[:7])


def conditional_errors(
    team: Team,
    known: Conditioning,
    points: np.ndarray,
    variances: np.ndarray,
    unexplained: np.ndarray,
    coefficient_covariance: np.ndarray,
    shape: tuple[int, int],
    neighbours: int,
    seed: int,
) -> np.ndarray:
    """Return (targets, replicates, samples): a field conditioned on 0 at the sites, plus the error of the trend.

    Each target is drawn given its nearest sites and earlier targets. `variances` are the kriging variances, and
    `unexplained` is the u of `kriging.py`.
    """
    peers, given, (replicates, samples) = team.peers, known.tree.count, shape
    covariance, generator, edges = known.covariance, np.random.default_rng([seed, 7]), peers.edges(len(points))
    sites, _, noise = known.unpacked(known.tree.table)
    table = np.column_stack([np.concatenate([sites, points]), np.append(noise, np.zeros(len(points)))])
    own_targets = given + np.arange(edges[peers.rank], edges[peers.rank + 1])
    numbers = np.append(np.arange(known.tree.own.start, known.tree.own.stop), own_targets)
    metric = covariance.metric(sites[:, : len(known.tree.metric)], peers)
    tree = sort_rows(team, table, metric, seed, numbers, given, model=covariance.model)
    tree = with_stretches(team, tree, known.tree.stretches)
    places, noise, targets = tree.table[:, :-1].copy(), tree.table[:, -1].copy(), np.flatnonzero(tree.order >= given)
    # Asking for every observation as a neighbour asks for exact samples, and so for the other targets too.
    count = (
        min(tree.count - 1, max(neighbours, rules.EXACT_SIMULATION_NEIGHBOURS)) if neighbours >= given else neighbours
    )
    (variances,) = fetch_rows(peers, edges, tree.order[targets] - given, variances)
    fields = stable_fields(team, tree, places, covariance, noise, replicates * samples, count, generator, variances)
    errors = place_rows(peers, edges, tree.order[targets] - given, fields[targets])[0].reshape(-1, replicates, samples)
    # The error of the trend is uᵀ(β̂ - β). Several variables are scaled first, since their units may differ widely.
    units = np.sqrt(np.diag(coefficient_covariance)) if tree.by_variable else np.ones(len(coefficient_covariance))
    variances, axes = np.linalg.eigh(coefficient_covariance / np.maximum(np.outer(units, units), 1e-300))
    root = axes * np.sqrt(np.maximum(variances, 0))
    if tree.by_variable:  # then rounding decides the eigenvectors' signs, which the symmetric root does not show
        root = root @ axes.T
    shifts = units[:, None] * root @ generator.standard_normal((len(axes), samples))
    errors += np.einsum("mp,pk->mk", unexplained, shifts)[:, None]
    return errors
