"""The `Covariance` of several variables. Its points end in the tags of `data/variables.py`.

The layers are those of one variable, and last one that marks pairs at the same site. Every matrix that a kernel needs
is a sum of layers, each times a weight that depends on the two variables of an entry.
"""

from collections.abc import Collection, Iterator
from functools import cached_property, lru_cache, partial

import numpy as np

from lifmpi.data.variables import TAGS, labels_of
from lifmpi.model.coupling import Coupling
from lifmpi.model.covariance import NO_SHARES, Covariance, squared_distances
from lifmpi.model.families import tables
from lifmpi.model.joint import JointModel
from lifmpi.model.kernels.blocks import LABELS
from lifmpi.model.kernels.lookup import stacked
from lifmpi.model.parameters import Values
from lifmpi.model.specification import Model

Term = tuple[int, np.ndarray]  # a layer, and its weights (variables, variables)


class JointCovariance(Covariance):
    model: JointModel

    @property
    def unit(self) -> float:
        return 1.0

    @cached_property
    def layers(self) -> tuple[str, ...]:
        return *self._layers_of_structures(), self.model.nugget

    def sills_at(self, points: np.ndarray) -> np.ndarray:
        return self.model.sills(self.values)[labels_of(points)]

    def noise(self, known: np.ndarray, points: np.ndarray, shares: np.ndarray = NO_SHARES) -> np.ndarray:
        return np.diag(self._matrices[-1])[labels_of(points)] * points[..., -1] ** 2

    # For the conditional kernel, which works with each variable in units of its own sill.

    @cached_property
    def terms(self) -> tuple[np.ndarray, ...]:
        transforms, splines, forms, plan, times = self._terms_of_structures()
        first, count = self.model.structures[0], len(self._units)
        if first.has_own_smoothness:
            splines = _in_a_row(
                tuple(first.curve_between(self.values, a, b) for a in range(count) for b in range(a + 1))
            )
        mixing = np.zeros((LABELS, LABELS, 4))
        for at, matrix in enumerate([_off_diagonal(self._matrices[-1]), *self._matrices[:-1]]):
            mixing[:count, :count, at] = matrix * np.outer(self._units, self._units)
        return transforms, splines, forms, plan, times, mixing.reshape(-1, 4), self._units

    @cached_property
    def mixture(self) -> np.ndarray:
        """1 for each layer that is a variogram, and 0 for the others."""
        return np.isin(self.layers, [structure.variance for structure in self.model.structures]).astype(float)

    @cached_property
    def slopes(self) -> np.ndarray:
        """Rows (parameter, layer, a, b, weight), in the order of `by`: the terms of each derivative."""
        rows = []
        for at, name in enumerate(self.by):
            layer, weights = self._derivatives[name]
            weights = weights * np.outer(self._units, self._units)
            rows += [(at, layer, a, b, weights[a, b]) for a, b in np.argwhere(weights)]
        return np.array(rows, dtype=float).reshape(-1, 5)

    # For the LIF loss. A matrix is one entry of a coupling, or the derivative in a parameter of the correlations.

    @cached_property
    def matrices(self) -> tuple[str, ...]:
        return *self._fields, *self.model.nuggets

    @cached_property
    def constants(self) -> np.ndarray:
        return np.zeros(len(self._fields))

    @cached_property
    def weighing(self) -> np.ndarray:
        rows, count = np.zeros((len(self._fields), 2 + LABELS**2)), len(self._units)
        for row, (layer, weights) in zip(rows, self._fields.values(), strict=True):
            row[:2], row[2:].reshape(LABELS, LABELS)[:count, :count] = (layer, self.mixture[layer]), weights
        return rows

    def diagonals(self, known: np.ndarray, points: np.ndarray, shares: np.ndarray = NO_SHARES) -> np.ndarray:
        return np.diag(self._units**-2)[labels_of(points)] * points[:, -1:] ** 2

    def weights(self, has_known_noise: bool) -> np.ndarray:
        own: dict[str, float] = {}
        for coupling, matrix in zip(self.model.couplings, self._matrices, strict=True):
            own |= self._in_entries(coupling, matrix)
        return np.array([own.get(name, 0.0) for name in self.matrices])

    def jacobian(self, has_known_noise: bool) -> np.ndarray:
        owners = {name: one for one in self.model.couplings for name in (*one.variances, *one.correlations)}
        rows = [
            self._in_entries(owners[name], self._derivatives[name][1]) if name in owners else {name: 1.0}
            for name in self.by
        ]
        return np.array([[row.get(name, 0.0) for name in self.matrices] for row in rows]).reshape(
            -1, len(self.matrices)
        )

    # In NumPy.

    def between(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        first, second = np.broadcast_arrays(labels_of(points)[..., :, None], labels_of(others)[..., None, :])
        result = np.zeros(first.shape)
        for structure, matrix in zip(self.model.structures, self._matrices, strict=False):
            for a, b in np.ndindex(*matrix.shape):
                if (among := (first == a) & (second == b)).any():
                    curve, squared = (
                        structure.curve_between(self.values, a, b),
                        partial(_of_pairs, points, others, among),
                    )
                    result[among] += matrix[a, b] * (1 - structure.variogram_by(self.values, squared, curve))
        return result

    def noise_between(self, points: np.ndarray) -> np.ndarray:
        labels, roots, places = labels_of(points), points[..., -1], points[..., :-TAGS]
        is_same_site = (places[..., :, None, :] == places[..., None, :, :]).all(axis=-1)
        cross = _off_diagonal(self._matrices[-1])[labels[..., :, None], labels[..., None, :]]
        return cross * is_same_site * roots[..., :, None] * roots[..., None, :]

    def cross_variogram(self, a: int, b: int, direction: np.ndarray, distances: np.ndarray) -> np.ndarray:
        """Return ½ E (a(s) - a(t)) (b(s) - b(t)), noise included, at `distances` along a unit vector."""
        result = np.full(len(distances), self._matrices[-1][a, b])
        for structure, matrix in zip(self.model.structures, self._matrices, strict=False):
            curve = structure.curve_between(self.values, a, b)
            result += matrix[a, b] * structure.variogram_along(self.values, direction, distances, curve)
        return result

    def at_one_site(self) -> np.ndarray:
        """Return the covariances of the variables' measurements."""
        return np.sum(self._matrices, axis=0)

    @cached_property
    def _matrices(self) -> list[np.ndarray]:
        return [coupling.matrix(self.values) for coupling in self.model.couplings]

    @cached_property
    def _units(self) -> np.ndarray:
        return self.model.sills(self.values) ** -0.5

    @cached_property
    def _derivatives(self) -> dict[str, Term]:
        found: dict[str, Term] = {}
        for coupling, matrix, layer in zip(self.model.couplings, self._matrices, self._first_layers, strict=True):
            variances = np.diag(matrix)
            for a, name in enumerate(coupling.variances):
                # That of the logarithm, or for a nugget that of the variance itself.
                scale = 1 / (variances[a] or 1.0) if name in self.model.nuggets else 1.0
                found[name] = layer, scale * matrix * _shares_of(a, np.ones(len(matrix)))
            for (a, b), name in zip(coupling.pairs, coupling.correlations, strict=True):
                found[name] = layer, _entry(a, b, len(matrix)) * np.sqrt(variances[a]) * np.sqrt(variances[b])
        return found | dict(self._shape_derivatives())

    def _shape_derivatives(self) -> Iterator[tuple[str, Term]]:
        for structure, matrix in zip(self.model.structures, self._matrices, strict=False):
            own = structure.coupling.smoothnesses
            for name in (
                name
                for name in (*structure.geometric, *structure.temporal, *(own or [structure.smoothness]))
                if name in self.by
            ):
                layer = self.layers.index(str(structure.smoothness) if name in own else name)
                shares = _shares_of(own.index(name), np.array([self.values[one] for one in own])) if name in own else 1
                yield name, (layer, matrix * shares)

    @cached_property
    def _fields(self) -> dict[str, Term]:
        """The matrices that are not diagonal. Those of entries are in the variables' units."""
        found, count, scales = {}, len(self._units), 1 / np.outer(self._units, self._units)
        for coupling, layer in zip(self.model.couplings, self._first_layers, strict=True):
            for (a, b), name in _entries(coupling):
                if name not in self.model.nuggets:
                    found[name] = layer, _entry(a, b, count) * scales
        return found | dict(self._shape_derivatives())

    @property
    def _first_layers(self) -> list[int]:
        return [*np.flatnonzero(self.mixture).tolist(), len(self.layers) - 1]

    def _in_entries(self, coupling: Coupling, matrix: np.ndarray) -> dict[str, float]:
        return {name: matrix[a, b] * self._units[a] * self._units[b] for (a, b), name in _entries(coupling)}


def covariance_of(model: Model, values: Values, by: Collection[str] = ()) -> Covariance:
    return (JointCovariance if model.variables else Covariance)(model, values, by)


def _of_pairs(points: np.ndarray, others: np.ndarray, among: np.ndarray, transform: np.ndarray) -> np.ndarray:
    return squared_distances(points[..., :-TAGS], others[..., :-TAGS], transform)[among]


def _entries(coupling: Coupling) -> list[tuple[tuple[int, int], str]]:
    own = [((a, a), name) for a, name in enumerate(coupling.variances)]
    return [*own, *zip(coupling.pairs, coupling.correlations, strict=True)]


def _entry(a: int, b: int, count: int) -> np.ndarray:
    matrix = np.zeros((count, count))
    matrix[a, b] = matrix[b, a] = 1.0
    return matrix


def _shares_of(a: int, sizes: np.ndarray) -> np.ndarray:
    """Return for each pair of variables the share that variable a has in the sum of their sizes."""
    own = np.where(np.arange(len(sizes)) == a, sizes, 0.0)
    return (own + own[:, None]) / (sizes + sizes[:, None])


def _off_diagonal(matrix: np.ndarray) -> np.ndarray:
    return matrix - np.diag(np.diag(matrix))


@lru_cache(maxsize=2)
def _in_a_row(curves: tuple[tuple[str, float, int], ...]) -> np.ndarray:
    return stacked([*np.concatenate([tables(*curve) for curve in curves], axis=1)])
