"""Which parameters are free, where they may lie, and the scale on which they are searched."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.model.covariance import Model, Values
from lifmpi.model.families import FAMILIES
from lifmpi.runtime.errors import InputError, unknown_name

Bounds = Mapping[str, tuple[float, float]]

# How far one step of an optimiser may go on the search scale.
_STRIDES = {"variance": 12.0, "smoothness": 0.6, "angle": 0.6, "nugget": np.inf}
_RANGE_STRIDE = 1.5


def to_search(name: str, value: float) -> float:
    """Return the nugget as it is, so that it can reach 0, the angle in radians, and the logarithm of the rest."""
    if name in ("nugget", "angle"):
        return value if name == "nugget" else float(np.radians(value))
    return float(np.log(value)) if value > 0 else -np.inf


def from_search(name: str, position: float) -> float:
    if name in ("nugget", "angle"):
        return float(position if name == "nugget" else np.degrees(position))
    return float(np.exp(min(position, 700.0)))


def checked_values(model: Model, given: Any, what: str) -> dict[str, float]:
    """Return a user's parameter values as floats, or raise `InputError`."""
    values = {}
    for name, value in _named(model, given, what).items():
        values[name] = value = _number(value, f"{what}: {name}")
        low, high = limits(model, name)
        if not (low <= value <= high and np.isfinite(value)) or (value == 0 and name not in ("nugget", "angle")):
            raise InputError(f"{what}: {name} must be {_limits_in_words(name, low, high)}, not {value:g}")
    if model.anisotropy == "rotated" and values.get("range_1", np.inf) < values.get("range_2", 0):
        raise InputError(f"{what}: range_1 must be at least range_2. Swap them, and turn the angle by 90 degrees")
    return values


def limits(model: Model, name: str) -> tuple[float, float]:
    """Return the values that have a meaning."""
    if name == "smoothness":
        return FAMILIES[model.family].smoothness_limits
    return (-np.inf if name == "angle" else 0.0), np.inf


@dataclass(frozen=True)
class Constraints:
    """What the user has said about the parameters."""

    fix: dict[str, float]
    start: dict[str, float]
    bounds: dict[str, tuple[float, float]]

    @classmethod
    def checked(cls, model: Model, fix: Any, start: Any, bounds: Any) -> "Constraints":
        fix, start, intervals = checked_values(model, fix, "fix"), checked_values(model, start, "start"), {}
        for name, pair in _named(model, bounds, "bounds").items():
            if isinstance(pair, str) or np.shape(np.array(pair, dtype=object)) != (2,):
                raise InputError(f"bounds: {name} needs a pair (low, high), not {pair!r}")
            least, most = limits(model, name)
            low, high = (
                limit if end is None else _number(end, f"bounds: {name}")
                for end, limit in zip(pair, (least, most), strict=True)
            )
            if not least <= low < high <= most:
                words = _limits_in_words(name, least, most)
                raise InputError(f"bounds: {name} needs low < high, both {words}, not {low:g}:{high:g}")
            if not low <= start.get(name, low) <= high:
                raise InputError(f"start: {name}={start[name]:g} lies outside its bounds {low:g}:{high:g}")
            if name != "angle" or high - low < 180:  # half a turn holds every direction
                intervals[name] = (low, high)
        for name in fix:
            if name in start or name in intervals:
                raise InputError(f"{name} is fixed, so it takes no start or bounds: give one or the other")
        return cls(fix, start, intervals)


@dataclass(frozen=True)
class Space:
    """The free parameters, in the model's order, and their bounds."""

    model: Model
    fixed: dict[str, float]
    bounds: dict[str, tuple[float, float]]

    @classmethod
    def around(cls, model: Model, constraints: Constraints, defaults: Bounds) -> "Space":
        """Return the user's bounds, completed by `defaults`, which give way to a start beyond them."""
        fixed, bounds = constraints.fix, {}
        for name in model.names:
            if name in fixed:
                continue
            low, high = defaults[name]
            start = constraints.start.get(name, low)
            low, high = min(low, start), max(high, start)
            given_low, given_high = constraints.bounds.get(name, (-np.inf, np.inf))
            if model.anisotropy == "rotated" and name == "range_1":
                given_low = max(given_low, fixed.get("range_2", 0.0))
            if model.anisotropy == "rotated" and name == "range_2":
                given_high = min(given_high, fixed.get("range_1", np.inf))
            if given_low > given_high:
                raise InputError(f"bounds: {name} leaves no room for range_1 ≥ range_2")
            if np.isfinite(given_high):
                low, high = min(low, given_high / 10), given_high
            if np.isfinite(to_search(name, given_low)) and (given_low or name != "nugget"):
                low, high = given_low, high if np.isfinite(given_high) else max(high, 10 * given_low)
            bounds[name] = (low, high)
        return cls(model, fixed, bounds)

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(self.bounds)

    def clipped(self, values: Values) -> dict[str, float]:
        """Return all parameters, with the fixed ones in place and the free ones inside their bounds."""
        inside = {name: float(min(max(values[name], low), high)) for name, (low, high) in self.bounds.items()}
        return {name: inside[name] if name in inside else self.fixed[name] for name in self.model.names}

    def vector(self, values: Values, names: Sequence[str] | None = None) -> np.ndarray:
        return np.array([to_search(name, values[name]) for name in (self.free if names is None else names)])

    def moved(self, values: Values, step: np.ndarray, names: Sequence[str] | None = None) -> dict[str, float]:
        """Return `values` after a step on the search scale. What ends within rounding of a bound lands on it."""
        result = dict(values)
        for name, change in zip(self.free if names is None else names, step, strict=True):
            value = from_search(name, to_search(name, values[name]) + change) if change else values[name]
            near = [end for end in self.bounds[name] if abs(value - end) <= 1e-12 * abs(values[name])]
            result[name] = near[0] if near else value
        return self.clipped(result)

    def room(self, values: Values, names: Sequence[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest step that stays inside the bounds and within one stride."""
        names = self.free if names is None else names
        strides = np.array([_STRIDES.get(name, _RANGE_STRIDE) for name in names])
        low, high = (
            self.vector({name: self.bounds[name][end] for name in names}, names) - self.vector(values, names)
            for end in (0, 1)
        )
        return np.maximum(low, -strides), np.minimum(high, strides)

    def on_bound(self, values: Values) -> list[str]:
        return [name for name, ends in self.bounds.items() if values[name] in ends]


def _named(model: Model, given: Any, what: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise InputError(f"{what} must map parameter names to values, such as {{'nugget': 0}}, not {given!r}")
    named = {} if given is None else dict(given.items())
    for name in named:
        if name == "smoothness" and name not in model.names:
            raise InputError(f"{what}: the {model.family} family has no smoothness. Leave it out, or use matern")
        if name not in model.names:
            raise unknown_name("parameter", name, model.names)
    return named


def _number(value: Any, what: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, not {value!r}") from None


def _limits_in_words(name: str, low: float, high: float) -> str:
    if np.isfinite(high):
        return f"in {'[' if low else '('}{low:g}, {high:g}]"
    return {"angle": "finite", "nugget": "finite and at least 0"}.get(name, "finite and above 0")
