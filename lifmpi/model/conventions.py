"""Naming an estimate as the docs promise, where the user's constraints allow it.

The longer of two rotated ranges is the first, the angle lies in [0, 180), and structures of one family stand shortest
range first.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from lifmpi.model import rotation
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.parameters import RANGE, Values
from lifmpi.model.specification import Model
from lifmpi.model.structure import Structure
from lifmpi.system.fit_warnings import FitWarning


@dataclass(frozen=True)
class Renamed:
    values: dict[str, float]
    space: ParameterSpace  # in which the bounds of an angle have turned with it
    sources: list[int]  # where each free parameter stood before
    warnings: list[FitWarning]
    turns: list[tuple[list[int], np.ndarray]]  # for an ellipsoid: its parameters' places, and the slopes of new in old

    def covariance(self, old: np.ndarray) -> np.ndarray:
        new = old[np.ix_(self.sources, self.sources)]
        for places, slopes in self.turns:
            new[places] = slopes @ new[places]
            new[:, places] = new[:, places] @ slopes.T
        return new


def conventional(space: ParameterSpace, given: Values, typical: Values | None = None) -> Renamed:
    """The structures of a region's model stand in the order of the `typical` one's."""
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
        leading = {name: (typical or given)[origin] for name, origin in origins.items()}
        if _is_out_of_order(first, second, leading) and first.anisotropy == second.anisotropy:
            swap(first.names, second.names)
    for first, second in misordered(space.model.structures, values):
        if first.anisotropy != second.anisotropy:
            message = (
                f"structure {first.number} has a longer range than structure {second.number}, but they differ in "
                "anisotropy, and so keep their numbers: swap the words of --anisotropy to have the shortest first"
            )
            warnings.append(FitWarning("misordered", message))
    turns = []
    for structure in space.model.structures:
        if not (angle := structure.angle):
            continue
        if structure.dim == 3:
            names = *structure.ranges, *structure.angles
            if all(name in bounds for name in names) and not np.isfinite([bounds[name] for name in names[3:]]).any():
                values, slopes = _upright(structure, values)
                turns.append(([space.free.index(name) for name in names], slopes))
            elif any(values[long] < values[short] for long, short in itertools.pairwise(structure.ranges)):
                message = f"{', '.join(structure.ranges)} are not in falling order: free them and the angles"
                warnings.append(FitWarning("crossed-ranges", message))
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
                warnings.append(FitWarning("crossed-ranges", message))
        values[angle] = values[angle] % 180 % 180  # twice, since -1e-20 % 180 rounds to 180
        if angle in bounds:
            low, high = (values[angle] + (end - before) for end in bounds[angle])
            bounds[angle] = low, high
    sources = [space.free.index(origins[name]) for name in space.free]
    return Renamed(values, ParameterSpace(space.model, space.fixed, bounds), sources, warnings, turns)


def _upright(structure: Structure, values: Values) -> tuple[dict[str, float], np.ndarray]:
    """Return the same ellipsoid with its longest axis first, and the slopes of its parameters in the old ones."""
    order = np.argsort([-values[name] for name in structure.ranges], kind="stable")
    old = np.array([values[name] for name in structure.angles])
    angles = rotation.angles_of(rotation.axes_of(old.tolist())[order])

    def spins(degrees: list[float], order: np.ndarray, signs: np.ndarray) -> np.ndarray:
        each = [rotation.spin(degrees, at)[np.ix_(order, order)] * np.outer(signs, signs) for at in range(3)]
        return np.array([one[np.triu_indices(3, 1)] for one in each]).T

    signs, slopes = (rotation.axes_of(angles) * rotation.axes_of(old.tolist())[order]).sum(axis=1), np.zeros((6, 6))
    slopes[range(3), order] = 1.0
    slopes[3:, 3:] = np.linalg.pinv(spins(angles, np.arange(3), np.ones(3))) @ spins(old.tolist(), order, signs)
    new = [*(values[structure.ranges[at]] for at in order), *angles]
    return {**values, **dict(zip((*structure.ranges, *structure.angles), new, strict=True))}, slopes


def with_placeholders(model: Model, fitted: Model, values: Values) -> dict[str, float]:
    """Extend the values of the `fitted` structures to all of `model`. Others get variance 0 and the longest range."""
    longest = max(structure.distance_unit(values) for structure in fitted.structures)
    defaults = {name: longest if one.kind is RANGE else one.kind.guess for name, one in model.parameters.items()}
    for structure in model.structures:
        defaults |= dict.fromkeys(structure.variances, 0.0)
        if structure.angle:  # a fixed range may lie on either side
            long, *_, short = structure.ranges
            defaults[long], defaults[short] = max(longest, values.get(short, 0)), min(longest, values.get(long, np.inf))
    return {**defaults, **values}


def misordered(structures: tuple[Structure, ...], values: Values) -> list[tuple[Structure, Structure]]:
    """Return the pairs of one family in which the longer structure comes first."""
    return [pair for pair in itertools.combinations(structures, 2) if _is_out_of_order(*pair, values)]


def _is_out_of_order(first: Structure, second: Structure, values: Values) -> bool:
    return first.family == second.family and first.distance_unit(values) > second.distance_unit(values)
