"""Naming an estimate as the docs promise, where the user's constraints allow it.

The longer of two rotated ranges is the first, the angle lies in [0, 180), and structures of one family stand shortest
range first.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from lifmpi.model.parameters import RANGE, Values
from lifmpi.model.space import Space
from lifmpi.model.specification import Model
from lifmpi.model.structure import Structure
from lifmpi.runtime.cautions import Caution


@dataclass(frozen=True)
class Renamed:
    values: dict[str, float]
    space: Space  # in which the bounds of an angle have turned with it
    sources: list[int]  # where each free parameter stood before
    warnings: list[Caution]


def conventional(space: Space, given: Values) -> Renamed:
    values, origins, bounds, warnings = dict(given), {name: name for name in given}, dict(space.bounds), []

    def swap(first: tuple[str, ...], second: tuple[str, ...]) -> bool:
        partners = dict(zip(first + second, second + first, strict=True))
        swapped = {name: values[partner] for name, partner in partners.items()}
        inside = space.clipped({**values, **swapped})
        if any(inside[name] != swapped[name] or (name in bounds) != (partners[name] in bounds) for name in partners):
            return False
        values.update(swapped)
        origins.update({name: origins[partner] for name, partner in partners.items()})
        return True

    for first, second in itertools.combinations(space.model.structures, 2):
        if _is_out_of_order(first, second, values) and first.anisotropy == second.anisotropy:
            swap(first.names, second.names)
    for first, second in misordered(space.model.structures, values):
        if first.anisotropy != second.anisotropy:
            message = (
                f"structure {first.number} has a longer range than structure {second.number}, but they differ in "
                "anisotropy, and so keep their numbers: swap the words of --anisotropy to have the shortest first"
            )
            warnings.append(Caution("misordered", message))
    for structure in space.model.structures:
        if not (angle := structure.angle):
            continue
        (long, short), before = structure.ranges, values[angle]
        if values[long] < values[short]:
            if angle in bounds and not np.isfinite(bounds[angle]).any() and swap((long,), (short,)):
                values[angle] += 90
            else:
                message = (
                    f"{short} exceeds {long}: the longer range lies across the angle. Turn the angle by 90 degrees, "
                    "or free it and the ranges"
                )
                warnings.append(Caution("crossed-ranges", message))
        values[angle] = values[angle] % 180 % 180  # twice, since -1e-20 % 180 rounds to 180
        if angle in bounds:
            low, high = (values[angle] + (end - before) for end in bounds[angle])
            bounds[angle] = low, high
    sources = [space.free.index(origins[name]) for name in space.free]
    return Renamed(values, Space(space.model, space.fixed, bounds), sources, warnings)


def with_placeholders(model: Model, fitted: Model, values: Values) -> dict[str, float]:
    """Complete the values of a `fitted` part of `model`. Other structures get no variance, and the longest's range."""
    longest = max(structure.distance_unit(values) for structure in fitted.structures)
    defaults = {name: longest if one.kind is RANGE else one.kind.guess for name, one in model.parameters.items()}
    for structure in model.structures:
        defaults |= dict.fromkeys(structure.variances, 0.0)
        if structure.angle:  # a fixed range may lie on either side
            long, short = structure.ranges
            defaults[long], defaults[short] = max(longest, values.get(short, 0)), min(longest, values.get(long, np.inf))
    return {**defaults, **values}


def misordered(structures: tuple[Structure, ...], values: Values) -> list[tuple[Structure, Structure]]:
    """Return the pairs of one family in which the longer structure comes first."""
    return [pair for pair in itertools.combinations(structures, 2) if _is_out_of_order(*pair, values)]


def _is_out_of_order(first: Structure, second: Structure, values: Values) -> bool:
    return first.family == second.family and first.distance_unit(values) > second.distance_unit(values)
