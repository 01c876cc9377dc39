"""Measurements that have passed the input check."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.data.samples import Sample
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.registry import Distributed
from lifmpi.system.fit_warnings import FitWarning


@dataclass(frozen=True)
class Observations(Distributed):
    """Finite, C-contiguous float64 data in the user's units and row order.

    In a team each rank has one run of the rows, and all else is the same on every rank.
    """

    coords: np.ndarray  # (n, d), d from 1 to 3, and then any time
    values: np.ndarray  # (n, replicates)
    covariates: np.ndarray  # (n, p), without the intercept; p may be 0
    noise_sd: np.ndarray | None  # (n,)
    coord_names: tuple[str, ...]
    value_names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    lonlat: bool = False
    dropped: int = 0
    warnings: tuple[FitWarning, ...] = ()
    crs: str = ""  # the source's reference system as WKT, if it had one
    rows: np.ndarray | None = None  # (n,) where each row stood in the source, for messages; None means 1, 2, ...
    swapped: bool = False  # whether the source declares that the first coordinate runs north, and the second east
    time_units: tuple[str, ...] = ()  # for each coordinate, with "" for plain numbers; () if that is not known
    files: tuple[str, ...] = ()  # if there were several; see `rows.py`
    empty: Sample | None = None  # of the rows that were dropped for having a place but no value
    classes: dict[str, tuple[str, ...]] = field(default_factory=dict)  # their levels; see `classes.py`
    rasters: dict[str, Any] = field(default_factory=dict)  # of covariates: absolute paths, or xarray objects
    unit: str = ""  # of the values, if the source declares one
    has_time: bool = False  # whether the last coordinate is modelled as a time
    zone: str = ""  # of the dates as they were given; see `zones.py`
    # The flags with which the source was read:
    censored: str | None = None
    missing: tuple[float, ...] = ()
    select: dict[str, str] = field(default_factory=dict)
    # See `variables.py`:
    variables: tuple[str, ...] = ()  # if the value columns are variables, and not replicates
    units: tuple[str, ...] = ()  # of each
    tags: np.ndarray | None = None  # (n, 2), if they are stacked

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.coords.shape[1] - self.has_time, self.lonlat, self.has_time)

    def points(self) -> np.ndarray:
        return self.geometry.points(self.coords)

    @property
    def time_unit(self) -> str | None:
        """Of a difference in time."""
        if not self.has_time:
            return None
        return "".join(self.time_units[-1:]).partition(" since ")[0] or f"units of '{self.coord_names[-1]}'"

    @property
    def raster_paths(self) -> dict[str, str]:
        return {name: one for name, one in self.rasters.items() if isinstance(one, str)}

    def without_time(self) -> "Observations":
        if not self.has_time:
            return self
        parts = {
            "coords": self.coords[:, :-1],
            "coord_names": self.coord_names[:-1],
            "time_units": self.time_units[:-1],
        }
        return replace(self, **parts, has_time=False, empty=None)  # type: ignore[arg-type]

    @property
    def labels(self) -> np.ndarray | int:
        """Of the rows' variables."""
        return 0 if self.tags is None else self.tags[:, 0].astype(np.intp)

    @property
    def given_covariates(self) -> list[str]:
        """The covariates as a user gives them, with one name for each class."""
        owners = {f"{name}={level}": name for name, levels in self.classes.items() for level in levels}
        return list(dict.fromkeys(owners.get(name, name) for name in self.covariate_names))

    def coordinate_covariates(self, peers: Peers = ALONE) -> dict[str, int]:
        """Return the covariates that are coordinates too, as in a trend along x, with the axis of each."""
        axes = {name: axis for axis, name in enumerate(self.coord_names)}
        columns = zip(self.covariate_names, self.covariates.T, strict=True)
        return {
            name: axes[name]
            for name, one in columns
            if name in axes and not peers.any((one != self.coords[:, axes[name]]).any())
        }

    def detached(self) -> "Observations":
        """Return a copy that later changes to the caller's arrays cannot reach."""
        noise_sd = None if self.noise_sd is None else self.noise_sd.copy()
        arrays = {name: getattr(self, name).copy() for name in ("coords", "values", "covariates")}
        return replace(self, noise_sd=noise_sd, rows=self.rows if self.dropped else None, **arrays)
