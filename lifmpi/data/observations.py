"""Measurements that have passed the input check."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.data.samples import Sample
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.parallel.registry import Distributed
from lifmpi.system.fit_warnings import FitWarning

NOISE_SD, TRIALS, EXPOSURE = "noise_sd", "trials", "exposure"  # the roles of the column that says how exact a value is
CENSORING = "censoring"  # -1 where the value is a limit that the truth lies below, 1 where it lies above, and else 0
PSEUDO_VALUES, PSEUDO_SD = "pseudo_values", "pseudo_sd"  # Gaussian data that say the same about η: a fit adds them
EXTRAS = TRIALS, EXPOSURE, CENSORING, PSEUDO_VALUES, PSEUDO_SD


@dataclass(frozen=True)
class Observations(Distributed):
    """Finite, C-contiguous float64 data in the user's units and row order.

    Each rank holds one contiguous block of the rows. The fields that are not arrays are the same on every rank.
    """

    # The data.
    coords: np.ndarray  # (n, d): 1 to 3 coordinates in space, followed by the time if there is one
    values: np.ndarray  # (n, k): a column for each replicate or variable. If k > 1, NaN marks a gap
    covariates: np.ndarray  # (n, p): without the intercept, and with indicator columns for classes. p may be 0
    noise_sd: np.ndarray | None  # (n,): the known standard deviation of each row's measurement error
    coord_names: tuple[str, ...]  # one for each column of `coords`
    value_names: tuple[str, ...]  # one for each column of `values`
    covariate_names: tuple[str, ...]  # one for each column of `covariates`, such as "elevation" or "soil=clay"
    lonlat: bool = False  # whether the first two coordinates are degrees, with distances on the sphere
    dropped: int = 0  # the number of rows that were left out for missing values, on all ranks together
    ignores_covariates: bool = False  # whether some were given, but the choice of model has left them out
    warnings: tuple[FitWarning, ...] = ()  # from the input check

    # Further columns (n,) by name, for a response that is not Gaussian. The names are below.
    extras: dict[str, np.ndarray] = field(default_factory=dict)
    size_column: str = ""  # the source's name for the trials or the exposure, if it has one

    # Where the data came from, and what the source declares.
    crs: str = ""  # the coordinate reference system as WKT, or "" if it is unknown
    rows: np.ndarray | None = None  # (n,): each row's number in the source, for messages. None means 1, 2, ...
    swapped: bool = False  # whether the first coordinate runs north, and the second east
    time_units: tuple[str, ...] = ()  # for each coordinate: like "days since 1970-01-01", or "". () if unknown
    files: tuple[str, ...] = ()  # the names of the files, if there were several. `rows` then encodes the file too
    empty: Sample | None = None  # a subsample of the locations whose rows were dropped for having no value
    classes: dict[str, tuple[str, ...]] = field(default_factory=dict)  # the levels of each categorical covariate
    rasters: dict[str, Any] = field(default_factory=dict)  # by covariate: a raster's absolute path, or xarray object
    unit: str = ""  # the unit of the values of a single variable, or "" if none is declared
    has_time: bool = False  # whether the last coordinate is modelled as a time
    zone: str = ""  # the time zone in which dates were given, as `times/zones.py` writes it

    # The flags with which the source was read, so that further columns can be read in the same way.
    censored: str | None = None  # --censored: the rule for values beyond a detection limit
    missing: tuple[float, ...] = ()  # --missing: the codes for no data
    select: dict[str, str] = field(default_factory=dict)  # --select: the chosen step of each NetCDF dimension

    # Several variables, as `variables.py` describes them.
    variables: tuple[str, ...] = ()  # their names, or () if the columns of `values` are replicates of one variable
    units: tuple[str, ...] = ()  # the unit of each variable
    tags: np.ndarray | None = None  # (n, 2), once stacked: each row's variable, and the root of its share of the nugget

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.coords.shape[1] - self.has_time, self.lonlat, self.has_time)

    def points(self) -> np.ndarray:
        return self.geometry.points(self.coords)

    @property
    def sizes(self) -> np.ndarray:
        """Each row's trials or exposure, which is 1 if none was given."""
        return self.extras.get(TRIALS, self.extras.get(EXPOSURE, np.ones(len(self.values))))

    @property
    def rate_names(self) -> tuple[str, ...]:
        """The names of the values over any trials or exposure, such as "cases / population"."""
        sizes = "".join(f" / {self.size_column or name}" for name in (TRIALS, EXPOSURE) if name in self.extras)
        return tuple(name + sizes for name in self.value_names)

    def pseudo_data(self) -> "Observations":
        """Return the Gaussian observations of η, with known noise, that a fit has found in place of these."""
        return replace(self, values=self.extras[PSEUDO_VALUES][:, None], noise_sd=self.extras[PSEUDO_SD], extras={})

    @property
    def time_unit(self) -> str | None:
        """The unit of a time lag, such as "days"."""
        if not self.has_time:
            return None
        return "".join(self.time_units[-1:]).partition(" since ")[0] or f"units of '{self.coord_names[-1]}'"

    @property
    def raster_paths(self) -> dict[str, str]:
        return {name: one for name, one in self.rasters.items() if isinstance(one, str)}

    def without_time(self) -> "Observations":
        if not self.has_time:
            return self
        coords, names, units = self.coords[:, :-1], self.coord_names[:-1], self.time_units[:-1]
        return replace(self, coords=coords, coord_names=names, time_units=units, has_time=False, empty=None)

    def without_covariates(self) -> "Observations":
        bare = replace(self, covariates=np.empty((len(self.coords), 0)), covariate_names=(), classes={}, rasters={})
        return replace(bare, ignores_covariates=self.ignores_covariates or bool(self.covariate_names))

    @property
    def labels(self) -> np.ndarray | int:
        """The index of each row's variable, which is 0 unless several are stacked."""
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
        extras = {name: column.copy() for name, column in self.extras.items()}
        return replace(self, noise_sd=noise_sd, extras=extras, rows=self.rows if self.dropped else None, **arrays)
