"""Conditional simulation: sequential draws of the kriging error, correlated between targets. All is collective."""

import hashlib
import itertools
from collections.abc import Iterator

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.reductions import fingerprints
from lifmpi.parallel.routing import Route, fetch_rows, place_rows
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.simulation.sequential import stable_fields
from lifmpi.sites.draws import normal_rows
from lifmpi.sites.filters.inverse import sequential_equations, solve
from lifmpi.sites.sorting import sort_rows
from lifmpi.sites.time_neighbours import with_stretches
from lifmpi.sites.tree import Tree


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
    generator, edges = np.random.default_rng([seed, 7]), peers.edges(len(points))
    tree, count = _with_targets(team, known, points, seed), neighbours
    # Asking for every observation as a neighbour asks for exact samples, and so for the other targets too.
    if neighbours >= given:
        count = min(tree.count - 1, max(neighbours, rules.EXACT_SIMULATION_NEIGHBOURS))
    fields, _ = _stable_errors(team, known, tree, variances, replicates * samples, count, generator)
    targets = np.flatnonzero(tree.order >= given)
    errors = place_rows(peers, edges, tree.order[targets] - given, fields[targets])[0].reshape(-1, replicates, samples)
    root = _coefficient_root(known, coefficient_covariance)
    errors += np.einsum("mp,pk->mk", unexplained, root @ generator.standard_normal((len(root), samples)))[:, None]
    return errors


def batches_of_errors(
    team: Team,
    known: Conditioning,
    points: np.ndarray,
    variances: np.ndarray,
    unexplained: np.ndarray,
    coefficient_covariance: np.ndarray,
    neighbours: int,
    seed: int,
) -> Iterator[np.ndarray]:
    """Yield errors like those of `conditional_errors` without end, as (targets, `DRAWS_A_BATCH`)."""
    peers, given, width = team.peers, known.tree.count, rules.DRAWS_A_BATCH
    # A place is drawn once, however many targets lie there, such as one a year. Copies would crowd out neighbours.
    route = Route(peers, (fingerprints(points.T + 0.0) % np.uint64(peers.size)).astype(np.intp))
    points, variances = route.send(points), route.send(variances)
    _, first, of_row = np.unique(fingerprints(points.T + 0.0), return_index=True, return_inverse=True)
    largest = np.zeros(len(first))
    np.maximum.at(largest, of_row, variances)
    tree = _with_targets(team, known, points[first], seed)
    count = min(tree.count - 1, int(np.clip(neighbours, *rules.NEIGHBOURS_FOR_SUMS)))
    drawn, generator = np.flatnonzero(tree.order >= given), np.random.default_rng([seed, 7])
    (sites,) = place_rows(peers, peers.edges(len(first)), tree.order[drawn] - given, tree.own.start + drawn)
    sites = route.back(sites[of_row])

    fields, noise = _stable_errors(team, known, tree, largest, width, count, generator)
    equations = [*sequential_equations(team, tree, tree.table[:, :-1].copy(), known.covariance, noise, count)]
    root, start = _coefficient_root(known, coefficient_covariance), int(peers.edges(len(drawn))[peers.rank])
    for batch in itertools.count():
        fields[drawn] = normal_rows(range(start, start + len(drawn)), width, (seed, 8, batch))
        for band in equations:
            solve(team, tree, band, fields)
        (errors,) = fetch_rows(peers, tree.edges, sites, fields)
        errors += np.einsum("mp,pk->mk", unexplained, root @ generator.standard_normal((len(root), width)))
        yield errors


def _with_targets(team: Team, known: Conditioning, points: np.ndarray, seed: int) -> Tree:
    """Return a tree of the sites and then the targets, whose table ends in the noise."""
    peers, given, covariance = team.peers, known.tree.count, known.covariance
    (sites, _, noise), edges = known.unpacked(known.tree.table), peers.edges(len(points))
    table = np.column_stack([np.concatenate([sites, points]), np.append(noise, np.zeros(len(points)))])
    own_targets = given + np.arange(edges[peers.rank], edges[peers.rank + 1])
    numbers = np.append(np.arange(known.tree.own.start, known.tree.own.stop), own_targets)
    metric = covariance.metric(sites[:, : len(known.tree.metric)], peers)
    tree = sort_rows(team, table, metric, seed, numbers, given, model=covariance.model)
    return with_stretches(team, tree, known.tree.stretches)


def _stable_errors(
    team: Team,
    known: Conditioning,
    tree: Tree,
    variances: np.ndarray,
    count: int,
    neighbours: int,
    generator: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    given, places, noise = known.tree.count, tree.table[:, :-1].copy(), tree.table[:, -1].copy()
    targets = tree.order[tree.order >= given] - given
    (variances,) = fetch_rows(team.peers, team.peers.edges(len(variances)), targets, variances)
    return stable_fields(team, tree, places, known.covariance, noise, count, neighbours, generator, variances)


def _coefficient_root(known: Conditioning, covariance: np.ndarray) -> np.ndarray:
    """The error of the trend is uᵀ(β̂ - β). Several variables are scaled first, since their units may differ widely."""
    units = np.sqrt(np.diag(covariance)) if known.tree.by_variable else np.ones(len(covariance))
    variances, axes = np.linalg.eigh(covariance / np.maximum(np.outer(units, units), 1e-300))
    root = axes * np.sqrt(np.maximum(variances, 0))
    if known.tree.by_variable:  # then rounding decides the eigenvectors' signs, which the symmetric root does not show
        root = root @ axes.T
    return units[:, None] * root
