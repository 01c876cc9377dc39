"""What a user says about the parameters, checked."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.model.parameters import SMOOTHNESS, TIME_RANGE, Interval, Parameter, Values
from lifmpi.model.specification import Model
from lifmpi.system.errors import InputError, unknown_name


@dataclass(frozen=True)
class Constraints:
    fix: dict[str, float]
    start: dict[str, float]
    bounds: dict[str, Interval]

    @classmethod
    def checked(cls, model: Model, fix: Any, start: Any, bounds: Any) -> "Constraints":
        fix, start = checked_values(model, fix, "fix"), checked_values(model, start, "start")
        for name in model.variances:
            if start.get(name) == 0:
                raise InputError(f"start: {name} must be above 0. To do without that structure, --fix {name}=0")
        intervals = _intervals(model.parameters, fix, start, _named(model, bounds, "bounds"))
        return cls(fix | model.implied(fix), start, intervals)

    @classmethod
    def of_response(
        cls, parameters: Sequence[Parameter], fix: dict[str, Any], start: dict[str, Any], bounds: dict[str, Any]
    ) -> "Constraints":
        """Do the same for entries that name these parameters. An open end of a bound is the parameter's usual one."""
        by_name = {one.name: one for one in parameters}
        fix, start = (
            {name: checked_value(by_name[name], value, what) for name, value in given.items()}
            for given, what in ((fix, "fix"), (start, "start"))
        )
        intervals = _intervals(by_name, fix, start, bounds)
        for name, (low, high) in intervals.items():
            least, most = by_name[name].bounds
            intervals[name] = low or min(least, high / 10), high if np.isfinite(high) else max(most, 10 * low)
        return cls(fix, start, intervals)


def _intervals(
    parameters: Mapping[str, Parameter], fix: Values, start: Values, bounds: dict[str, Any]
) -> dict[str, Interval]:
    intervals = {}
    for name, pair in bounds.items():
        if isinstance(pair, str) or np.shape(np.array(pair, dtype=object)) != (2,):
            raise InputError(f"bounds: {name} needs a pair (low, high), not {pair!r}")
        parameter = parameters[name]
        low, high = (
            limit if end is None else _number(end, f"bounds: {name}")
            for end, limit in zip(pair, parameter.limits, strict=True)
        )
        if not parameter.limits[0] <= low < high <= parameter.limits[1]:
            words = parameter.limits_in_words()
            raise InputError(f"bounds: {name} needs low < high, both {words}, not {low:g}:{high:g}")
        if not low <= start.get(name, low) <= high:
            raise InputError(f"start: {name}={start[name]:g} lies outside its bounds {low:g}:{high:g}")
        if parameter.kind.scale != "radians" or high - low < 180:  # half a turn holds every direction
            intervals[name] = (low, high)
    for name in fix:
        if name in start or name in intervals:
            raise InputError(f"{name} is fixed, so it takes no start or bounds: give one or the other")
    return intervals


def checked_value(parameter: Parameter, given: Any, what: str) -> float:
    is_endless = given is None and parameter.kind is TIME_RANGE  # as JSON has it
    value = np.inf if is_endless else _number(given, f"{what}: {parameter.name}")
    if not parameter.allows(value):
        raise InputError(f"{what}: {parameter.name} must be {parameter.limits_in_words()}, not {value:g}")
    return value


def checked_values(model: Model, given: Any, what: str) -> dict[str, float]:
    """Return a user's parameter values as floats, or raise `InputError`."""
    values = {
        name: checked_value(model.parameters[name], one, what) for name, one in _named(model, given, what).items()
    }
    still = [one.time_range for one in model.structures if values.get(one.time_range or "") == np.inf]
    if still and (what == "start" or len(still) == len(model.structures)):
        raise InputError(
            f"{what}: {still[0]} may be inf only if it is fixed, in a nested model of which another structure changes "
            "with time. For a field that never changes, leave out --time"
        )
    for long, short in (
        pair for one in model.structures if one.angle for pair in itertools.combinations(one.ranges, 2)
    ):
        if values.get(long, np.inf) < values.get(short, 0):
            raise InputError(f"{what}: {long} must be at least {short}. Swap them, and turn the angle by 90 degrees")
    for label in range(len(model.nuggets)):
        own = [one.variance for one in model.of_variable(label)]
        if all(values.get(name) == 0 for name in own):
            raise InputError(f"{what}: at least one of {', '.join(own)} must be above 0")
    return values


def _named(model: Model, given: Any, what: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise InputError(f"{what} must map parameter names to values, such as {{'nugget': 0}}, not {given!r}")
    named = {} if given is None else {_in_order(model, name): value for name, value in given.items()}
    if named.keys() >= set(model.names):  # a fit's estimates, with the figures that follow from them
        derived = model.derived(dict.fromkeys(model.names, 1.0))
        named = {name: value for name, value in named.items() if name not in derived}
    for name in named:
        if name in model.names:
            continue
        for structure in model.structures:
            if name == structure.name(SMOOTHNESS.stem) and not structure.smoothness:
                raise InputError(
                    f"{what}: the {structure.family} family has no smoothness. Leave it out, or use matern"
                )
        if numbered := [own for own in model.names if own.rpartition(".")[0] == name]:
            raise InputError(f"{what}: a nested model numbers its parameters: for {name}, give {' or '.join(numbered)}")
        if several := [own for own in model.names if own.startswith(f"{name}:")]:
            raise InputError(f"{what}: with several variables, say whose {name} it is: {' or '.join(several[:3])}")
        raise unknown_name("parameter", name, model.names)
    return named


def _in_order(model: Model, name: Any) -> Any:
    """A correlation may name its two variables either way round."""
    stem, *variables = str(name).split(":")
    turned = ":".join([stem, *variables[::-1]])
    return turned if name not in model.names and turned in model.names else name


def _number(value: Any, what: str) -> float:
    try:
        return float(value)
    except (TypeError, ValueError):
        raise InputError(f"{what} must be a number, not {value!r}") from None
