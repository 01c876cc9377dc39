"""The excerpt of the data on which models are chosen and validated, for targets `like` the user's."""

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.samples import Sample
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team
from lifmpi.prediction.targets.checks import TargetMetadata, check_places, sampled
from lifmpi.system import progress
from lifmpi.validation.excerpt import Excerpt, take_excerpt
from lifmpi.workflows.requests import GivenTargets, TargetFile
from lifmpi.workflows.targets.rows import TargetRows


def excerpt_for(team: Team, observations: Observations, like: GivenTargets | Sample | None, seed: int) -> Excerpt:
    """On the master. Without `like`, the targets are the data's empty cells or else the sampled area."""
    if isinstance(like, TargetFile):
        like = team.run(_sample_of_file, like.path, observations, team.peers)
    elif like is not None and not isinstance(like, Sample):
        like = like.sample(team, observations)
    return team.run(take_excerpt, team, observations, like, seed)


def sample_of_locations(observations: Observations, coords: np.ndarray, source: TargetMetadata) -> Sample:
    """Collective: return some of the targets, in the fit's system."""
    peers, targets = source.rows.peers, check_places(observations, coords, source)
    if peers.is_master:
        for warning in targets.warnings:
            progress.warn(f"--like: {warning}")
    return sampled(targets, peers)


def _sample_of_file(path: str, observations: Observations, peers: Peers) -> Sample:
    from lifmpi.io.sites import read_sites

    sites = read_sites(path, like=observations, note=progress.note, peers=peers)
    rows = TargetRows.of(sites, peers)
    return sample_of_locations(observations, rows.coords, rows.source)
