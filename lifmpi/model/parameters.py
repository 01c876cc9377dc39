"""The table of parameters: what each kind means, where it may lie, and the scale on which it is searched."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

Values = Mapping[str, float]
Interval = tuple[float, float]


@dataclass(frozen=True)
class Kind:
    """`bounds` and `guess` are multiples of the data's own `unit`: their variance about the mean, or their extent."""

    stem: str
    unit: Literal["variance", "extent", "none"]
    scale: Literal["logarithm", "radians", "linear"]
    bounds: Interval  # of an estimate, unless the user or the family gives others
    guess: float
    longest_step: float  # how far one step of an optimiser may go, on the search scale
    default: float  # of a simulation; for a range, as a share of the widest side


VARIANCE = Kind("variance", "variance", "logarithm", (1e-8, 1e16), guess=0.9, longest_step=12.0, default=1.0)
RANGE = Kind("range", "extent", "logarithm", (1e-8, 100.0), guess=0.1, longest_step=1.5, default=0.1)
ANGLE = Kind("angle", "none", "radians", (-np.inf, np.inf), guess=0.0, longest_step=0.6, default=0.0)
SMOOTHNESS = Kind("smoothness", "none", "logarithm", (0.0, np.inf), guess=0.8, longest_step=0.6, default=1.0)
DIP, ROLL = replace(ANGLE, stem="dip"), replace(ANGLE, stem="roll")
TIME_RANGE = replace(RANGE, stem="time_range", longest_step=3.0)
TIME_SMOOTHNESS = Kind("time_smoothness", "none", "logarithm", (0.01, 1.0), guess=0.5, longest_step=0.6, default=0.5)
INTERACTION = Kind("interaction", "none", "linear", (0.0, 1.0), guess=0.5, longest_step=0.5, default=0.5)
# The nugget is searched on the linear scale, on which it can reach 0.
NUGGET = Kind("nugget", "variance", "linear", (0.0, np.inf), guess=0.1, longest_step=np.inf, default=0.0)
CORRELATION = Kind("correlation", "none", "linear", (-1.0, 1.0), guess=0.0, longest_step=np.inf, default=0.0)
NOISE_CORRELATION = replace(CORRELATION, stem="nugget_correlation")
# Of a response that is not Gaussian.
DISPERSION = Kind("dispersion", "none", "logarithm", (0.0, np.inf), guess=1.0, longest_step=1.5, default=1.0)
TWEEDIE_POWER = Kind("tweedie_power", "none", "linear", (1.02, 1.98), guess=1.5, longest_step=0.15, default=1.5)
# Of its simulation alone. The size is the trials or the exposure.
INTERCEPT = Kind("intercept", "none", "linear", (-100.0, 100.0), guess=0.0, longest_step=np.inf, default=0.0)
SIZE = Kind("size", "none", "logarithm", (0.0, 1e15), guess=1.0, longest_step=np.inf, default=1.0)


@dataclass(frozen=True)
class Parameter:
    name: str
    kind: Kind
    bounds: Interval  # as in `Kind`
    limits: Interval = (0.0, np.inf)  # the values that have a meaning
    may_be_zero: bool = False
    label: int = 0  # of the variable whose unit it has

    def to_search(self, value: float) -> float:
        if self.kind.scale == "logarithm":
            return float(np.log(value)) if value > 0 else -np.inf
        return float(np.radians(value)) if self.kind.scale == "radians" else value

    def from_search(self, position: float) -> float:
        if self.kind.scale == "logarithm":
            return float(np.exp(min(position, 700.0)))
        return float(np.degrees(position) if self.kind.scale == "radians" else position)

    def error_from_search(self, value: float, error: float) -> float:
        """Return in the parameter's own units a standard error that is given on the search scale."""
        return float(error * value) if self.kind.scale == "logarithm" else self.from_search(error)

    def allows(self, value: float) -> bool:
        is_number = np.isfinite(value) or self.kind is TIME_RANGE
        return bool(self.limits[0] <= value <= self.limits[1] and is_number and (value or self.may_be_zero))

    def limits_in_words(self) -> str:
        low, high = self.limits
        if np.isfinite(high):
            return f"in {'[' if low else '('}{low:g}, {high:g}]"
        if self.kind is TIME_RANGE:
            return "above 0"
        return "finite" if low < 0 else "finite and at least 0" if self.may_be_zero else "finite and above 0"
