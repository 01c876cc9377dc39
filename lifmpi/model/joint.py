"""Models of several variables. A structure's variance becomes a matrix, and so does the nugget."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lifmpi.model import capabilities
from lifmpi.model.coupling import Coupling
from lifmpi.model.parameters import CORRELATION, NOISE_CORRELATION, NUGGET, VARIANCE, Kind, Parameter, Values
from lifmpi.model.specification import Model
from lifmpi.model.structure import GNEITING, METRIC, Structure
from lifmpi.system.errors import InputError, unknown_name

COREGIONAL, PARSIMONIOUS = CROSSES = ("coregional", "matern")
MOST_VARIABLES = 8  # the kernels' table of pairs has 64 rows


@dataclass(frozen=True, kw_only=True)
class JointStructure(Structure):
    """cov(a(s), b(t)) = √(varianceₐ varianceᵦ) · correlationₐᵦ · c(r).

    With `has_own_smoothness`, c has the mean of the two variables' ν. What concerns one variable is in `marginals`.
    """

    variables: tuple[str, ...]

    @cached_property
    def marginals(self) -> tuple[Structure, ...]:
        shared = self.family, self.anisotropy, self.dim, self.lonlat, self.number, self.space_time
        return tuple(
            Structure(*shared, label, f":{name}", self.has_own_smoothness) for label, name in enumerate(self.variables)
        )

    @cached_property
    def coupling(self) -> Coupling:
        smoothnesses = tuple(str(one.smoothness) for one in self.marginals if self.has_own_smoothness)
        correlations = _by_pair(self.name(CORRELATION.stem), self.variables)
        # Gneiting's model needs a mixture of Gaussians, which is what holds in every dimension.
        axes = 0 if self.space_time == GNEITING else len(self.axis_ranges) + (self.space_time == METRIC)
        return Coupling(self.variances, correlations, smoothnesses, axes)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        own = [parameter for one in self.marginals for parameter in one.parameters]
        shapes = {one.name: one for one in own if one.kind is not VARIANCE}
        variances = [one for one in own if one.kind is VARIANCE]
        return *variances, *_correlations(self.coupling, CORRELATION), *shapes.values()

    def curve(self, values: Values) -> tuple[str, float, int]:
        return self.curve_between(values, 0, 0)

    def curve_between(self, values: Values, a: int, b: int) -> tuple[str, float, int]:
        return self.family, (self.marginals[a].curve(values)[1] + self.marginals[b].curve(values)[1]) / 2, self.dim


@dataclass(frozen=True)
class JointModel(Model):
    """The variables' noise is correlated where they were measured at one site."""

    cross: str = COREGIONAL

    def __post_init__(self) -> None:
        if not isinstance(self.cross, str) or self.cross not in CROSSES:
            raise unknown_name("cross", self.cross, CROSSES)
        if not 2 <= len(self.variables) <= MOST_VARIABLES:
            raise InputError(f"--variables takes 2 to {MOST_VARIABLES} names, not {len(self.variables)}")
        if len(set(self.names)) < sum(len(one.names) for one in self.structures) + len(self._noise_parameters):
            raise InputError(f"the variables need a different name each, not {', '.join(self.variables)}")
        if self.cross == PARSIMONIOUS and self.family != PARSIMONIOUS:
            raise InputError(
                f"--cross matern gives each variable its own smoothness in a single Matérn structure, and so does not "
                f"go with --family {self.family}: give --family matern, or leave out --cross"
            )
        super().__post_init__()

    @cached_property
    def structures(self) -> tuple[JointStructure, ...]:
        own = {"variables": self.variables, "has_own_smoothness": self.cross == PARSIMONIOUS}
        return tuple(
            JointStructure(one.family, one.anisotropy, one.dim, one.lonlat, one.number, one.space_time, **own)  # type: ignore[arg-type]
            for one in self.single.structures
        )

    @cached_property
    def single(self) -> Model:
        """The model that each variable has on its own."""
        return Model(self.family, self.anisotropy, self.dim, self.lonlat, None, self.left_out, self.space_time)

    @cached_property
    def nuggets(self) -> tuple[str, ...]:
        return tuple(f"{NUGGET.stem}:{name}" for name in self.variables)

    @cached_property
    def couplings(self) -> tuple[Coupling, ...]:
        noise = Coupling(self.nuggets, _by_pair(NOISE_CORRELATION.stem, self.variables))
        return *(structure.coupling for structure in self.structures), noise

    def names_in_single(self, label: int) -> dict[str, str]:
        """Return for each parameter of the `single` model the one that stands for it in this variable."""
        own = [name for structure in self.structures for name in structure.marginals[label].names]
        return dict(zip(self.single.names, [*own, self.nuggets[label]], strict=True))

    def sills(self, values: Values) -> np.ndarray:
        return np.array([[values[name] for name in one.variances] for one in self.structures]).sum(axis=0)

    def _metric(self, values: Values) -> np.ndarray:
        """A structure counts by its mean share in the variables' variances, which has no unit."""
        sills = self.sills(values)
        shares = {one.variance: np.mean([values[name] for name in one.variances] / sills) for one in self.structures}
        return self.single._metric({**values, **shares})

    @property
    def _noise_parameters(self) -> tuple[Parameter, ...]:
        own = [
            replace(self.single.parameters[self.nugget], name=name, label=at) for at, name in enumerate(self.nuggets)
        ]
        return *own, *_correlations(self.couplings[-1], NOISE_CORRELATION)

    def _features_of(self, structure: Structure) -> set[str]:
        return super()._features_of(structure) | {capabilities.SEVERAL}


def model_of(
    family: str,
    anisotropy: str,
    columns: int,
    lonlat: bool,
    variables: tuple[str, ...] = (),
    cross: str | None = None,
    has_time: bool = False,
    space_time: str | None = None,
) -> Model:
    """Return the model for so many `columns` of coordinates, of which the last may be a time."""
    if cross is not None and not variables:
        raise InputError("--cross needs --variables, whose covariances it describes")
    if space_time is not None and not has_time:
        raise InputError("--space-time needs --time, the column of times")
    shared = (
        family,
        anisotropy,
        columns - has_time,
        lonlat,
        None,
        frozenset[int](),
        (space_time or GNEITING) if has_time else None,
    )
    return JointModel(*shared, variables, cross or COREGIONAL) if variables else Model(*shared)


def _by_pair(stem: str, variables: tuple[str, ...]) -> tuple[str, ...]:
    return tuple(f"{stem}:{a}:{b}" for a, b in itertools.combinations(variables, 2))


def _correlations(coupling: Coupling, kind: Kind) -> list[Parameter]:
    return [Parameter(name, kind, kind.bounds, kind.bounds, may_be_zero=True) for name in coupling.correlations]
