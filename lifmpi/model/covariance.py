"""A covariance model: which parameters it has, and what they mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.model.families import FAMILIES, tables
from lifmpi.model.lookup import NODES, look_up
from lifmpi.runtime.errors import InputError, unknown_name

ANISOTROPIES = ("none", "axes", "rotated")
Values = Mapping[str, float]


@dataclass(frozen=True)
class Model:
    """Distances are taken between *points*: the coordinates, or with `lonlat` places in space, in km."""

    family: str
    anisotropy: str
    dim: int
    lonlat: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.family, str) or self.family not in FAMILIES:
            raise unknown_name("family", self.family, FAMILIES)
        if not isinstance(self.anisotropy, str) or self.anisotropy not in ANISOTROPIES:
            raise unknown_name("anisotropy", self.anisotropy, ANISOTROPIES)
        if self.anisotropy == "rotated" and (self.dim != 2 or self.lonlat):
            raise InputError("anisotropy 'rotated' needs two plane coordinates: use 'axes', or project the sites")
        if self.lonlat and self.dim == 3 and self.anisotropy != "axes":
            raise InputError("a third coordinate beside longitude and latitude needs its own range: --anisotropy axes")
        if self.lonlat and self.dim == 2 and self.anisotropy != "none":
            raise InputError("the sphere has a single range: leave out --anisotropy, or project the sites")

    @property
    def axis_ranges(self) -> tuple[str, ...]:
        """The name of the range along each axis of the points."""
        if self.anisotropy == "none":
            return ("range",) * (self.dim + self.lonlat)
        if self.lonlat:
            return ("range_1",) * 3 + ("range_2",)
        return tuple(f"range_{axis + 1}" for axis in range(self.dim))

    @property
    def range_names(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(self.axis_ranges))

    @property
    def shape_names(self) -> tuple[str, ...]:
        """The parameters of the correlation."""
        angle = ("angle",) * (self.anisotropy == "rotated")
        return *self.range_names, *angle, *("smoothness",) * bool(FAMILIES[self.family].smoothness_bounds)

    @property
    def names(self) -> tuple[str, ...]:
        return "variance", *self.shape_names, "nugget"

    def transform(self, values: Values) -> np.ndarray:
        """Return the matrix T for which r = ‖T (s - t)‖."""
        matrix = np.diag([1 / values[name] for name in self.axis_ranges])
        if self.anisotropy == "rotated":
            cos, sin = np.cos(np.radians(values["angle"])), np.sin(np.radians(values["angle"]))
            matrix = np.diag(matrix)[:, None] * np.array([[cos, sin], [-sin, cos]])
        return matrix

    def tables(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        return tables(self.family, float(values.get("smoothness", 0.0)), self.dim)

    def variogram(self, values: Values, squared_distance: np.ndarray | float) -> np.ndarray:
        """Return 1 - c at squared distances r², in ranges."""
        return look_up(self.tables(values)[0], squared_distance)[0]

    def covariance(self, values: Values, points: np.ndarray, others: np.ndarray | None = None) -> np.ndarray:
        """Return the dense covariance of the field between two sets of points, without the nugget."""
        transform = self.transform(values)
        first = transformed(points, transform)
        second = first if others is None else transformed(others, transform)
        squared = sum((a[:, None] - b) ** 2 for a, b in zip(first.T, second.T, strict=True))
        return values["variance"] * (1 - self.variogram(values, squared))

    def differentiability(self, values: Values) -> float:
        return FAMILIES[self.family].differentiability(values.get("smoothness", 0.0))

    def mean_range(self, values: Values) -> float:
        """Return the geometric mean of the ranges."""
        ranges = [values[name] for name in self.range_names]
        return ranges[0] if len(set(ranges)) == 1 else float(np.exp(np.mean(np.log(ranges))))

    def distance_unit(self, values: Values) -> float:
        """Return the range in which the practical range is measured. On the sphere, time has no part in it."""
        return values[self.range_names[0]] if self.lonlat else self.mean_range(values)

    def derived(self, values: Values) -> dict[str, float]:
        """Return the microergodic figure, where the family has one, and the practical range."""
        mean_range, figures = self.mean_range(values), {}
        if FAMILIES[self.family].has_microergodic:
            with np.errstate(over="ignore"):
                power = np.float64(mean_range) ** (-2 * self.differentiability(values))
            figures["microergodic"] = float(values["variance"] * power)
        table = self.tables(values)[0]
        beyond = np.flatnonzero(table[:, 0] >= 0.95)
        if not beyond.size:
            return {**figures, "practical_range": np.inf}
        x = np.linspace(NODES[beyond[0] - 1], NODES[beyond[0]], 256)
        reach = self.distance_unit(values) * np.sqrt(np.interp(0.95, look_up(table, x)[0], x))
        return {**figures, "practical_range": float(reach)}

    def conventional(self, values: Values) -> dict[str, float]:
        """Return the same model with range_1 ≥ range_2 and the angle in [0, 180), if it is rotated."""
        values = dict(values)
        if self.anisotropy == "rotated":
            if values["range_1"] < values["range_2"]:
                values.update(range_1=values["range_2"], range_2=values["range_1"], angle=values["angle"] + 90)
            values["angle"] = values["angle"] % 180 % 180  # twice, since -1e-20 % 180 rounds to 180
        return values


class Correlation:
    """A model at given values, in the form that kernels take, with derivatives in the parameters `by`.

    Derivatives are in the logarithm of a range or of the smoothness, and in radians for the angle. With the lag
    z = T (s - t), row j of `forms` holds the weights of z₀², z₁², z₂², z₃² and z₀z₁ in ∂r²/∂θⱼ, or the single weight
    of r² if there is one range. Between ranks only the parameters travel.
    """

    def __init__(self, model: Model, values: Values, by: Sequence[str] = ()) -> None:
        self.model, self.values = model, dict(values)
        self.by = tuple(name for name in model.shape_names if name in by)
        self.transform = model.transform(values)
        self.table, smoothness_table = model.tables(values)
        self.smoothness_table = smoothness_table if "smoothness" in self.by else np.empty((0, 4))
        geometric = [name for name in self.by if name != "smoothness"]
        self.forms = np.zeros((len(geometric), 5))
        for form, name in zip(self.forms, geometric, strict=True):
            if name == "angle":
                form[4] = 2 * (values["range_2"] / values["range_1"] - values["range_1"] / values["range_2"])
            else:
                form[np.flatnonzero(np.array(model.axis_ranges) == name)] = -2.0
        if geometric == ["range"]:
            self.forms = np.full((1, 1), -2.0)

    def __reduce__(self) -> tuple[Any, ...]:
        return Correlation, (self.model, self.values, self.by)


def transformed(points: np.ndarray, transform: np.ndarray) -> np.ndarray:
    """Return T s for every point. BLAS is avoided: its last bit can depend on a row's position."""
    result = np.empty((len(points), len(transform)))
    for axis, weights in enumerate(transform):
        result[:, axis] = sum(weight * column for weight, column in zip(weights, points.T, strict=True) if weight)
    return result
