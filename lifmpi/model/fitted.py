"""A fitted model, which prediction, reports and files take."""

import copy
import dataclasses
import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.data.observations import PSEUDO_VALUES, Observations
from lifmpi.data.rows import gap_patterns, has_gaps, only_rows
from lifmpi.data.variables import only_variable, stacked
from lifmpi.model.calibration import Calibration
from lifmpi.model.covariance import Covariance
from lifmpi.model.distributions import GAUSSIAN, Distribution, distribution_of
from lifmpi.model.joint import JointModel, model_of
from lifmpi.model.joint_covariance import covariance_of
from lifmpi.model.links import link_of
from lifmpi.model.nonstationary import NonstationaryCovariance
from lifmpi.model.rescaled import RescaledCovariance
from lifmpi.model.specification import Model
from lifmpi.model.transforms import NONE, Transform
from lifmpi.model.trend import Trend
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.system.fit_warnings import WarningCode

JSON_FORMAT = 1
_OPTIONAL = (
    "regions",
    "selection",
    "calibration",
    "shift",
    "limits",
    "power",
    "variables",
    "cross",
    "counts",
    "space_time",
    "time_unit",
)


@dataclass(kw_only=True, eq=False, repr=False)
class Summary:
    """The keys of a fit's JSON, in order."""

    method: str
    family: str
    anisotropy: str
    lonlat: bool
    mean: str
    n: int
    replicates: int
    dropped: int
    estimates: dict[str, float]
    standard_errors: dict[str, float | None]
    intervals: dict[str, list[float] | None]
    fixed: list[str]
    coefficients: dict[str, dict[str, Any]]
    objective: float | None
    log_likelihood: float | None
    converged: bool
    warnings: list[str]
    evaluations: int
    settings: dict[str, Any]
    seed: int
    ranks: int
    threads: int
    seconds: dict[str, float]
    regions: list[dict[str, Any]] | None = None
    selection: list[dict[str, Any]] | None = None
    calibration: dict[str, Any] | None = None  # the fields of a `Calibration`; for several variables, by their names
    response: str = GAUSSIAN
    transform: str = NONE
    shift: Any = None  # a number, or a list with one for each variable; and so is the power
    limits: list[float] | None = None
    power: Any = None
    variables: list[str] | None = None
    cross: str | None = None
    counts: dict[str, int] | None = None
    space_time: str | None = None
    time_unit: str | None = None
    lif_estimates: dict[str, float] | None = None

    def to_dict(self) -> dict[str, Any]:
        """Return what `--json` prints, as plain dictionaries, lists and numbers, with None for what is unknown."""
        record = {"format": JSON_FORMAT, **plain(summary_of(self))}
        optional = _OPTIONAL if "finished_by" in self.settings else (*_OPTIONAL, "lif_estimates")
        return {key: part for key, part in record.items() if part is not None or key not in optional}


class Stamp(NamedTuple):
    """A file as it was when it was read."""

    path: str
    size: int
    changed: int  # in nanoseconds


@dataclass(kw_only=True, eq=False, repr=False)
class FittedModel(Summary):
    observations: Observations  # in a team, this rank's run of the `n` rows
    trend: Trend
    scaled_coefficients: np.ndarray  # of the trend's regressors; a row for each replicate if each has its own mean
    coefficient_covariance: np.ndarray | None  # of those
    trace: list[dict[str, Any]]
    warning_codes: dict[str, str]  # by the warning's text
    sources: tuple[str, ...] = ()  # the DATA that were fitted, as absolute paths
    inputs: tuple[Stamp, ...] = ()  # every file that was read for it, which no output may replace
    path: str = ""  # of the file that it was loaded from, which is among those
    scale: Transform = Transform()  # on which the model holds; the observations are as they were given

    @cached_property
    def model(self) -> Model:
        """With all structures that were asked for."""
        dim = len(self.observations.coord_names)
        further = self.observations.variables, self.cross, self.observations.has_time, self.space_time
        model = model_of(self.family, self.anisotropy, dim, self.lonlat, *further)
        return dataclasses.replace(model, taper=self.settings.get("taper"))

    @property
    def geometry(self) -> Geometry:
        return self.observations.geometry

    @property
    def distribution(self) -> Distribution | None:
        """That of a value given η, at the fitted parameters. It is None for Gaussian values, censored or not."""
        return distribution_of(self.response, self.estimates)

    @property
    def is_latent(self) -> bool:
        """Whether the field is seen through a link or through censoring, so that kriging takes pseudo-data."""
        return PSEUDO_VALUES in self.observations.extras

    @property
    def scale_of_field(self) -> Transform:
        """The transform or the link, whose inverse takes the field to the scale of the data."""
        return link_of(distribution) if (distribution := self.distribution) else self.scale

    def of_pseudo_data(self) -> "FittedModel":
        """Return a latent fit as the Gaussian fit of its pseudo-data, which are on the scale of the field."""
        return dataclasses.replace(
            self, observations=self.observations.pseudo_data(), response=GAUSSIAN, scale=Transform()
        )

    @cached_property
    def covariance(self) -> Covariance:
        """The fitted covariance, without the structures whose variance is 0."""
        used = [one for one in self.model.structures if any(self.estimates[name] for name in one.variances)]
        model = self.model.with_only(used)
        return covariance_of(model, {name: self.estimates[name] for name in model.names})

    @cached_property
    def local_covariance(self) -> Covariance:
        """The same with what changes between regions. `covariance` has the typical values."""
        if not self.regions:
            return self.covariance
        if self.is_rescaled:
            return RescaledCovariance(self.covariance, self.regions)
        models = [region["estimates"] for region in self.regions]
        return NonstationaryCovariance.through(self.covariance, self.region_centres, models)

    @property
    def region_centres(self) -> np.ndarray:
        """As points."""
        return self.geometry.points(np.array([region["centre"] for region in self.regions or ()], dtype=float))

    @property
    def is_rescaled(self) -> bool:
        """Whether it has regions, but no covariance that joins them: see `rescaled.py`."""
        return bool(self.regions) and "vary" not in self.settings

    def nuggets_at(self, coords: np.ndarray, label: int = 0, covariance: Covariance | None = None) -> np.ndarray:
        if self.regions:
            return (covariance or self.local_covariance).nuggets_at(self.geometry.points(coords))
        return np.full(len(coords), float(self.estimates[self.model.nuggets[label]]))

    @property
    def screening_neighbours(self) -> int:
        """How many neighbours nearly screen off all other sites, as far as the fit has found."""
        return self.settings.get("screening_neighbours") or self.settings.get("neighbours") or 0

    def complete_parts(self, peers: Peers = ALONE) -> Iterator[tuple[list[int], np.ndarray, "FittedModel"]]:
        """Split the fit into parts that have one mean, no gaps and no transform, which is what kriging needs.

        Yield for each the numbers of its replicates, what to add to their means, and the part. Several variables give
        one part, whose rows are stacked.
        """
        if self.is_latent:
            yield from self.of_pseudo_data().complete_parts(peers)
            return
        if self.scale:
            scaled = self.scale.applied_to(self.observations)
            yield from dataclasses.replace(self, observations=scaled, scale=Transform()).complete_parts(peers)
            return
        observations, own_means = self.observations, self.trend.is_per_replicate
        if observations.variables:
            long, count = stacked(observations, peers).observations, len(observations.variables)
            part = dataclasses.replace(self, observations=long, n=peers.count(len(long.values)))
            yield list(range(count)), np.zeros(count), part
            return
        if not (own_means or has_gaps(observations, peers)):
            yield list(range(self.replicates)), np.zeros(self.replicates), self
            return
        for present, columns in gap_patterns(~np.isnan(observations.values), peers):
            coefficients, covariance, shifts = (
                self.scaled_coefficients,
                self.coefficient_covariance,
                np.zeros(len(columns)),
            )
            if own_means and covariance is not None:
                shifts = coefficients[columns, 0] - coefficients[columns[0], 0]
                coefficients, covariance = coefficients[columns[0]], covariance[columns[0]]
            names = tuple(observations.value_names[column] for column in columns)
            own = dataclasses.replace(observations, values=observations.values[:, columns] - shifts, value_names=names)
            part = dataclasses.replace(
                self,
                n=peers.count(present.sum()),
                replicates=len(columns),
                observations=only_rows(own, present, peers),
                scaled_coefficients=coefficients,
                coefficient_covariance=covariance,
            )
            yield columns, shifts, part

    def alone(self, label: int, peers: Peers = ALONE) -> "FittedModel":
        """Return the marginal fit of one variable, with its data alone. A fit of one variable returns itself."""
        if not isinstance(model := self.model, JointModel):
            return self
        variable, own, scale = model.variables[label], self.trend.columns_of(label), self.scale.of_variable(label)
        observations, names = only_variable(self.observations, label, peers), model.names_in_single(label)
        trend, covariance = self.trend.of_variable(label, variable), self.coefficient_covariance
        return dataclasses.replace(
            self,
            n=peers.count(len(observations.values)),
            estimates=model.single.estimates({name: self.estimates[source] for name, source in names.items()}),
            fixed=[name for name, source in names.items() if source in self.fixed],
            coefficients={name: self.coefficients[f"{name}:{variable}"] for name in trend.names},
            **scale.stated(),
            variables=None,
            cross=None,
            counts=None,
            lif_estimates=None,
            calibration=None,
            observations=observations,
            trend=trend,
            scaled_coefficients=self.scaled_coefficients[own],
            coefficient_covariance=None if covariance is None else covariance[own, own],
            scale=scale,
        )

    def warnings_of(self, *codes: WarningCode) -> list[str]:
        return [text for text in self.warnings if self.warning_codes.get(text) in codes]


def calibration_of(fit: Summary, label: int) -> Calibration | None:
    if not fit.calibration:
        return None
    return Calibration(**(fit.calibration[fit.variables[label]] if fit.variables else fit.calibration))


def summary_of(summary: Summary) -> dict[str, Any]:
    return {field.name: getattr(summary, field.name) for field in dataclasses.fields(Summary)}


def plain(value: Any) -> Any:
    """Return a copy that JSON can hold: Python's own types, and None for what is not finite."""
    if isinstance(value, dict):
        return {key: plain(part) for key, part in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return [plain(part) for part in value]
    if isinstance(value, str):
        return str(value)
    value = value.item() if isinstance(value, np.generic) else copy.copy(value)
    return None if isinstance(value, float) and not math.isfinite(value) else value
