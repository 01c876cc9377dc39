"""The vector that is searched, and each region's parameters as a linear function of it."""

import numpy as np
from scipy import sparse

from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.parameters import Values


def varying_names(space: ParameterSpace) -> list[str]:
    """Return what differs between regions. The first range stands for all: they keep their ratios."""
    ranges = space.model.ranges
    return [name for name in space.model.variances if name in space.free] + (
        [ranges[0]] if set(ranges) <= set(space.free) else []
    )


class Unknowns:
    """A free parameter has an unknown for each region if it varies, and otherwise one, on the search scale.

    Where the first range varies, the unknown of a further one is the logarithm of its ratio to the first.
    """

    def __init__(self, space: ParameterSpace, regions: int) -> None:
        self.space, self.regions, self.varying = space, regions, varying_names(space)
        first, *further = space.model.ranges
        self._first, self._ratios = first, further if first in self.varying else []
        ends = np.cumsum([regions if name in self.varying else 1 for name in space.free]).tolist()
        self.places = {name: np.arange(*span) for name, *span in zip(space.free, [0, *ends], ends, strict=False)}
        self.names = np.repeat(space.free, np.diff([0, *ends]))
        rows, columns = [], []
        for at, name in enumerate(space.free):
            for source in [name, first] if name in self._ratios else [name]:
                rows.append(np.arange(regions) * len(ends) + at)
                columns.append(np.broadcast_to(self.places[source], regions))
        entries = np.concatenate(rows), np.concatenate(columns)
        # From the unknowns to the free parameters of one region after the other.
        self.spread = sparse.csr_array((np.ones(len(entries[0])), entries), shape=(regions * len(ends), ends[-1]))
        self._ends = [space.vector({name: ends[side] for name, ends in space.bounds.items()}) for side in (0, 1)]
        strides = np.array([space.model.parameters[name].kind.longest_step for name in space.free])
        self.strides = self._unknowns(strides, np.zeros(1))

    def uniform(self, values: Values) -> np.ndarray:
        """Return the position at which all regions have these values."""
        return self._unknowns(self.space.vector(values), self.space.vector(values, [self._first]))

    def local(self, position: np.ndarray) -> list[dict[str, float]]:
        return [self._values(vector) for vector in self._vectors(position)]

    def typical(self, position: np.ndarray) -> dict[str, float]:
        """Return the geometric mean of the regions' models."""
        vectors = self._vectors(position)
        return self._values(vectors[0] + (vectors - vectors[0]).mean(axis=0))

    def bounds(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest step that keeps every region inside the parameters' bounds."""
        first = position[self.places[self._first]] if self._ratios else np.zeros(1)
        low, high = self._unknowns(self._ends[0], first.min()), self._unknowns(self._ends[1], first.max())
        below, above = np.minimum(low - position, 0.0), np.maximum(high - position, 0.0)
        near = 1e-12 * np.abs(position)
        return np.where(below < -near, below, 0.0), np.where(above > near, above, 0.0)

    def _unknowns(self, vector: np.ndarray, first_range: np.ndarray) -> np.ndarray:
        own = vector - first_range * np.isin(self.space.free, self._ratios)
        return np.repeat(own, [len(places) for places in self.places.values()])

    def _vectors(self, position: np.ndarray) -> np.ndarray:
        return (self.spread @ position).reshape(self.regions, -1)

    def _values(self, vector: np.ndarray) -> dict[str, float]:
        values = dict(self.space.fixed)
        for (name, bounds), position in zip(self.space.bounds.items(), vector.tolist(), strict=True):
            value = self.space.model.parameters[name].from_search(position)
            near = [end for end in bounds if abs(value - end) <= 1e-10 * abs(value)]
            values[name] = near[0] if near else value
        return {name: values[name] for name in self.space.model.names}
