"""How a call from Python runs on the ranks of `comm`.

All ranks make the call, but only the master's keywords count, so only it builds the request. Arrays and fits are too
large to broadcast, and may differ between ranks. Each caller wraps its own in a `PerRank`, and a request that holds the
master's wrapper shows every rank its own.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from lifmpi.data.rows import scatter_observations
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.registry import Distributed
from lifmpi.parallel.team import Result, Team, run_on
from lifmpi.system import progress
from lifmpi.system.errors import InputError


@dataclass(frozen=True, eq=False)
class LocalFit(Distributed):
    """The fit of this rank's caller."""

    fitted: FittedModel
    is_part: bool  # whether other ranks have the rest of its data


def run_call(comm: Any, threads: int | None, job: Callable[[Team], Result], *local: Distributed) -> Result:
    """Run `job` on the master, with its progress shown. Every rank gives its `local` values, in the same order."""

    def lead(team: Team) -> Result:
        team.run(_local_values, team)  # which registers them
        with progress.shown_to_a_caller():
            return job(team)

    return run_on(comm, threads, lead, local=local)


def run_with_fit(
    comm: Any, threads: int | None, fit: LocalFit, job: Callable[[Team, FittedModel], Result], *local: Distributed
) -> Result:
    """Do as `run_call` for a method of a fit. The job gets the master's fit, with its data distributed."""
    return run_call(comm, threads, lambda team: job(team, team.run(_distributed, team, fit)), fit, *local)


def _local_values(team: Team) -> tuple[Distributed, ...]:
    return team.local


def _distributed(team: Team, fit: LocalFit) -> FittedModel:
    """Collective: scatter the master's data, unless the ranks already have their parts."""
    peers, observations = team.peers, fit.fitted.observations
    is_part, fitted = peers.bcast((fit.is_part, replace(fit.fitted, observations=None)))  # type: ignore[arg-type]
    if not is_part:
        observations = scatter_observations(observations if peers.is_master else None, peers)
    elif peers.any(not fit.is_part) or peers.count(len(observations.values)) != fitted.n:
        raise InputError("this fit's data are spread over ranks: call it on all of them, with the `comm` that made it")
    return replace(fitted, observations=team.register(replace(observations)))
