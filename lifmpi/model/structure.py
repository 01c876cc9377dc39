"""One term of a covariance, variance · c(r): a family and its anisotropy."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lifmpi.model.families import FAMILIES, Family, tables
from lifmpi.model.lookup import look_up
from lifmpi.model.parameters import ANGLE, RANGE, SMOOTHNESS, VARIANCE, Parameter, Values
from lifmpi.model.spectrum import draw_frequencies


@dataclass(frozen=True)
class Structure:
    """Distances are taken between *points*: the coordinates, or with `lonlat` places in space, in km.

    `variance`, `ranges`, `angle` and `smoothness` are the names of its parameters.
    """

    family: str
    anisotropy: str
    dim: int
    lonlat: bool = False
    number: int = 0  # from 1 in a nested model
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
        """Its part in each variable."""
        return (self,)

    @cached_property
    def variances(self) -> tuple[str, ...]:
        return tuple(one.variance for one in self.marginals)

    @cached_property
    def axis_ranges(self) -> tuple[str, ...]:
        """The range along each axis of the points."""
        if self.anisotropy == "none":
            return (self.name(RANGE.stem),) * (self.dim + self.lonlat)
        axes = (1, 1, 1, 2) if self.lonlat else range(1, self.dim + 1)
        return tuple(self.name(f"{RANGE.stem}_{axis}") for axis in axes)

    @cached_property
    def ranges(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.axis_ranges))

    @property
    def angle(self) -> str | None:
        return self.name(ANGLE.stem) if self.anisotropy == "rotated" else None

    @property
    def smoothness(self) -> str | None:
        return self.name(SMOOTHNESS.stem) + self._shape_suffix if self.traits.smoothness_bounds else None

    @property
    def geometric(self) -> tuple[str, ...]:
        """The parameters that decide r."""
        return (*self.ranges, self.angle) if self.angle else self.ranges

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
        if self.angle:
            found.append(Parameter(self.angle, ANGLE, ANGLE.bounds, ANGLE.bounds, may_be_zero=True))
        if self.smoothness and self.traits.smoothness_bounds:
            bounds, limits = self.traits.smoothness_bounds, self.traits.smoothness_limits
            found.append(Parameter(self.smoothness, SMOOTHNESS, bounds, limits))
        return tuple(found)

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self.parameters)

    def transform(self, values: Values) -> np.ndarray:
        """Return the matrix T for which r = ‖T (s - t)‖."""
        matrix = np.diag([1 / values[name] for name in self.axis_ranges])
        if self.angle:
            cos, sin = np.cos(np.radians(values[self.angle])), np.sin(np.radians(values[self.angle]))
            matrix = np.diag(matrix)[:, None] * np.array([[cos, sin], [-sin, cos]])
        return matrix

    def form(self, values: Values, name: str) -> np.ndarray:
        """Return the weights of z₀², z₁², z₂², z₃² and z₀z₁ in the derivative of r² = ‖z‖² in a range or the angle."""
        weights = np.zeros(5)
        if name == self.angle:
            long, short = (values[one] for one in self.ranges)
            weights[4] = 2 * (short / long - long / short)
        else:
            weights[[axis for axis, own in enumerate(self.axis_ranges) if own == name]] = -2.0
        return weights

    def direction(self, values: Values, name: str) -> np.ndarray:
        """Return the unit vector along which a range lies."""
        return self.transform(values)[self.axis_ranges.index(name)] * values[name]

    def curve(self, values: Values) -> tuple[str, float, int]:
        """Return all that decides c(r): the family, its ν, and the number of coordinates."""
        return self.family, float(values[self.smoothness]) if self.smoothness else 0.0, self.dim

    def tables(self, values: Values) -> np.ndarray:
        return tables(*self.curve(values))

    def variogram(self, values: Values, squared_distance: np.ndarray | float) -> np.ndarray:
        """Return 1 - c at squared distances r², in ranges."""
        return look_up(self.tables(values)[0], squared_distance)[0]

    def frequencies(self, values: Values, count: int, generator: np.random.Generator) -> np.ndarray:
        """Return (axes, count) draws from the spectrum, for lags T (s - t)."""
        return draw_frequencies(*self.curve(values), len(self.axis_ranges), count, generator)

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
        """Return starts that point every way, by changes `among` these names: at equal ranges an angle has no slope."""
        if not self.angle:
            return [dict(values)]
        stretched = self.rescaled(values, 0.6, set(self.ranges[1:]) & set(among))
        return (
            [{**stretched, self.angle: angle} for angle in (0.0, 45.0, 90.0, 135.0)]
            if self.angle in among
            else [stretched]
        )

    def extents(self, sides: np.ndarray) -> dict[str, float]:
        """Return, for each range, the diagonal of a box with these sides along the axes that it belongs to."""
        axes = np.array(self.axis_ranges)
        own = {name: sides if self.angle else sides[axes == name] for name in self.ranges}
        return {name: float(np.hypot.reduce(lengths, initial=0.0)) for name, lengths in own.items()}

    @property
    def _shape_suffix(self) -> str:
        return self.suffix * self.has_own_smoothness
