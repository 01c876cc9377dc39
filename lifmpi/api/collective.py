"""What every rank does in the methods of a `Fit`. `team.own` holds the arguments of its own caller."""

import os
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lifmpi.api.frames import as_targets, is_frame
from lifmpi.api.keywords import is_path
from lifmpi.data.observations import Observations
from lifmpi.data.rows import row_numbers, scatter_observations
from lifmpi.data.samples import Sample
from lifmpi.io.arrays.xarray_objects import is_xarray
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.routing import gather_rows
from lifmpi.parallel.team import Result, Team, master_only, run_on
from lifmpi.system import progress
from lifmpi.system.errors import InputError

if TYPE_CHECKING:
    from lifmpi.validation.excerpt import Excerpt


def run_call(comm: Any, threads: int | None, job: Callable[[Team], Result], own: Any = None) -> Result:
    """Do as `run_on` for a call from Python, whose master shows its progress."""

    def watched(team: Team) -> Result:
        with progress.shown_to_a_caller():
            return job(team)

    return run_on(comm, threads, watched, own=own)


def fit_and_rows(team: Team, with_rows: bool) -> tuple[FittedModel, np.ndarray]:
    """Return the fit with its data registered and, if asked, the numbers of all its rows."""
    fitted = own_part(team.peers, team.own)
    fitted = replace(fitted, observations=team.register(replace(fitted.observations)))
    numbers = row_numbers(fitted.observations, team.peers)
    return fitted, gather_rows(team.peers, numbers if with_rows else numbers[:0])


def excerpt_like(team: Team, observations: Observations, like: Any, seed: int) -> "Excerpt":
    """On the master: return the data to validate on, for its caller's targets if there are any."""
    from lifmpi.validation.excerpt import take_excerpt

    if is_path(like):
        from lifmpi.api.target_files import sample_of_file

        return team.run(
            take_excerpt, team, observations, team.run(sample_of_file, like, observations, team.peers), seed
        )
    crs = None
    if is_frame(like) or is_xarray(like):
        like, _, crs, _ = as_targets(like, observations, True, ())
    sample = None if like is None else team.run(_sample_like, team, observations, master_only(like), crs or None)
    return team.run(take_excerpt, team, observations, sample, seed)


def _sample_like(team: Team, observations: Observations, like: Any, crs: str | None) -> Sample:
    """Return some of the master's targets, of which only the places count."""
    from lifmpi.prediction.targets.arguments import given_targets
    from lifmpi.prediction.targets.checks import check_places, sampled

    peers = team.peers
    given = given_targets(observations, like, None, peers, peers.is_master)
    targets = check_places(
        observations, given.coords, replace(given.source, reference=given.source.reference.declared(crs))
    )
    for warning in targets.warnings * peers.is_master:
        progress.warn(f"like: {warning}")
    return sampled(targets, peers)


def save_own(team: Team, path: str | os.PathLike[str]) -> None:
    from lifmpi.io.storage.fit_file import save_fit
    from lifmpi.io.writers.guard import guard_outputs

    fitted = own_part(team.peers, team.own)
    data = tuple(one for one in fitted.inputs if one.path != fitted.path)  # it may replace the file that it came from
    team.peers.on_master(lambda: guard_outputs({"path": (path, ("",))}, (), replace(fitted, inputs=data)))
    save_fit(replace(fitted, inputs=data), path, team.peers)


def load_own(team: Team, path: str | os.PathLike[str]) -> FittedModel:
    from lifmpi.io.storage.fit_file import load_fit

    fitted = load_fit(path, team.peers)
    team.register(fitted.observations)
    return fitted


def own_part(peers: Peers, fit: Any) -> FittedModel:
    """Return the master's fit with this rank's run of its data, which is dealt out unless the ranks have parts."""
    fitted = fit._fitted
    is_part, labels = peers.bcast((fit._is_part, replace(fitted, observations=None)))
    if not is_part:
        return replace(
            labels, observations=scatter_observations(fitted.observations if peers.is_master else None, peers)
        )
    if peers.any(not fit._is_part) or peers.count(len(fitted.observations.values)) != labels.n:
        raise InputError("this fit's data are spread over ranks: call it on all of them, with the `comm` that made it")
    return replace(labels, observations=fitted.observations)
