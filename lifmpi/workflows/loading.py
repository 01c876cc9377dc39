"""Reading measurements and saved fits, so that each rank holds a block of the rows."""

from dataclasses import replace

from lifmpi.data.observations import Observations
from lifmpi.data.reference import Reference
from lifmpi.io.table import PathLike
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.team import Team
from lifmpi.system import progress
from lifmpi.workflows.requests import DataFiles, DataInMemory


def read_data(data: DataFiles | DataInMemory, finds_time: bool, peers: Peers) -> Observations:
    """Collective. With `finds_time`, a coordinate of dates is modelled as the time even if it is not named as such."""
    return read_files(data, peers, finds_time) if isinstance(data, DataFiles) else data.read(finds_time, peers)


def read_files(data: DataFiles, peers: Peers, finds_time: bool = False, dim: int | None = None) -> Observations:
    from lifmpi.io.reading import read_observations

    return read_observations(
        data.paths,
        coords=data.coords,
        value=data.value,
        variables=data.variables,
        time=data.time,
        finds_time=finds_time,
        covariates=data.covariates,
        grids=data.rasters,
        classes=data.classes,
        noise_sd=data.noise_sd,
        trials=data.trials,
        exposure=data.exposure,
        censored=data.censored,
        missing=data.missing,
        select=data.select,
        lonlat=data.lonlat,
        crs=data.crs,
        dim=dim,
        note=progress.note,
        peers=peers,
    )


def load_distributed(team: Team, path: PathLike, crs: str | None = None) -> FittedModel:
    """Collective: return a saved fit with its data registered. `crs` is the system of data that declare none."""
    from lifmpi.io.storage.fit_file import load_fit

    fit = load_fit(path, team.peers)
    if crs:
        declared = Reference.of(fit.observations).declared(crs, lonlat=fit.lonlat)
        fit = replace(fit, observations=replace(fit.observations, crs=declared.crs))
    team.register(fit.observations)
    return fit
