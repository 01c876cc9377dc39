"""A covariance model before its parameters have values: its structures, their names, and what derives from them."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from lifmpi.data.geometry import Geometry
from lifmpi.model import capabilities
from lifmpi.model.coupling import Coupling
from lifmpi.model.families import FAMILIES
from lifmpi.model.kernels.lookup import NODES
from lifmpi.model.parameters import NUGGET, RANGE, VARIANCE, Parameter, Values
from lifmpi.model.structure import METRIC, SPACE_TIMES, Structure
from lifmpi.system.errors import InputError, unknown_name

ANISOTROPIES = ("none", "layered", "axes", "rotated")
MOST_STRUCTURES = 3  # a row of the kernels' table has room for three and the noise
TOTAL_VARIANCE, PRACTICAL_RANGE = VARIANCE.stem, "practical_range"
DERIVED = ("microergodic", PRACTICAL_RANGE)  # how the names begin of the figures that follow from the parameters


@dataclass(frozen=True)
class Model:
    """cov = Σₖ varianceₖ · cₖ(rₖ), times any taper, plus a nugget. `family` and `anisotropy` are as the flags are."""

    family: str
    anisotropy: str
    dim: int
    lonlat: bool = False
    taper: float | None = None  # the distance at which Wendland's function, as a factor, reaches 0
    left_out: frozenset[int] = frozenset()  # the numbers of structures that have no variance
    space_time: str | None = None  # if the points end in a time, which `dim` does not count
    variables: tuple[str, ...] = ()  # see `JointModel`

    nugget = NUGGET.stem

    def __post_init__(self) -> None:
        if self.space_time is not None and (not isinstance(self.space_time, str) or self.space_time not in SPACE_TIMES):
            raise unknown_name("space-time model", self.space_time, SPACE_TIMES)
        for structure in self.structures:
            capabilities.refuse_conflicts(self._features_of(structure))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), dataclasses.astuple(self)

    @cached_property
    def structures(self) -> tuple[Structure, ...]:
        families = _words("family", self.family, FAMILIES)
        kinds = _words("anisotropy", self.anisotropy, ANISOTROPIES)
        if len(families) > MOST_STRUCTURES:
            raise InputError(f"a model has at most {MOST_STRUCTURES} structures, not {len(families)}: {self.family}")
        if len(kinds) not in (1, len(families)):
            raise InputError(
                f"anisotropy '{self.anisotropy}' has {len(kinds)} words, but the family '{self.family}' has "
                f"{len(families)}: give one word for all structures, or one for each"
            )
        numbers = range(1, len(families) + 1) if len(families) > 1 else [0]
        return tuple(
            Structure(family, kinds[at % len(kinds)], self.dim, self.lonlat, number, self.space_time)
            for at, (family, number) in enumerate(zip(families, numbers, strict=True))
            if number not in self.left_out
        )

    @cached_property
    def marginals(self) -> tuple[Structure, ...]:
        """Each structure's part in each variable. They go with the `variances`."""
        return tuple(one for structure in self.structures for one in structure.marginals)

    @property
    def nuggets(self) -> tuple[str, ...]:
        return (self.nugget,)

    @property
    def couplings(self) -> tuple[Coupling, ...]:
        """With several variables, their matrix of covariances in each structure, and last that in the noise."""
        return ()

    @property
    def is_nested(self) -> bool:
        return len(self.structures) > 1

    @property
    def sole(self) -> Structure:
        """The one structure, for code to which the table of capabilities admits no more."""
        (structure,) = self.structures
        return structure

    @property
    def most_anisotropic(self) -> Structure:
        """The first structure with the richest anisotropy, whose directions are those worth looking in."""
        return max(self.structures, key=lambda structure: ANISOTROPIES.index(structure.anisotropy))

    @property
    def geometry(self) -> Geometry:
        return Geometry(self.dim, self.lonlat, bool(self.space_time))

    @cached_property
    def parameters(self) -> dict[str, Parameter]:
        own = [parameter for structure in self.structures for parameter in structure.parameters]
        return {one.name: one for one in (*own, *self._noise_parameters)}

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(self.parameters)

    @cached_property
    def variances(self) -> tuple[str, ...]:
        return tuple(structure.variance for structure in self.marginals)

    @cached_property
    def ranges(self) -> tuple[str, ...]:
        return tuple(name for name, parameter in self.parameters.items() if parameter.kind is RANGE)

    @cached_property
    def linear_names(self) -> tuple[str, ...]:
        """The parameters in which the covariance is linear."""
        return *self.variances, *self.nuggets

    @cached_property
    def shape_names(self) -> tuple[str, ...]:
        """The parameters of the correlations."""
        return tuple(name for name in self.names if name not in self.linear_names)

    @property
    def features(self) -> set[str]:
        """What the table of capabilities needs to know."""
        features = {feature for structure in self.structures for feature in self._features_of(structure)}
        return features | ({capabilities.ISOTROPIC} if self.most_anisotropic.anisotropy == "none" else set())

    def implied(self, fix: Values) -> dict[str, float]:
        """Return the parameters that fixed ones leave without a meaning, at values that do no harm."""
        still = [one for one in self.structures if fix.get(one.time_range or "") == np.inf]
        return {
            name: self.parameters[name].kind.default for one in still for name in one.temporal[1:] if name not in fix
        }

    def endless(self, values: Mapping[str, float | None]) -> dict[str, float]:
        """Return the time ranges that are infinite, which JSON writes as null."""
        return {
            one.time_range: np.inf
            for one in self.structures
            if one.time_range and values[one.time_range] in (None, np.inf)
        }

    def with_only(self, kept: Collection[Structure]) -> "Model":
        """Return the model without its other structures. Those that stay keep their names."""
        others = {structure.number for structure in self.structures if structure not in kept}
        return dataclasses.replace(self, left_out=self.left_out | others)

    def sill(self, values: Values) -> float:
        """Return the variance of the field, without the nugget."""
        return sum(values[name] for name in self.variances)

    def sills(self, values: Values) -> np.ndarray:
        """Return the variance of the field for each variable."""
        return np.array([self.sill(values)])

    def of_variable(self, label: int) -> list[Structure]:
        return [one for one in self.marginals if one.label == label]

    def with_sill(self, values: Values, sill: float) -> dict[str, float]:
        return {**values, **{name: sill * (values[name] / self.sill(values)) for name in self.variances}}

    def differentiability(self, values: Values) -> float:
        """Return the ν of the Matérn field that is as smooth as the roughest structure."""
        return min(structure.differentiability(values) for structure in self.structures)

    def metric(self, values: Values, duration: float = 0.0, count: int = 1) -> np.ndarray:
        """Return the T in whose distance ‖T (s - t)‖ neighbours are sought.

        Time counts by the correlation at about the lag between so many points, which are spread over a `duration`.
        """
        lag = duration / count ** (1 / (self.dim + 1))
        matched = {one.time_range: one.matched_time_range(values, lag) for one in self.of_variable(0) if one.time_range}
        return self._metric({**values, **matched})

    def _metric(self, values: Values) -> np.ndarray:
        """Structures count by variance over range, which is how much they add to the variogram between neighbours."""
        transforms = [structure.transform(values) for structure in self.structures]
        if not self.is_nested:
            return transforms[0]
        if not self.space_time and all(structure.anisotropy == "none" for structure in self.structures):
            return np.eye(self.geometry.axes)
        weighted = np.vstack([values[name] * one for name, one in zip(self.variances, transforms, strict=True)])
        return np.linalg.qr(weighted / self.sill(values)).R

    def derived(self, values: Values) -> dict[str, float]:
        """Return each structure's microergodic figure, if it has one, and practical range; and those of their sum."""
        figures = {}
        for structure in self.marginals:
            if structure.traits.has_microergodic:
                with np.errstate(over="ignore"):
                    power = np.float64(structure.mean_range(values)) ** (-2 * structure.differentiability(values))
                figures[structure.microergodic] = float(values[structure.variance] * power)
            if structure.practical_range in figures:
                continue
            reach = practical_range([structure], {**values, structure.variance: 1.0})
            figures[structure.practical_range] = reach
            for name, along in structure.practical_ranges.items():
                figures[along] = reach * values[name] / structure.distance_unit(values)
        for label, sill in enumerate(self.sills(values).tolist() if self.structures[0].number else ()):
            own = self.of_variable(label)
            total, longest = TOTAL_VARIANCE + own[0].suffix, PRACTICAL_RANGE + own[0].suffix
            figures |= {total: sill, longest: practical_range(own, values)}
        return figures

    def estimates(self, values: Values) -> dict[str, float]:
        """Return the parameters in order, and then the derived figures."""
        return {**{name: values[name] for name in self.names}, **self.derived(values)}

    @property
    def _noise_parameters(self) -> tuple[Parameter, ...]:
        return (Parameter(self.nugget, NUGGET, NUGGET.bounds, may_be_zero=True),)

    def _features_of(self, structure: Structure) -> set[str]:
        features = {f"--anisotropy {structure.anisotropy}", capabilities.geometry(self.dim, self.lonlat)}
        features |= {capabilities.NESTED} if structure.number else set()
        if self.space_time:
            features |= {capabilities.TIME, f"--space-time {self.space_time}"}
            features |= {capabilities.METRIC_IN_FOUR} if self.space_time == METRIC and self.geometry.axes > 3 else set()
        return features | (set() if structure.traits.mixture else {capabilities.COMPACT})


def practical_range(structures: Sequence[Structure], values: Values) -> float:
    """Return the distance at which the correlation of the structures' sum falls to 0.05."""
    sill, unit = sum(values[one.variance] for one in structures), structures[0].distance_unit(values)

    def variogram(x: np.ndarray) -> np.ndarray:
        parts = (one.variogram(values, x * (unit / one.distance_unit(values)) ** 2) for one in structures)
        return sum(values[one.variance] / sill * part for one, part in zip(structures, parts, strict=True))  # type: ignore[return-value]

    beyond = np.flatnonzero(variogram(NODES[:-1]) >= 0.95)
    if not beyond.size:
        return np.inf
    x = np.linspace(NODES[beyond[0] - 1], NODES[beyond[0]], 256)
    return float(unit * np.sqrt(np.interp(0.95, variogram(x), x)))


def _words(what: str, text: Any, valid: Collection[str]) -> list[str]:
    words = [word.strip() for word in text.split("+")] if isinstance(text, str) else [text]
    for word in words:
        if not isinstance(word, str) or word not in valid:
            raise unknown_name(what, word, valid)
    return words
