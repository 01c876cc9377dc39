"""One term of a covariance, variance · c(r): a family and its anisotropy."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lifmpi.model import rotation
from lifmpi.model.families import FAMILIES, Family, tables, variogram_at
from lifmpi.model.kernels.blocks import AXES, FORM, PRODUCTS
from lifmpi.model.kernels.lookup import NODES, look_up
from lifmpi.model.kernels.time_tables import time_tables
from lifmpi.model.parameters import (
    ANGLE,
    DIP,
    INTERACTION,
    RANGE,
    ROLL,
    SMOOTHNESS,
    TIME_RANGE,
    TIME_SMOOTHNESS,
    VARIANCE,
    Parameter,
    Values,
)
from lifmpi.model.spectrum import draw_frequencies

GNEITING, SEPARABLE, METRIC = SPACE_TIMES = ("gneiting", "separable", "metric")


@dataclass(frozen=True)
class Structure:
    """Distances are taken between *points*: the coordinates, or with `lonlat` places in space, in km.

    With a `space_time` their last column is a time, which `dim` does not count. `variance`, `ranges`, `angles`,
    `time_range` and so on are the names of its parameters.
    """

    family: str
    anisotropy: str
    dim: int
    lonlat: bool = False
    number: int = 0  # from 1 in a nested model
    space_time: str | None = None
    # If it is one variable's part of a `JointStructure`:
    label: int = 0
    suffix: str = ""  # of the names that are that variable's own
    has_own_smoothness: bool = False

    def name(self, stem: str) -> str:
        return f"{stem}.{self.number}" if self.number else stem

    @property
    def traits(self) -> Family:
        return FAMILIES[self.family]

    @property
    def formula(self) -> str:
        return self.traits.formula.replace("$d", str(self.dim))

    @cached_property
    def variance(self) -> str:
        return self.name(VARIANCE.stem) + self.suffix

    @property
    def marginals(self) -> tuple["Structure", ...]:
        """This structure as each variable sees it."""
        return (self,)

    @cached_property
    def variances(self) -> tuple[str, ...]:
        return tuple(one.variance for one in self.marginals)

    @cached_property
    def axis_ranges(self) -> tuple[str, ...]:
        """The range along each spatial axis of the points."""
        if self.anisotropy == "none":
            return (self.name(RANGE.stem),) * (self.dim + self.lonlat)
        axes = (1, 1, 1, 2) if self.lonlat else (1, 1, 2) if self.anisotropy == "layered" else range(1, self.dim + 1)
        return tuple(self.name(f"{RANGE.stem}_{axis}") for axis in axes)

    @cached_property
    def ranges(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.axis_ranges))

    @property
    def angles(self) -> tuple[str, ...]:
        kinds = (ANGLE, DIP, ROLL)[: 2 * self.dim - 3] if self.anisotropy == "rotated" else ()
        return tuple(self.name(kind.stem) for kind in kinds)

    @property
    def angle(self) -> str | None:
        return self.angles[0] if self.angles else None

    @property
    def time_range(self) -> str | None:
        return self.name(TIME_RANGE.stem) if self.space_time else None

    @property
    def temporal(self) -> tuple[str, ...]:
        """The parameters of ψ, and the interaction. The metric model has none of them."""
        count = {GNEITING: 3, SEPARABLE: 2}.get(self.space_time or "", 0)
        return tuple(self.name(kind.stem) for kind in (TIME_RANGE, TIME_SMOOTHNESS, INTERACTION)[:count])

    @property
    def all_ranges(self) -> tuple[str, ...]:
        return (*self.ranges, self.time_range) if self.time_range else self.ranges

    @property
    def smoothness(self) -> str | None:
        return self.name(SMOOTHNESS.stem) + self._shape_suffix if self.traits.smoothness_bounds else None

    @property
    def geometric(self) -> tuple[str, ...]:
        """The parameters that decide r."""
        return *(self.all_ranges if self.space_time == METRIC else self.ranges), *self.angles

    @property
    def microergodic(self) -> str:
        return self.name("microergodic") + self.suffix

    @property
    def practical_range(self) -> str:
        return self.name("practical_range") + self._shape_suffix

    @property
    def practical_ranges(self) -> dict[str, str]:
        """Under anisotropy, the name of the practical range along each range."""
        return {name: f"practical_{name}{self._shape_suffix}" for name in self.ranges if self.anisotropy != "none"}

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        """The variance, and then the parameters of the correlation."""
        found = [Parameter(self.variance, VARIANCE, VARIANCE.bounds, may_be_zero=bool(self.number), label=self.label)]
        found += [Parameter(name, RANGE, RANGE.bounds) for name in self.ranges]
        for name, kind in zip(self.angles, (ANGLE, DIP, ROLL), strict=False):
            found.append(Parameter(name, kind, kind.bounds, kind.bounds, may_be_zero=True))
        if self.smoothness and self.traits.smoothness_bounds:
            bounds, limits = self.traits.smoothness_bounds, self.traits.smoothness_limits
            found.append(Parameter(self.smoothness, SMOOTHNESS, bounds, limits))
        if self.time_range:
            found.append(Parameter(self.time_range, TIME_RANGE, TIME_RANGE.bounds))
        for name, kind in zip(self.temporal[1:], (TIME_SMOOTHNESS, INTERACTION), strict=False):
            found.append(Parameter(name, kind, kind.bounds, (0.0, 1.0), may_be_zero=kind is INTERACTION))
        return tuple(found)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def transform(self, values: Values) -> np.ndarray:
        """Return the matrix T for which r = ‖T (s - t)‖. With a time, its last row gives Δt / time_range."""
        scales = [1 / values[name] for name in (*self.axis_ranges, *filter(None, [self.time_range]))]
        turn = np.eye(len(scales))
        if self.angles:
            turn[: self.dim, : self.dim] = rotation.axes_of(self._degrees(values))[: self.dim, : self.dim]
        return np.array(scales)[:, None] * turn

    def frame(self, values: Values) -> np.ndarray:
        """Return T for kernels, in which a time is always the last of `AXES` rows."""
        matrix = self.transform(values)
        return np.insert(matrix, [-1] * (AXES - len(matrix)), 0.0, axis=0) if self.space_time else matrix

    def form(self, values: Values, name: str) -> np.ndarray:
        """Return the weights of the squares, and of the `PRODUCTS`, in the derivative of r² = ‖z‖² in a parameter."""
        weights = np.zeros(FORM)
        if name in self.angles:
            spin, lengths = (
                rotation.spin(self._degrees(values), self.angles.index(name)),
                [values[one] for one in self.ranges],
            )
            for at, (a, b) in enumerate(PRODUCTS[: len(self.angles)]):
                weights[AXES + at] = 2 * spin[a, b] * (lengths[b] / lengths[a] - lengths[a] / lengths[b])
        elif name == self.time_range:
            weights[AXES - 1] = -2.0
        else:
            weights[[axis for axis, own in enumerate(self.axis_ranges) if own == name]] = -2.0
        return weights

    def direction(self, values: Values, name: str) -> np.ndarray:
        """Return the unit vector along which a spatial range lies."""
        return self.transform(values)[self.axis_ranges.index(name)] * values[name]

    def time_curve(self, values: Values) -> tuple[float, float, int]:
        """Return the arguments of `time_tables`."""
        _, smoothness, *interaction = (float(values[name]) for name in self.temporal)
        return smoothness, sum(interaction, 0.0), len(self.axis_ranges)

    def matched_time_range(self, values: Values, lag: float) -> float:
        """Return the time range under which this `lag`, as a distance, decorrelates as the model says."""
        length = values[str(self.time_range)]
        if not self.temporal or not lag / length:
            return length
        lost = look_up(time_tables(*self.time_curve(values))[0], (lag / length) ** 2)[0]
        squares = NODES[:-1:16]
        rising = np.maximum.accumulate(self.variogram(values, squares))
        return float(lag / np.sqrt(np.interp(min(float(lost), 0.95), rising, squares)))

    def variogram_by(
        self, values: Values, squared: Callable[[np.ndarray], np.ndarray], curve: tuple[str, float, int] | None = None
    ) -> np.ndarray:
        """Return 1 - c at some lags, of which `squared(M)` gives ‖M · lag‖². A `curve` replaces the structure's own."""
        transform, curve = self.transform(values), curve or self.curve(values)
        if not self.temporal:
            return variogram_at(curve, squared(transform))
        times = squared(transform[-1:])
        lost, shrunk = (look_up(one, times)[0] for one in time_tables(*self.time_curve(values))[:2])
        return lost + (1 - lost) * variogram_at(curve, squared(transform[:-1]) * (1 - shrunk))

    def variogram_along(
        self, values: Values, direction: np.ndarray, distances: np.ndarray, curve: tuple[str, float, int] | None = None
    ) -> np.ndarray:
        return self.variogram_by(values, lambda matrix: distances**2 * ((matrix @ direction) ** 2).sum(), curve)

    def curve(self, values: Values) -> tuple[str, float, int]:
        """Return all that decides c(r): the family, its ν, and the number of coordinates."""
        return self.family, float(values[self.smoothness]) if self.smoothness else 0.0, self.dim

    def tables(self, values: Values) -> np.ndarray:
        return tables(*self.curve(values))

    def variogram(self, values: Values, squared_distance: np.ndarray | float) -> np.ndarray:
        """Return 1 - c at squared distances r², in ranges, and at one time."""
        return look_up(self.tables(values)[0], squared_distance)[0]

    def frequencies(self, values: Values, count: int, generator: np.random.Generator) -> np.ndarray:
        """Return (axes, count) draws from the spectrum, for lags T (s - t)."""
        return draw_frequencies(*self.curve(values), len(self.axis_ranges) + bool(self.space_time), count, generator)

    def differentiability(self, values: Values) -> float:
        return self.traits.differentiability(self.curve(values)[1])

    def mean_range(self, values: Values) -> float:
        """Return the geometric mean of the ranges."""
        ranges = [values[name] for name in self.ranges]
        return ranges[0] if len(set(ranges)) == 1 else float(np.exp(np.mean(np.log(ranges))))

    def distance_unit(self, values: Values) -> float:
        """Return the range in which the practical range is measured. On the sphere, time has no part in it."""
        return values[self.ranges[0]] if self.lonlat else self.mean_range(values)

    def rescaled(self, values: Values, factor: float, among: Collection[str]) -> dict[str, float]:
        """Return `values` with a factor on those of the ranges that are `among` these names."""
        return {**values, **{name: factor * values[name] for name in self.ranges if name in among}}

    def directions(self, values: Values, among: Collection[str]) -> list[dict[str, float]]:
        """Return starts that point every way, by changes `among` these names: at equal ranges an angle has no slope.

        A time, and the last axis of layers or of an ellipsoid, may have a far shorter range than their extent suggests.
        """
        starts = [dict(values)]
        if self.angle:
            stretched = self.rescaled(values, 0.6, set(self.ranges[1:]) & set(among))
            turned = [{**stretched, self.angle: angle} for angle in (0.0, 45.0, 90.0, 135.0)]
            starts = turned if self.angle in among else [stretched]
        has_depth = self.dim == 3 and self.anisotropy in ("layered", "rotated")
        for name in (name for name in self.all_ranges[len(self.ranges) - has_depth :] if name in among):
            factors = (1.0, 0.1, 0.01) if name == self.time_range else (0.6, 0.03, 0.002) if self.angle else (5.0, 0.5)
            starts = [{**start, name: factor * start[name]} for start in starts for factor in factors]
        for name in set(self.temporal[1:2]) & set(among):  # or it may have a long memory
            starts += [{**start, name: start[name] / 4} for start in starts]
        return starts

    def extents(self, sides: np.ndarray) -> dict[str, float]:
        """Return, for each range, the diagonal of a box with these sides along the axes that it belongs to."""
        axes, spatial = np.array(self.axis_ranges), sides[: len(self.axis_ranges)]
        own = {name: spatial if self.angle else spatial[axes == name] for name in self.ranges}
        own |= {self.time_range: sides[-1:]} if self.time_range else {}
        return {name: float(np.hypot.reduce(lengths, initial=0.0)) for name, lengths in own.items()}

    def _degrees(self, values: Values) -> list[float]:
        return [*(values[name] for name in self.angles), 0.0, 0.0][:3]

    @property
    def _shape_suffix(self) -> str:
        return self.suffix * self.has_own_smoothness
