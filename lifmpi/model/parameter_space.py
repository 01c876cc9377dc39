"""Which parameters are free, where they may lie, and how an optimiser moves among them."""

import itertools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from lifmpi.model.constraints import Constraints
from lifmpi.model.parameters import Interval, Values
from lifmpi.model.specification import Model
from lifmpi.system.errors import InputError

# Scoring treats a variance as linear, where a step of -1 ends at 0. Past that, other structures would be moved to
# make up for a negative variance.
_NESTED_FALL = 0.95


@dataclass(frozen=True)
class ParameterSpace:
    """The free parameters, in the model's order, and their bounds."""

    model: Model
    fixed: dict[str, float]
    bounds: dict[str, Interval]

    @classmethod
    def around(cls, model: Model, constraints: Constraints, defaults: Mapping[str, Interval]) -> "ParameterSpace":
        """Return the user's bounds, completed by `defaults`, which give way to a start beyond them."""
        fixed, bounds = constraints.fix, {}
        rotated = [pair for one in model.structures if one.angle for pair in itertools.combinations(one.ranges, 2)]
        for name, parameter in model.parameters.items():
            if name in fixed:
                continue
            low, high = defaults[name]
            start = constraints.start.get(name, low)
            low, high = min(low, start), max(high, start)
            given_low, given_high = constraints.bounds.get(name, (-np.inf, np.inf))
            for long, short in rotated:
                given_low = max(given_low, fixed.get(short, 0.0)) if name == long else given_low
                given_high = min(given_high, fixed.get(long, np.inf)) if name == short else given_high
                if given_low > given_high:
                    raise InputError(f"bounds: {name} leaves no room for {long} ≥ {short}")
            if np.isfinite(given_high):
                low, high = min(low, given_high / 10), given_high
            if np.isfinite(parameter.to_search(given_low)) and (given_low or name not in model.nuggets):
                low, high = given_low, high if np.isfinite(given_high) else max(high, 10 * given_low)
            bounds[name] = (low, high)
        return cls(model, fixed, bounds)

    @property
    def free(self) -> tuple[str, ...]:
        return tuple(self.bounds)

    def of(self, model: Model) -> "ParameterSpace":
        """Return the part of this space that a model with the same names, or fewer, has."""
        return ParameterSpace(
            model, self.fixed, {name: ends for name, ends in self.bounds.items() if name in model.names}
        )

    def with_only_free(self, values: Values, names: Collection[str]) -> "ParameterSpace":
        """Return the space in which all other parameters are fixed at these values."""
        bounds = {name: ends for name, ends in self.bounds.items() if name in names}
        return ParameterSpace(self.model, {name: values[name] for name in values if name not in bounds}, bounds)

    def with_bounds(self, bounds: Mapping[str, Interval]) -> "ParameterSpace":
        return ParameterSpace(self.model, self.fixed, {**self.bounds, **bounds})

    def clipped(self, values: Values) -> dict[str, float]:
        """Return all parameters, with the fixed ones in place and the free ones valid and inside their bounds."""
        inside = {name: float(min(max(values[name], low), high)) for name, (low, high) in self.bounds.items()}
        result = {name: inside[name] if name in inside else self.fixed[name] for name in self.model.names}
        for coupling in self.model.couplings:
            result = coupling.made_valid(result, self.bounds)
        return result

    def distinct(self, candidates: Iterable[Values]) -> list[dict[str, float]]:
        """Return the candidates inside the bounds, each once."""
        return list({tuple(one.values()): one for one in map(self.clipped, candidates)}.values())

    def vector(self, values: Values, names: Sequence[str] | None = None) -> np.ndarray:
        parameters = self.model.parameters
        return np.array([parameters[name].to_search(values[name]) for name in (self.free if names is None else names)])

    def moved(self, values: Values, step: np.ndarray, names: Sequence[str] | None = None) -> dict[str, float]:
        """Return `values` after a step on the search scale."""
        result = dict(values)
        for name, change in zip(self.free if names is None else names, step, strict=True):
            result[name] = self.stepped(values, name, change)
        return self.clipped(result)

    def stepped(self, values: Values, name: str, change: float) -> float:
        """Return one parameter after its step. What ends within rounding of a bound lands on it."""
        parameter, (low, high) = self.model.parameters[name], self.bounds[name]
        value = parameter.from_search(parameter.to_search(values[name]) + change) if change else values[name]
        near = [end for end in (low, high) if abs(value - end) <= 1e-12 * abs(values[name])]
        return near[0] if near else min(max(value, low), high)

    def step_limits(self, values: Values, names: Sequence[str] | None = None) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest step that the bounds and each parameter's `longest_step` allow."""
        model, names = self.model, self.free if names is None else names
        up = np.array([model.parameters[name].kind.longest_step for name in names])
        down = np.where([model.is_nested and name in model.variances for name in names], _NESTED_FALL, up)
        low, high = (
            self.vector({name: self.bounds[name][end] for name in names}, names) - self.vector(values, names)
            for end in (0, 1)
        )
        return np.maximum(low, -down), np.minimum(high, up)

    def on_bound(self, values: Values) -> list[str]:
        return [name for name, ends in self.bounds.items() if values[name] in ends]
