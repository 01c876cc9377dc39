"""Stacking several variables into one table, and refusing those that are copies of each other."""

import itertools

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.variables import Within, stacked
from lifmpi.inference import rules
from lifmpi.parallel.team import Team
from lifmpi.system.errors import InputError


def stack_variables(team: Team, observations: Observations) -> tuple[Observations, int, np.ndarray, list[Within]]:
    """Collective: return the stacked rows, the number of rows given, `SiteData.shared_sites`, and any repeats."""
    peers, (long, at_sites, within) = team.peers, stacked(observations, team.peers)
    present = ~np.isnan(at_sites.T)
    shared = peers.sum([[np.count_nonzero(one & other) for other in present] for one in present])
    everything = [tuple(range(len(present)))] if len(present) > 2 else []
    for labels in [*itertools.combinations(range(len(present)), 2), *everything]:
        values = at_sites.T[[*labels]].compress(present[[*labels]].all(axis=0), axis=1)
        _refuse_copies(team, values, [observations.variables[label] for label in labels])
    return long, peers.count(len(observations.coords)), shared, within


def _refuse_copies(team: Team, values: np.ndarray, names: list[str]) -> None:
    """`values` has a row for each variable, at the sites that have them all."""
    peers = team.peers
    if (count := peers.count(values.shape[1])) < rules.SITES_TO_COMPARE_VARIABLES + len(names):
        return
    values = values - peers.sum(values.sum(axis=1))[:, None] / count
    gram = peers.bcast(peers.sum(values @ values.T))
    if not np.diag(gram).all():
        return
    sizes, axes = np.linalg.eigh(gram / np.outer(*[np.sqrt(np.diag(gram))] * 2))
    if sizes[0] < rules.COPIED_VARIABLES:
        *first, last = (f"'{name}'" for name, weight in zip(names, axes[:, 0], strict=True) if abs(weight) > 0.02)
        cause = (
            "are copies of each other, but for their units"
            if len(first) == 1
            else "determine each other, as parts of a whole do"
        )
        raise InputError(
            f"{', '.join(first)} and {last} {cause}, at all {count:,} sites that have them: leave one out"
            + (", or merge them into one column" if len(first) == 1 else "")
        )
