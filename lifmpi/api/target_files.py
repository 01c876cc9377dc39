"""Targets that come from a file. All of this is collective."""

from dataclasses import replace

import numpy as np

from lifmpi.api.output import Places, places_as_given
from lifmpi.api.targeting import Surroundings, completed
from lifmpi.data.observations import Observations
from lifmpi.data.samples import Sample
from lifmpi.io.sites import Sites, read_sites
from lifmpi.io.sources import Paths
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team
from lifmpi.prediction.targets.checks import Source, Targets, check_places, sampled, unused_variables
from lifmpi.prediction.targets.rows import Rows
from lifmpi.system import progress
from lifmpi.system.errors import InputError


def at_sites(
    team: Team,
    observations: Observations,
    sites: Sites,
    is_skipped: np.ndarray,
    around: Surroundings,
    sides: np.ndarray | None = None,
) -> tuple[Targets, Places, int]:
    """Return also how many of all ranks' sites are skipped or masked."""
    coords = np.where(is_skipped[:, None], np.nan, sites.coords) if is_skipped.any() else sites.coords
    source = Source(sites.coord_names, sites.reference, rows_of(sites, team.peers), sites.words)
    targets, left_out = completed(team, observations, coords, sites.covariates, source, around, sides)
    targets = replace(targets, warnings=(*targets.warnings, *unused_variables(observations, sites.unread)))
    places = places_as_given(observations, targets, sites.coords, source)
    return targets, places, team.peers.count(is_skipped.sum()) + left_out


def masked_cells(sites: Sites, path: str, peers: Peers) -> np.ndarray:
    """Mark the cells of a raster that have no data, and say how many there are."""
    masked = np.zeros(len(sites.coords), dtype=bool) if sites.masked is None else sites.masked
    if skipped := peers.count(masked.sum()):
        if skipped == (count := peers.count(len(masked))):
            raise InputError(f"{path} has no data in any cell, so its mask leaves nothing to map")
        progress.note(f"{skipped:,} of {count:,} cells have no data in {path}, and stay empty")
    return masked


def about_lacking(lacking: int, count: int) -> list[str]:
    return [f"{lacking:,} of {count:,} targets lack a coordinate or covariate: their results are empty"] * bool(lacking)


def sample_of_file(path: Paths, observations: Observations, peers: Peers) -> Sample:
    """Return some of the targets of `--like`, of which only the places count."""
    sites = read_sites(path, like=observations, note=progress.note, peers=peers)
    source = Source(sites.coord_names, sites.reference, rows_of(sites, peers))
    targets = check_places(observations, sites.coords, source)
    for warning in targets.warnings * peers.is_master:
        progress.warn(f"--like: {warning}")
    return sampled(targets, peers)


def rows_of(sites: Sites, peers: Peers) -> Rows:
    return Rows(sites.rows, sites.row_word, sites.files, peers)
