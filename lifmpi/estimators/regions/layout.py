"""From the settings to the number of regions and what varies between them, or to a refusal."""

from typing import NamedTuple

import numpy as np

from lifmpi.estimators.regions import rules
from lifmpi.estimators.settings import AUTO, FEWEST_SITES_A_REGION, LIF, VARYING, Vecchia
from lifmpi.inference.neighbour_variogram import neighbour_variogram
from lifmpi.inference.problem import Problem
from lifmpi.model.parameters import Values
from lifmpi.model.specification import practical_range
from lifmpi.model.structure import Structure
from lifmpi.system.errors import InputError

_VARIANCE, _RANGE, _ANISOTROPY, _NUGGET = VARYING
_USUAL = (_VARIANCE, _RANGE)  # that vary over a given number of regions
Fields = dict[str, tuple[str, ...]]


class Layout(NamedTuple):
    regions: int
    fields: Fields  # what varies, with the free parameters that share a weight of the penalty
    vary: tuple[str, ...]  # the words for those. Empty if the range of a compact family varies: see `rescaled.py`
    unseen: dict[Structure, float]  # whose range may stand in for the variance: see `tempering.py`

    @classmethod
    def of(cls, problem: Problem, settings: LIF | Vecchia, pilot: Values | None = None) -> "Layout":
        """Under `auto`, the `pilot`'s values decide what a region is large enough to show."""
        model, is_auto, count = problem.model, settings.regions == AUTO, _count(problem, settings)
        words = settings.vary.split(",") if settings.vary else VARYING if is_auto else _USUAL
        is_valid = bool(settings.vary or is_auto or model.structures[0].number or model.sole.traits.mixture)
        fields: Fields = {}
        for structure in model.structures:
            own = _fields_of(problem, structure, bool(structure.traits.mixture) or not is_valid)
            fields |= {structure.name(word): names for word, names in own.items() if word in words and names}
        if _NUGGET in words and model.nugget in problem.space.free:
            if not problem.data.repeats.readings:
                fields[_NUGGET] = (model.nugget,)
            elif settings.vary:
                raise InputError("repeated readings at a site share one nugget: average them, or do not --vary nugget")
        unseen: dict[Structure, float] = {}
        if pilot and is_auto and not settings.vary:
            fields, unseen = _seen(problem, count, pilot, fields)
        if not (fields or is_auto):
            are = "is" if len(words) == 1 else "are"
            raise InputError(f"nothing can vary between the regions, as {' and '.join(words)} {are} fixed: free one")
        _refuse_bounds(problem, [name for names in fields.values() for name in names])
        vary = tuple(word for word in VARYING if any(name.startswith(word) for name in fields))
        return cls(count, fields, vary if is_valid else (), unseen)


def _count(problem: Problem, settings: LIF | Vecchia) -> int:
    if isinstance(settings, LIF) and (settings.bin_size or 0) > rules.LARGEST_BIN:
        raise InputError(f"with --regions, --bin-size must be at most {rules.LARGEST_BIN:,}, not {settings.bin_size:,}")
    if (settings.penalty or 0) > rules.LARGEST_PENALTY:
        raise InputError(
            f"--penalty must be at most {rules.LARGEST_PENALTY:g}, not {settings.penalty:g}: for one model everywhere, "
            "leave out --regions"
        )
    most = min(max(problem.count // FEWEST_SITES_A_REGION, 1), rules.MOST_REGIONS)
    if settings.regions == AUTO:
        return min(int(np.ceil(rules.REGIONS_A_ROOT * np.sqrt(problem.count))), most)
    if (count := int(settings.regions or 1)) > most:
        raise InputError(
            f"--regions must be at most {most:,} for {problem.count:,} sites, not {count:,}: a region needs "
            f"{FEWEST_SITES_A_REGION} sites, and the limit is {rules.MOST_REGIONS:,} regions"
        )
    return count


def _fields_of(problem: Problem, structure: Structure, may_stretch: bool) -> Fields:
    """The first range stands for all, unless the anisotropy varies. Only an ellipse in the plane turns."""
    bounds, (first, *further) = problem.space.bounds, structure.ranges
    fields: Fields = {_VARIANCE: (structure.variance,) if structure.variance in bounds else ()}
    if not (may_stretch and set(structure.ranges) <= set(bounds)):
        return fields
    can_turn = len(structure.angles) == 1 and not np.isfinite(bounds.get(structure.angles[0], 0.0)).any()
    return fields | {_RANGE: (first,), _ANISOTROPY: (*further, *(structure.angles if can_turn else ()))}


def _seen(problem: Problem, count: int, values: Values, fields: Fields) -> tuple[Fields, dict[Structure, float]]:
    """Return the fields without those that would follow chance, and so add noise to the map; and `Layout.unseen`.

    Where a region is too small for a structure to near its sill, it cannot tell the range from the variance. And of
    several structures it hardly sees the longest at all. Data without noise have no nugget to vary.
    """
    model, unseen = problem.model, dict[Structure, float]()
    dropped = [] if values[model.nugget] else [_NUGGET]
    if model.is_nested:
        dropped += map(max(model.structures, key=lambda one: practical_range([one], values)).name, VARYING)
    fields = {name: names for name, names in fields.items() if name not in dropped}
    rises = np.exp(neighbour_variogram(problem, values, (problem.count / count) ** (1 / model.dim)))
    for structure, rise in zip(model.structures, rises, strict=True):
        share, is_bounded = rise / values[structure.variance], set(structure.names) & set(problem.constraints.bounds)
        if share < rules.SEEN_SILL and {structure.name(_VARIANCE), structure.name(_RANGE)} <= set(fields):
            del fields[structure.name(_RANGE)]
            unseen |= {structure: share} if structure.traits.has_microergodic and not is_bounded else {}
    return fields, unseen


def _refuse_bounds(problem: Problem, varying: list[str]) -> None:
    for structure in problem.model.structures:
        first, *further = structure.ranges
        for name in further:
            if set(structure.ranges) & set(varying) and name in problem.constraints.bounds:
                raise InputError(f"with --regions, {name} is a ratio to {first}, so it takes no bounds: bound {first}")
