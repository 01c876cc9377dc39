"""A model at given values. Kernels and methods learn from it all that they know of families, structures and noise."""

from collections.abc import Collection
from functools import cached_property, lru_cache, partial, reduce
from typing import Any

import numpy as np

from lifmpi.data.geometry import corners, transformed
from lifmpi.model.families import tables
from lifmpi.model.kernels.blocks import AXES, FORM, STEPS
from lifmpi.model.kernels.lookup import look_up, stacked
from lifmpi.model.kernels.time_tables import time_tables
from lifmpi.model.parameters import Values
from lifmpi.model.specification import Model
from lifmpi.model.structure import Structure
from lifmpi.parallel.peers import ALONE, Peers

TAPER = ("wendland", 0.0, 3)
# In `Covariance.slopes`, in place of a layer: the derivative that scales the whole field, and that of the noise.
WHOLE_FIELD, NOISE = -1, -2
NO_SHARES = np.empty(0)


class Covariance:
    """cov(s, t) = Σₖ varianceₖ · (1 - γₖ(s - t)), with derivatives in the parameters `by`, on the search scale.

    Kernels get `terms`, from which `blocks.fill` computes `layers`: each γₖ, and after it its derivatives. Between
    ranks only the parameters travel.
    """

    def __init__(self, model: Model, values: Values, by: Collection[str] = ()) -> None:
        self.model, self.values = model, dict(values)
        self.by = tuple(name for name in model.names if name in by)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.values, self.by)

    def without_derivatives(self) -> "Covariance":
        return type(self)(self.model, self.values) if self.by else self

    def without_nugget(self) -> "Covariance":
        return Covariance(self.model, {**self.values, self.model.nugget: 0.0}, self.by)

    @cached_property
    def layers(self) -> tuple[str, ...]:
        return self._layers_of_structures()

    def _layers_of_structures(self) -> tuple[str, ...]:
        names = []
        for structure in self.model.structures:
            names += [structure.variance, *(name for name in structure.geometric if name in self.by)]
            names += [str(structure.smoothness)] if self._is_by_smoothness(structure) else []
            names += [name for name in structure.temporal if name in self.by]
        return tuple(names)

    @property
    def sill(self) -> float:
        return self.model.sill(self.values)

    @property
    def unit(self) -> float:
        """The variance by which the conditional kernel divides all covariances."""
        return self.sill

    def sills_at(self, points: np.ndarray) -> np.ndarray:
        return np.full(points.shape[:-1], self.sill)

    @property
    def nugget(self) -> float:
        return self.values[self.model.nugget]

    def metric(self, coords: np.ndarray | None = None, peers: Peers = ALONE) -> np.ndarray:
        """With a time it depends on the `coords`, or points, of all peers."""
        if not self.model.space_time or coords is None:
            return self.model.metric(self.values)
        (first,), (last,) = corners(coords[:, -1:], peers)
        return self.model.metric(self.values, last - first, peers.count(len(coords)))

    def noise(self, known: np.ndarray, points: np.ndarray, shares: np.ndarray = NO_SHARES) -> np.ndarray:
        """Return the whole noise variance of the observations at these points.

        Some may be `known`, and a mean of readings has only a share of the nugget. Either array may be empty.
        """
        nuggets = self.nuggets_at(points) * shares if shares.size else self.nuggets_at(points)
        return known + nuggets if known.size else nuggets

    def nuggets_at(self, points: np.ndarray) -> np.ndarray:
        return np.full(len(points), float(self.nugget))

    def values_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        """Return every parameter at these points."""
        return {name: np.full(len(points), float(self.values[name])) for name in self.model.names}

    # For kernels.

    @cached_property
    def terms(self) -> tuple[np.ndarray, ...]:
        """See `blocks.Terms`."""
        return *self._terms_of_structures(), np.empty((0, 4)), np.empty(0)

    def _terms_of_structures(self) -> tuple[np.ndarray, ...]:
        structures, values, taper = self.model.structures, self.values, self.model.taper
        transforms = [structure.frame(values) for structure in structures]
        curves = [structure.curve(values) for structure in structures]
        if taper:
            transforms, curves = [*transforms, np.eye(self.model.geometry.axes) / taper], [*curves, TAPER]
        forms, plan = np.zeros((len(structures), FORM, FORM)), np.zeros((len(structures), STEPS), np.int32)
        for at, structure in enumerate(structures):
            geometric = [name for name in structure.geometric if name in self.by]
            for place, name in enumerate(geometric):
                forms[at, place] = structure.form(values, name)
            is_round = structure.anisotropy == "none" and not structure.space_time
            wanted = [self._is_by_smoothness(structure), *(name in self.by for name in structure.temporal)]
            plan[at, : 2 + len(wanted)] = len(geometric), len(geometric) * is_round, *wanted
        times = _of_times(tuple(one.time_curve(values) for one in structures if one.temporal))
        return np.array(transforms), _stacked(tuple(curves)), forms, plan, times

    @property
    def place_rows(self) -> int:
        """The rows that `blocks.place` fills."""
        return AXES * (len(self.terms[0]) + bool(self.model.variables))

    @cached_property
    def constants(self) -> np.ndarray:
        """A layer stands for the matrix constant - layer: a correlation, or its derivative."""
        return np.array([float(name in self.model.variances) for name in self.layers])

    @cached_property
    def mixture(self) -> np.ndarray:
        """The weight of each layer in the variogram over the sill; empty if the first layer is that variogram."""
        return self._owners() * self.constants / self.sill if self.model.is_nested else np.empty(0)

    @cached_property
    def slopes(self) -> np.ndarray:
        """For each of `by`, a row (layer, constant, share): the derivative is sill · share · (constant - layer)."""
        shares = self._owners() / self.sill
        rows = {name: (at, self.constants[at], shares[at]) for at, name in enumerate(self.layers)}
        rows[self.model.nugget] = NOISE, 0.0, 0.0
        if not self.model.is_nested:
            rows[self.layers[0]] = WHOLE_FIELD, 0.0, 0.0
        return np.array([rows[name] for name in self.by], dtype=float).reshape(-1, 3)

    # For methods that write the observations' covariance as a sum of matrices: the layers', then diagonal ones.

    @property
    def matrices(self) -> tuple[str, ...]:
        """Each is named after its parameter. That of known noise, if there is any, follows them and has no name."""
        return (*self.layers, self.model.nugget) if self.nugget or self.model.nugget in self.by else self.layers

    @property
    def weighing(self) -> np.ndarray:
        """See `blocks.weigh`. It is empty if the matrices are the layers as they stand."""
        return np.empty((0, 0))

    def diagonals(self, known: np.ndarray, points: np.ndarray, shares: np.ndarray = NO_SHARES) -> np.ndarray:
        """Return the diagonal matrices, as columns."""
        columns = np.ones((len(points), len(self.matrices) - len(self.layers) + bool(known.size)))
        if shares.size:
            columns *= shares[:, None]
        if known.size:
            columns[:, -1] = known
        return columns

    def weights(self, has_known_noise: bool) -> np.ndarray:
        """Return the covariance as a combination of the matrices."""
        own = [self.values[name] if name in self.model.linear_names else 0.0 for name in self.matrices]
        return np.array([*own, 1.0] if has_known_noise else own)

    def jacobian(self, has_known_noise: bool) -> np.ndarray:
        """Return a row for each of `by`: its derivative as a combination of the matrices."""
        scales, rows = np.append(self._owners(), 1.0), np.zeros((len(self.by), len(self.matrices) + has_known_noise))
        for row, at in zip(rows, map(self.matrices.index, self.by), strict=True):
            row[at] = scales[at]
        return rows

    # In NumPy.

    def tapered(self, variogram: np.ndarray, squared_distance: np.ndarray | float) -> np.ndarray:
        """Return a variogram with the taper applied, if there is one."""
        if not self.model.taper:
            return variogram
        return variogram + (1 - variogram) * look_up(tables(*TAPER)[0], squared_distance / self.model.taper**2)[0]

    def between(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """Return the dense covariance of the field, without noise. The two may be stacks of sets of points."""
        plain = squared_distances(points, others, np.eye(self.model.geometry.axes)) if self.model.taper else 0.0
        result = np.zeros((*points.shape[:-1], others.shape[-2]))
        for structure in self.model.structures:
            variogram = structure.variogram_by(self.values, partial(squared_distances, points, others))
            result += self.values[structure.variance] * (1 - self.tapered(variogram, plain))
        return result

    def noise_between(self, points: np.ndarray) -> np.ndarray | float:
        """Return the covariance of the noise of different observations."""
        return 0.0

    def variograms(self, direction: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Return varianceₖ · γₖ at `distances` along a unit vector, with a first axis for the structures."""
        parts = []
        for structure in self.model.structures:
            variogram = self.tapered(structure.variogram_along(self.values, direction, distances), distances**2)
            parts.append(self.values[structure.variance] * variogram)
        return np.array(parts)

    def parts(self) -> list["Covariance"]:
        """Return the structures that have a variance, each on its own."""
        used = [structure for structure in self.model.structures if self.values[structure.variance]]
        return [Covariance(self.model.with_only([structure]), self.values) for structure in used]

    def _is_by_smoothness(self, structure: Structure) -> bool:
        return any(one.smoothness in self.by for one in structure.marginals)

    def _owners(self) -> np.ndarray:
        """Return, for each layer, the variance of its structure."""
        variances = {name: self.values[one.variance] for one in self.model.structures for name in one.names}
        return np.array([variances[name] for name in self.layers])


def squared_distances(points: np.ndarray, others: np.ndarray, transform: np.ndarray) -> np.ndarray:
    own, theirs = (
        transformed(one.reshape(-1, one.shape[-1]), transform).T.reshape(len(transform), *one.shape[:-1])
        for one in (points, others)
    )
    return reduce(np.add, ((a[..., :, None] - b[..., None, :]) ** 2 for a, b in zip(own, theirs, strict=True)))


@lru_cache(maxsize=2)
def _stacked(curves: tuple[tuple[str, float, int], ...]) -> np.ndarray:
    return tables(*curves[0]) if len(curves) == 1 else stacked([one for curve in curves for one in tables(*curve)])


@lru_cache(maxsize=2)
def _of_times(curves: tuple[tuple[float, float, int], ...]) -> np.ndarray:
    return stacked([one for curve in curves for one in time_tables(*curve)])
