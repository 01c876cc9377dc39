"""Draws of the kriging error, with its correlation between targets."""

import hashlib

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.runtime.team import Team
from lifmpi.simulation.sequential import stable_fields
from lifmpi.sites.tree import build_tree


def own_seed(fit: FittedModel, coords: np.ndarray) -> int:
    """Return a seed that differs between data sets and between sets of targets, but not with the order of rows."""
    arrays = fit.observations.coords, fit.observations.values, coords, np.array([*fit.covariance.values.values()])
    sums = [np.nan_to_num(array).view(np.uint64).sum(axis=0) for array in arrays]
    return int.from_bytes(hashlib.sha256(np.hstack(sums).tobytes()).digest()[:7])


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
    """Return (targets, replicates, samples): a field that is 0 at the observations, plus the error of the mean.

    Each target is drawn given its nearest observations and earlier targets. `variances` and `unexplained`, the u,
    are those of `kriging`.
    """
    given, (replicates, samples) = len(known.points), shape
    covariance, generator = known.covariance, np.random.default_rng([seed, 7])
    noise = np.append(known.noise, np.zeros(len(points)))
    table = team.share(np.column_stack([np.concatenate([known.points, points]), noise]))
    tree = build_tree(team, table, covariance.metric(), seed, first=given)
    places, targets = team.share(table[tree.order, :-1]), np.flatnonzero(tree.order >= given)
    local = team.share(known.local.at(places)) if known.local else None
    # Asking for every observation as a neighbour asks for exact samples, and so for the other targets too.
    count = min(len(table) - 1, max(neighbours, 300)) if neighbours >= given else neighbours
    noise, variances = noise[tree.order], variances[tree.order[targets] - given]
    fields = stable_fields(
        team, tree, places, covariance, noise, replicates * samples, count, generator, variances, local
    )
    errors = np.empty((len(points), replicates, samples))
    errors[tree.order[targets] - given] = fields[targets].reshape(errors.shape)
    variances, axes = np.linalg.eigh(coefficient_covariance)
    shifts = axes * np.sqrt(np.maximum(variances, 0)) @ generator.standard_normal((len(axes), samples))
    errors += np.einsum("mp,pk->mk", unexplained, shifts)[:, None]
    return errors
