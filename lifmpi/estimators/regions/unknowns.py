"""The vector that is searched, and each region's parameters as a function of it."""

import numpy as np
from scipy import sparse

from lifmpi.estimators.regions import rules
from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.parameters import Values


class Unknowns:
    """A free parameter has an unknown for each region if it varies, and otherwise one, on the search scale. But:

    - Where a structure's ranges vary, the unknown of a further one is the logarithm of its ratio to the first.
    - An ellipse that turns has the unknowns m, a cos 2θ and a sin 2θ, for log ranges m ± a. A circle has no angle, but
      is an ordinary point among these.
    - A nugget that varies has the unknown log(nugget + `nugget_offset`), so that it can still reach 0.
    """

    def __init__(
        self, space: ParameterSpace, regions: int, fields: dict[str, tuple[str, ...]], nugget_offset: float
    ) -> None:
        self.space, self.regions, self.fields, self._offset = space, regions, fields, nugget_offset
        self.varying, free = [name for names in fields.values() for name in names], space.free
        structures = [one for one in space.model.structures if set(one.ranges) & set(self.varying)]
        turning = [one for one in structures if one.angle in self.varying]
        self._ellipses = [[free.index(name) for name in (*one.ranges, *one.angles)] for one in turning]
        self._ratios = {name: one.ranges[0] for one in structures if one not in turning for name in one.ranges[1:]}
        self._nugget = [free.index(space.model.nugget)] if space.model.nugget in fields else []

        ends = np.cumsum([regions if name in self.varying else 1 for name in free]).tolist()
        self.places = {name: np.arange(*span) for name, *span in zip(free, [0, *ends], ends, strict=False)}
        self.names = np.repeat(free, np.diff([0, *ends]))
        rows, columns = [], []
        for at, name in enumerate(free):
            for source in filter(None, (name, self._ratios.get(name))):
                rows.append(np.arange(regions) * len(ends) + at)
                columns.append(np.broadcast_to(self.places[source], regions))
        entries = np.concatenate(rows), np.concatenate(columns)
        # From the unknowns to the coordinates of one region after the other, which are one for each free parameter.
        self.spread = sparse.csr_array((np.ones(len(entries[0])), entries), shape=(regions * len(ends), ends[-1]))

        self._ends = np.array([space.vector({name: own[end] for name, own in space.bounds.items()}) for end in (0, 1)])
        self._ends[:, self._nugget] = np.log(self._ends[:, self._nugget] + self._offset)
        strides = np.array([space.model.parameters[name].kind.longest_step for name in free])
        strides[self._nugget] = rules.LONGEST_STEP
        if space.model.is_nested:
            strides[np.isin(free, space.model.variances)] = rules.LONGEST_STEP
        for _, *shape in self._ellipses:
            self._ends[:, shape] = np.log(rules.LONGEST_ELLIPSE) / 2 * np.array([[-1], [1]])
            strides[shape] = rules.LONGEST_STEP / 2
        self.strides = self._repeated(strides)

    def uniform(self, values: Values) -> np.ndarray:
        """Return the position at which all regions have these values."""
        vector = self.space.vector(values)
        vector[self._nugget] = np.log(vector[self._nugget] + self._offset)
        for places in self._ellipses:
            long, short, angle = vector[places]
            vector[places] = np.array([long + short, *((long - short) * np.cos(2 * angle - [0, np.pi / 2]))]) / 2
        firsts = {name: self.space.vector(values, [first])[0] for name, first in self._ratios.items()}
        return self._repeated(vector - [firsts.get(name, 0.0) for name in self.space.free])

    def local(self, position: np.ndarray) -> list[dict[str, float]]:
        return self._values(self._coordinates(position))

    def typical(self, position: np.ndarray) -> dict[str, float]:
        """Return the model at the mean of the regions' coordinates, which for most parameters is the geometric mean."""
        return self._values(self._middle(position))[0]

    def jacobians(self, position: np.ndarray) -> np.ndarray:
        """Return for each region the slopes of its free parameters, on the search scale, in its coordinates."""
        return self._searched(self._coordinates(position))[1]

    def typical_jacobian(self, position: np.ndarray) -> np.ndarray:
        return self._searched(self._middle(position))[1][0]

    def bounds(self, position: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest step that keeps every region inside the parameters' bounds."""
        ends = self._ends.copy()
        for name, first in self._ratios.items():
            ends[:, self.space.free.index(name)] -= [end(position[self.places[first]]) for end in (np.min, np.max)]
        low, high = map(self._repeated, ends)
        below, above = np.minimum(low - position, 0.0), np.maximum(high - position, 0.0)
        near = 1e-12 * np.abs(position)
        return np.where(below < -near, below, 0.0), np.where(above > near, above, 0.0)

    def _repeated(self, vector: np.ndarray) -> np.ndarray:
        return np.repeat(vector, [len(places) for places in self.places.values()])

    def _coordinates(self, position: np.ndarray) -> np.ndarray:
        return (self.spread @ position).reshape(self.regions, -1)

    def _middle(self, position: np.ndarray) -> np.ndarray:
        coordinates = self._coordinates(position)
        return coordinates[:1] + (coordinates - coordinates[0]).mean(axis=0)

    def _searched(self, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the free parameters on the search scale, and their slopes."""
        vectors, slopes = coordinates.copy(), np.tile(np.eye(coordinates.shape[1]), (len(coordinates), 1, 1))
        for at in self._nugget:
            slopes[:, at, at] = np.exp(coordinates[:, at])
            vectors[:, at] = self._offset * np.expm1(coordinates[:, at] - np.log(self._offset))
        for places in self._ellipses:
            middle, x, y = coordinates[:, places].T
            half, twice = np.maximum(np.hypot(x, y), rules.ROUNDEST), np.arctan2(y, x)
            vectors[:, places] = np.column_stack([middle + half, middle - half, twice / 2])
            one, cos, sin = np.ones(len(x)), np.cos(twice), np.sin(twice)
            own = [[one, cos, sin], [one, -cos, -sin], [0 * one, -sin / (2 * half), cos / (2 * half)]]
            slopes[:, np.array(places)[:, None], places] = np.moveaxis(np.array(own), 2, 0)
        return vectors, slopes

    def _values(self, coordinates: np.ndarray) -> list[dict[str, float]]:
        found = []
        for vector in self._searched(coordinates)[0].tolist():
            values = dict(self.space.fixed)
            for (name, (low, high)), position in zip(self.space.bounds.items(), vector, strict=True):
                value = min(max(self.space.model.parameters[name].from_search(position), low), high)
                near = [end for end in (low, high) if abs(value - end) <= 1e-10 * abs(value)]
                values[name] = near[0] if near else value
            found.append({name: values[name] for name in self.space.model.names})
        return found
