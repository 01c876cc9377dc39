"""From the keywords of `estimate`, which `map` takes too, to a request, and from its result to a `Fit`."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.api.caller_data import DataArguments, DataOptions, data_request
from lifmpi.api.fit_result import Fit, fit_from
from lifmpi.api.frames import Columns, index_of
from lifmpi.api.keywords import split_covariates
from lifmpi.data.checks.values import precision_column
from lifmpi.data.observations import EXPOSURE, NOISE_SD, TRIALS, Observations
from lifmpi.data.rows import all_rows
from lifmpi.estimators.request import FitRequest
from lifmpi.estimators.settings import Settings
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.distributed import PerRank
from lifmpi.parallel.team import Team
from lifmpi.workflows.requests import EstimateRequest


@dataclass(frozen=True)
class EstimateKeywords:
    """One caller's arguments, as `estimate` describes them."""

    data: Any
    values: Any
    coords: Any
    value: str | Sequence[str] | None
    family: str
    method: str | Settings
    covariates: Any
    mean: str | None
    noise_sd: Any
    response: str
    trials: Any
    exposure: Any
    anisotropy: str | None
    like: Any
    calibrate: bool
    lonlat: bool
    crs: Any
    transform: str | Sequence[str] | None
    shift: float | Sequence[float] | None
    limits: tuple[float, float] | None
    censored: str | None
    classes: Sequence[str]
    variables: bool | Sequence[str]
    cross: str | None
    time: Any
    space_time: str | None
    fix: Mapping[str, float] | None
    start: Mapping[str, float] | None
    bounds: Mapping[str, tuple[float, float]] | None
    missing: Sequence[float]
    select: Mapping[str, Any] | None
    checkpoint: str | os.PathLike[str] | None
    seed: int
    threads: int | None
    comm: Any
    distributed: bool
    options: dict[str, Any]

    def local_data(self) -> PerRank[DataArguments]:
        """On every rank. This refuses nothing, since the other ranks would not hear of it."""
        value, values = self.value, self.values
        if isinstance(values, str) and value is None:
            value, values = values, None
        given = {NOISE_SD: self.noise_sd, TRIALS: self.trials, EXPOSURE: self.exposure}
        role = next((role for role, column in given.items() if column is not None), None)
        columns = Columns(self.coords, values, split_covariates(self.covariates)[0], given[role or NOISE_SD], self.time)
        return PerRank(DataArguments(self.data, value, columns, role))

    def request(self, local: PerRank[DataArguments]) -> EstimateRequest:
        """On the master."""
        precision_column(self.noise_sd, self.trials, self.exposure)
        model = FitRequest.given(self, self.options, self.fix, self.start, self.bounds)
        options = DataOptions(
            variables=bool(self.variables) if isinstance(self.variables, np.bool_) else self.variables,
            classes=self.classes,
            rasters=split_covariates(self.covariates)[1],
            censored=self.censored,
            missing=self.missing,
            select=self.select,
            lonlat=bool(self.lonlat),
            crs=self.crs,
            distributed=bool(self.distributed),
        )
        like = None
        if self.like is not None:
            from lifmpi.api.caller_targets import given_like

            like = given_like(self.like)
        data = data_request(local, options)
        return EstimateRequest(data, model, like, self.checkpoint, resume=True, calibrate=bool(self.calibrate))

    def result(self, team: Team, fitted: FittedModel) -> Fit:
        """On the master: return a fit with its own copy of the data. Each rank keeps its part if it gave one."""
        if self.distributed and team.size > 1:
            part = team.run(Observations.detached, fitted.observations)
            return fit_from(replace(fitted, observations=part), is_part=True)
        whole = team.run(all_rows, fitted.observations, team.peers).detached()
        return fit_from(replace(fitted, observations=whole), index=index_of(self.data, self.values, self.coords))
