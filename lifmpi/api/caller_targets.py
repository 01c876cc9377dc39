"""The targets that a caller gives: arrays, labelled data, or the path of a file."""

import os
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lifmpi.api.frames import TargetColumns, is_labelled, target_columns
from lifmpi.data.columns.arrays import as_floats
from lifmpi.data.columns.classes import LabelsByCode, encode_labels
from lifmpi.data.columns.names import matches
from lifmpi.data.observations import Observations
from lifmpi.data.samples import Sample
from lifmpi.io.arrays.xarray_objects import is_xarray
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team, master_only
from lifmpi.prediction.targets.arguments import given_in_time, given_targets
from lifmpi.system.errors import InputError
from lifmpi.workflows.paths import is_path
from lifmpi.workflows.requests import GivenTargets, TargetFile, TargetRequest
from lifmpi.workflows.targets.building import covariates_to_read
from lifmpi.workflows.targets.rows import Layout, TargetRows
from lifmpi.workflows.targets.terms import columns_for_totals


class TargetArguments(NamedTuple):
    """The arguments that stay on the rank that gives them."""

    coords: Any
    covariates: Any = None
    time: Any = None


def given_at(arguments: PerRank[TargetArguments], distributed: bool = False) -> GivenTargets:
    """On the master: return the `at` of a request."""
    coords, covariates, time = arguments.local
    if not is_path(coords):
        return CallerTargets(arguments, distributed)
    if covariates is not None or time is not None:
        raise InputError("a file of targets brings its own covariates and time: give only rasters or times beside it")
    return TargetFile(os.fspath(coords))


def given_like(like: Any) -> GivenTargets | None:
    """On the master: return the `like` of a request. The other ranks never need theirs."""
    return None if like is None else given_at(PerRank(TargetArguments(like)))


@dataclass(frozen=True)
class CallerTargets:
    """The `TargetsInMemory` of a request."""

    arguments: PerRank[TargetArguments]
    distributed: bool  # whether every rank's count, or only the master's

    @property
    def inputs(self) -> tuple[Any, ...]:
        return (self.arguments.local.coords,)

    def read(
        self, observations: Observations, request: TargetRequest, times: np.ndarray | None, peers: Peers
    ) -> TargetRows:
        coords, covariates, time = self.arguments.local
        wanted, has_rows = covariates_to_read(observations, request.rasters), peers.is_master
        if self.distributed and peers.size > 1:
            has_rows = coords is not None and not _is_empty(coords)
        columns, words = TargetColumns(coords, covariates, ""), LabelsByCode()
        for_totals = {name: np.empty(0) for names in columns_for_totals(observations, request) for name in names}
        with peers.failing_together():
            if has_rows and is_labelled(coords):
                names = wanted[0] if covariates is None else []
                columns = target_columns(coords, observations, time is None and times is None, names)
                covariates = columns.covariates if covariates is None else covariates
            if has_rows:
                for_totals = columns_of_totals(coords, observations, request, time is None and times is None, words)

        time, sizes = time if has_rows else None, columns.sizes or {}
        is_time_apart = peers.any(time is not None) or times is not None
        like = observations.without_time() if is_time_apart else observations
        given = given_targets(like, columns.coords, covariates, peers, has_rows, wanted)
        given = given._replace(shape=tuple(sizes.values()) or given.shape)
        if is_time_apart:
            given = given_in_time(observations, given, time, times, peers)
        crs = peers.first(columns.crs or None) if request.at_crs is None else None
        source = replace(given.source, reference=given.source.reference.declared(crs, "--at-crs"))
        source = replace(source, words=source.words | words)
        for_totals = {name: one.repeat(1 if times is None else len(times)) for name, one in for_totals.items()}
        # The copy keeps the result safe from later changes to the caller's array.
        layout = Layout(given.shape, (*sizes,), times is not None)
        return TargetRows(given.coords.copy(), given.covariates, source, layout, for_totals=for_totals)

    def sample(self, team: Team, observations: Observations) -> Sample:
        coords, crs = self.arguments.local.coords, ""
        if is_labelled(coords):
            coords, _, crs, _ = target_columns(coords, observations, True, ())
        return team.run(_sample, observations, master_only(coords), crs or None, team.peers)


def columns_of_totals(
    targets: Any, observations: Observations, request: TargetRequest, has_own_time: bool, words: LabelsByCode
) -> dict[str, np.ndarray]:
    """Return those of the columns of weights and labels that the targets have. The labels are added to `words`."""
    weights, labels = columns_for_totals(observations, request)
    if not ((weights or labels) and is_labelled(targets)):
        return {}
    frame = target_columns(targets, observations, has_own_time, [*weights, *labels]).covariates
    names = [] if frame is None else [*frame.columns]
    found = {name: frame.iloc[:, at] for name in (*weights, *labels) for at in matches(name, names)[:1]}
    codes = encode_labels({name: found[name] for name in labels if name in found}, words, [0])[0]
    return codes | {name: as_floats(found[name], "weights") for name in weights if name in found}


def _sample(observations: Observations, coords: Any, crs: str | None, peers: Peers) -> Sample:
    from lifmpi.workflows.excerpts import sample_of_locations

    given = given_targets(observations, coords, None, peers, peers.is_master)
    source = replace(given.source, reference=given.source.reference.declared(crs))
    return sample_of_locations(observations, given.coords, source)


def _is_empty(coords: Any) -> bool:
    if is_xarray(coords):  # the length of a Dataset is its number of variables
        return 0 in coords.sizes.values()
    return hasattr(coords, "__len__") and len(coords) == 0
