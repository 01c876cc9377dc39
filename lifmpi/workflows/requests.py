"""What each job takes. Fields are named after the flags and keywords that fill them.

A request's `inputs` are all that it reads, so that no output may replace one of them. This module loads none of the
library, so that a command can refuse bad usage at once.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

from lifmpi.system.errors import InputError, check_count

if TYPE_CHECKING:
    import numpy as np
    from numpy.typing import ArrayLike

    from lifmpi.changepoints.detection import DetectionTest
    from lifmpi.data.observations import Observations
    from lifmpi.data.samples import Sample
    from lifmpi.estimators.request import FitRequest
    from lifmpi.io.table import PathLike
    from lifmpi.parallel.peers import Peers
    from lifmpi.parallel.team import Team
    from lifmpi.system.launching import Layout
    from lifmpi.workflows.targets.rows import TargetRows


@dataclass(frozen=True)
class DataFiles:
    """Measurements in files. Columns that are not named are chosen by `read_observations`."""

    paths: Sequence[str]
    coords: Sequence[str] | None = None
    value: Sequence[str] | None = None
    variables: Sequence[str] = ()
    time: str | None = None
    covariates: Sequence[str] = ()  # columns, or NAME=FILE for a raster
    rasters: Mapping[str, Any] = field(default_factory=dict)  # further covariates: paths, or xarray objects
    classes: Sequence[str] = ()
    noise_sd: str | None = None
    trials: str | None = None
    exposure: str | None = None
    censored: str | None = None
    missing: Sequence[float] = ()
    select: Mapping[str, str] = field(default_factory=dict)
    lonlat: bool = False
    crs: Any = None

    @property
    def inputs(self) -> tuple[Any, ...]:
        from lifmpi.io.gis.raster_values import split_rasters

        return *self.paths, *split_rasters(self.covariates)[1].values(), *self.rasters.values()


class DataInMemory(Protocol):
    """Measurements that a Python caller holds. `api/` implements this."""

    @property
    def inputs(self) -> tuple[Any, ...]: ...

    def read(self, finds_time: bool, peers: Peers) -> Observations:
        """Collective: return this rank's rows."""

    def as_targets(self, observations: Observations, request: TargetRequest, peers: Peers) -> TargetRows:
        """Collective: return every row with its `measured` values, those that lack a value included."""


@dataclass(frozen=True)
class TargetFile:
    path: str
    coords: Sequence[str] | None = None  # if they are not named as in the fit
    censored: str | None = None
    missing: Sequence[float] = ()
    select: Mapping[str, str] = field(default_factory=dict)
    shares_data_options: bool = False  # whether the last three are the data's, and so need not apply to this file

    @property
    def inputs(self) -> tuple[Any, ...]:
        return (self.path,)


class TargetsInMemory(Protocol):
    """Targets that a Python caller holds. `api/` implements this."""

    @property
    def inputs(self) -> tuple[Any, ...]: ...

    def read(
        self, observations: Observations, request: TargetRequest, times: np.ndarray | None, peers: Peers
    ) -> TargetRows:
        """Collective: return this rank's targets, each at all of any `times`."""

    def sample(self, team: Team, observations: Observations) -> Sample:
        """On the master: return some of their locations, for validation to imitate."""


GivenTargets = TargetFile | TargetsInMemory


@dataclass(frozen=True)
class TargetRequest:
    """Where to predict: `at` given targets, in the gaps of the data, over polygons, or else on a grid."""

    at: GivenTargets | None = None
    fill: DataFiles | DataInMemory | None = None  # the data whose empty cells are the targets
    grid: str | None = None  # the numbers of cells, such as "200x100"
    cell_size: ArrayLike | None = None
    extent: ArrayLike | None = None
    times: ArrayLike | None = None
    over: Any = None  # for block kriging: "cells", or polygons
    at_crs: Any = None
    rasters: Mapping[str, Any] = field(default_factory=dict)  # by the covariate that each supplies
    mask: Any = None
    max_distance: float | None = None
    unseen: str = "refuse"
    score: Sequence[str] = ()  # columns of the targets' file to compare with
    total: bool = False
    weights: Any = None  # of a total: a number, the name of a column, or one for each target
    by: Any = None  # the name of a column, or a label for each target

    def __post_init__(self) -> None:
        if not self.total and (self.weights is not None or self.by is not None):
            raise InputError(f"--{'by' if self.weights is None else 'weights'} needs --total")
        if len(flags := self._flags()) > 1:
            raise InputError(f"give the targets in one way, not as {' and '.join(flags)}")
        if self.at_crs is not None and not (self.at or self.is_over_polygons):
            raise InputError("--at-crs needs the file of --at or of --over")
        if self.times is not None and (self.fill or self.score):
            raise InputError(f"--{'fill' if self.fill else 'score'} takes the times from the file: leave out --times")
        if self.over is not None and self.fill:
            raise InputError("--fill keeps the measured cells as they are, and so takes no --over")

    def _flags(self) -> list[str]:
        """Return a flag for each way in which targets are given."""
        has_cell_size = self.cell_size is not None and not (self.at and self.is_over_cells)
        ways = {
            "--at": self.at,
            "--grid": self.grid is not None,
            "--fill": self.fill,
            "--over POLYGONS": self.is_over_polygons,
            "--cell-size": has_cell_size,
            "--extent": self.extent is not None and not (self.grid or has_cell_size),
        }
        return [flag for flag, is_given in ways.items() if is_given]

    @property
    def is_over_cells(self) -> bool:
        return isinstance(self.over, str) and self.over == "cells"

    @property
    def is_over_polygons(self) -> bool:
        return self.over is not None and not self.is_over_cells

    @property
    def inputs(self) -> tuple[Any, ...]:
        return *inputs_of(self.at), self.mask, self.over, *self.rasters.values()


@dataclass(frozen=True)
class EstimateRequest:
    data: DataFiles | DataInMemory | None  # None asks for a simulated field
    model: FitRequest
    like: GivenTargets | None = None  # the targets for which `--family auto` chooses, and `--calibrate` calibrates
    out: PathLike | None = None  # where the fit is saved, with a checkpoint beside it until then
    resume: bool = False
    calibrate: bool = False

    @property
    def inputs(self) -> tuple[Any, ...]:
        return inputs_of(self.data, self.like)


@dataclass(frozen=True)
class PredictRequest:
    targets: TargetRequest
    neighbours: int | None = None
    samples: int = 0
    seed: int | None = None
    quantiles: ArrayLike | None = None
    exceeds: ArrayLike | None = None
    out: str | None = None
    plot: str | None = None
    parameters: bool = False  # whether to add the local ones
    in_memory: bool = False  # whether the caller takes the arrays. A map with no other use goes to standard output


@dataclass(frozen=True)
class MapRequest:
    estimate: EstimateRequest
    predict: PredictRequest  # whose seed is replaced by the model's
    report: str | None = None


@dataclass(frozen=True)
class ValidateRequest:
    like: GivenTargets | None = None
    folds: str | None = None
    groups: ArrayLike | None = None  # the name of a column, or a label for each row
    group_files: Sequence[str] = ()  # that hold the column, if they are not the fitted ones
    refit: bool = False
    seed: int = 0
    out: str | None = None
    plot: str | None = None

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)
        if self.folds is not None and self.groups is not None:
            raise InputError("give --folds or --groups, not both")
        if self.group_files and not self.groups:
            raise InputError("--data needs --groups, the column to take from it")


@dataclass(frozen=True)
class ReportRequest:
    out: PathLike
    like: GivenTargets | None = None
    seed: int = 0

    def __post_init__(self) -> None:
        check_count("seed", self.seed, 0)


@dataclass(frozen=True)
class SimulateRequest:
    family: str
    anisotropy: str
    lonlat: bool
    variables: tuple[str, ...]
    cross: str | None
    space_time: str | None
    parameters: Mapping[str, Any] | None
    replicates: int
    simulator: str
    seed: int
    response: str


@dataclass(frozen=True)
class SiteRequest:
    """Where a command simulates: `at` the sites of a file, or else on a design. Each site is taken at any `times`."""

    at: str | None = None
    coords: Sequence[str] | None = None
    time: str | None = None
    missing: Sequence[float] = ()
    times: str | None = None
    sites: str = "uniform"
    n: int = 10_000
    dim: int = 2
    extent: float = 1.0
    delta: float | None = None


@dataclass(frozen=True)
class DetectRequest:
    series: DataFiles | Observations
    test: DetectionTest
    plot: str | None = None


@dataclass(frozen=True)
class ScalingRequest:
    """The `job` is a command, and gets the `words`. The data and targets among them are here to be guarded."""

    job: str
    words: Sequence[str]
    data: DataFiles | None
    like: GivenTargets | None
    targets: TargetRequest
    sites: int | None  # to simulate, without data
    sites_a_core: int  # or 0 for no weak scaling
    layouts: tuple[Layout, ...]  # or none for the usual ones
    launcher: str | None
    repeats: int
    seed: int
    out: str

    def __post_init__(self) -> None:
        if self.data and (self.sites is not None or self.sites_a_core):
            raise InputError(f"--sites{'-a-core' * (self.sites is None)} is for simulated data: leave out it or DATA")
        check_count("--sites", self.sites, 100)
        check_count("--sites-a-core", self.sites_a_core or None, 100)
        check_count("--repeats", self.repeats)
        check_count("seed", self.seed, 0)

    @property
    def inputs(self) -> tuple[Any, ...]:
        return *inputs_of(self.data, self.like), *self.targets.inputs


def inputs_of(*sources: DataFiles | DataInMemory | GivenTargets | None) -> tuple[Any, ...]:
    return tuple(one for source in sources if source for one in source.inputs)
