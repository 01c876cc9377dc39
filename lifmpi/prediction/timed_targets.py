"""Targets whose times a caller has given apart from their places."""

from dataclasses import replace
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.time_column import time_column
from lifmpi.data.times import at_each_time
from lifmpi.parallel.peers import Peers
from lifmpi.prediction.targets import Given
from lifmpi.system.errors import InputError


def given_in_time(observations: Observations, given: Given, time: Any, times: np.ndarray | None, peers: Peers) -> Given:
    """Collective: add each target's own `time`, or else take each at all the `times`, which are in the fit's unit."""
    count, shape, covariates, unit, zone = len(given.coords), given.shape, given.covariates, "", ""
    with peers.failing_together():
        if not observations.has_time or (time is not None and times is not None):
            raise InputError("give time or times, not both, and only for a fit that was made with a time")
        if times is None:
            own, unit, zone = time_column(
                np.empty(0) if time is None else np.ravel(time) if np.ndim(time) > 1 else time
            )
            if own.size not in (1, count):
                raise InputError(f"time needs one entry, or one for each of the {count:,} targets, not {own.size:,}")
            coords = np.column_stack([given.coords, np.broadcast_to(own, count)])
        else:
            coords, shape = at_each_time(given.coords, times), (*(shape or [count]), len(times))
            covariates = {name: column.repeat(len(times)) for name, column in covariates.items()}
    source, units = given.source, (*[""] * given.coords.shape[1], peers.first(unit or None) or "")
    names = source.names and (*source.names, observations.coord_names[-1])
    reference = replace(source.reference, time_units=units, zone=peers.first(zone or None) or "")
    return Given(coords, covariates, replace(source, names=names, reference=reference), shape)
