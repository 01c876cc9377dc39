"""A covariance whose variances, ranges, anisotropy and nugget change smoothly (Paciorek and Schervish, 2006).

Each structure has a standard deviation σ(s) and an ellipse Σ(s) at every place. With M = (Σ(s) + Σ(t)) / 2,

    cov(s, t) = σ(s) σ(t) |Σ(s)|^¼ |Σ(t)|^¼ |M|^-½ c(r),    r² = (s - t)ᵀ M⁻¹ (s - t).

That is positive definite for every family that is so in all dimensions. An ellipse is held in the frame of the typical
model, where only its first two axes may be turned.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.model.covariance import Covariance
from lifmpi.model.kernels.blocks import AXES
from lifmpi.model.local_parameters import Surfaces
from lifmpi.model.parameters import Values
from lifmpi.model.specification import Model

SHAPE = AXES + 2  # the entries of a `Shapes` row: see there
_NUGGET_OFFSET = 0.01  # of the regions' mean nugget, which is added so that a nugget of 0 has a logarithm
_ROUNDING = 1e-12  # of a logarithm. A parameter whose regions differ by no more does not vary


class Shapes(NamedTuple):
    """What the covariance needs to know of some points."""

    sd: np.ndarray  # of the field, over that of the typical model
    # (structures, SHAPE, points): the diagonal of Σ / 2, its entry between the first two axes, and |Σ|^¼ σ / sd, with
    # σ relative to its typical value too
    structures: np.ndarray


@dataclass(frozen=True)
class LocalModels:
    """The logarithms of each structure's variance and ellipse, relative to the typical ones, and of the nugget."""

    surfaces: Surfaces  # of those logarithms that differ
    sources: np.ndarray  # for each logarithm its surface, or -1 if it is 0 everywhere
    nugget_offset: float  # 0 if the nugget does not vary; otherwise its surface is the last

    @classmethod
    def of(cls, typical: Covariance, centres: np.ndarray, regions: Sequence[Values]) -> "LocalModels":
        model, values, columns = typical.model, typical.values, []
        for structure in model.structures:
            variances = np.array([own[structure.variance] for own in regions]) / values[structure.variance]
            roots = structure.transform(values) @ np.linalg.inv([structure.transform(own) for own in regions])
            squares, axes = np.linalg.eigh(roots @ roots.transpose(0, 2, 1))
            logs = np.zeros((len(regions), AXES, AXES))
            logs[:, : roots.shape[1], : roots.shape[1]] = axes * np.log(squares)[:, None] @ axes.transpose(0, 2, 1)
            columns += [*np.einsum("rii->ir", logs), logs[:, 0, 1], np.log(variances)]
        distinct: list[np.ndarray] = []
        sources = []
        for column in columns:  # an isotropic model has the same on every axis
            twins = [at for at, one in enumerate([0 * column, *distinct]) if np.abs(column - one).max() <= _ROUNDING]
            sources.append(twins[0] - 1 if twins else len(distinct))
            distinct += [] if twins else [column]
        nuggets = np.array([own[model.nugget] for own in regions])
        offset = _NUGGET_OFFSET * float(nuggets.mean()) if np.ptp(nuggets) else 0.0
        distinct += [np.log(nuggets + offset)] if offset else []
        heights = np.reshape(distinct, (len(distinct), len(regions))).T
        return cls(Surfaces.through(centres, heights, typical.metric()), np.reshape(sources, (-1, SHAPE)), offset)

    @property
    def stretched_axes(self) -> np.ndarray:
        """For each structure, the number of axes beyond which Σ is 1 everywhere: none, or at least two."""
        is_varied = self.sources[:, :-1] >= 0
        return np.where(is_varied[:, 2:AXES].any(axis=1), AXES, 2 * is_varied.any(axis=1)).astype(np.int32)

    def logarithms(self, points: np.ndarray) -> np.ndarray:
        """Return (structures, SHAPE, points)."""
        found = self.surfaces.at(points, slice(self.sources.max() + 1))
        return np.vstack([found, np.zeros(len(points))])[self.sources]

    def nuggets(self, points: np.ndarray) -> np.ndarray:
        return np.maximum(np.exp(self.surfaces.at(points, slice(-1, None))[0]) - self.nugget_offset, 0.0)


class NonstationaryCovariance(Covariance):
    """`values` are the typical ones, and so is all that takes no points. It has no derivatives."""

    def __init__(self, model: Model, values: Values, local: LocalModels) -> None:
        super().__init__(model, values)
        self.local = local

    @classmethod
    def through(cls, typical: Covariance, centres: np.ndarray, regions: Sequence[Values]) -> "NonstationaryCovariance":
        """Return the covariance that has about these parameters at these points."""
        return cls(typical.model, typical.values, LocalModels.of(typical, centres, regions))

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.model, self.values, self.local)

    @property
    def shares(self) -> np.ndarray:
        """Of the structures, in the typical sill."""
        return np.array([self.values[name] for name in self.model.variances]) / self.sill

    def shapes(self, points: np.ndarray) -> Shapes:
        logs = self.local.logarithms(points)
        variances, out = np.exp(logs[:, -1]), np.empty_like(logs)
        sills = sum(share * variance for share, variance in zip(self.shares, variances, strict=True))
        # The exponential of a symmetric 2 × 2 matrix, from its mean diagonal and the rest.
        mean, half, skew = (logs[:, 0] + logs[:, 1]) / 2, (logs[:, 0] - logs[:, 1]) / 2, logs[:, AXES]
        size, length = np.exp(mean) / 2, np.maximum(np.sqrt(half**2 + skew**2), 1e-100)
        even, odd = size * np.cosh(length), size * np.sinh(length) / length
        out[:, 0], out[:, 1], out[:, AXES] = even + odd * half, even - odd * half, odd * skew
        out[:, 2:AXES] = np.exp(logs[:, 2:AXES]) / 2
        out[:, -1] = np.sqrt(4 * size * np.sqrt(out[:, 2] * out[:, 3]) * variances / sills)
        return Shapes(np.sqrt(sills), out)

    def sills_at(self, points: np.ndarray) -> np.ndarray:
        return self.sill * self.shapes(points.reshape(-1, points.shape[-1])).sd.reshape(points.shape[:-1]) ** 2

    def nuggets_at(self, points: np.ndarray) -> np.ndarray:
        return self.local.nuggets(points) if self.local.nugget_offset else super().nuggets_at(points)

    def values_at(self, points: np.ndarray) -> dict[str, np.ndarray]:
        found, shapes = super().values_at(points), self.shapes(points).structures
        for structure, logs, shape in zip(self.model.structures, self.local.logarithms(points), shapes, strict=True):
            found[structure.variance] *= np.exp(logs[-1])
            for name in structure.ranges:
                found[name] *= np.exp(logs[structure.axis_ranges.index(name)] / 2)
            if structure.angle and logs[AXES].any():
                frame = 2 * shape[np.array([[0, AXES], [AXES, 1]])]
                back = np.linalg.inv(structure.transform(self.values))
                (xx, xy), (_, yy) = np.einsum("ai,ijm,bj->abm", back, frame, back)
                long = (xx + yy) / 2 + np.hypot((xx - yy) / 2, xy)
                ranges = np.sqrt(long), np.sqrt((xx * yy - xy**2) / long)
                found |= dict(zip(structure.ranges, ranges, strict=True))
                found[structure.angle] = np.degrees(np.arctan2(2 * xy, xx - yy) / 2) % 180
        return found | {self.model.nugget: self.nuggets_at(points)}

    def between(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        result = np.zeros((*points.shape[:-1], others.shape[-2]))
        own, theirs = self._per_structure(points), self._per_structure(others)
        for structure, one, other in zip(self.model.structures, own, theirs, strict=True):
            one, other = one[..., :, None], other[..., None, :]
            (x, y, z, t), (xx, yy, zz, tt, xy) = one[:AXES] - other[:AXES], one[AXES:-1] + other[AXES:-1]
            plane = xx * yy - xy**2
            squares = (yy * x**2 - 2 * xy * x * y + xx * y**2) / plane + z**2 / zz + t**2 / tt
            factors = self.values[structure.variance] * one[-1] * other[-1] / np.sqrt(plane * zz * tt)
            result += factors * (1 - structure.variogram(self.values, squares))
        return result

    def _per_structure(self, points: np.ndarray) -> np.ndarray:
        """Return for each structure the points in its frame, and then their shapes, with σ not divided by the sd."""
        flat = points.reshape(-1, points.shape[-1])
        sd, shapes = self.shapes(flat)
        shapes[:, -1] *= sd
        places = np.zeros((len(shapes), AXES, len(flat)))
        for own, structure in zip(places, self.model.structures, strict=True):
            own[: flat.shape[1]] = transformed(flat, structure.transform(self.values)).T
        return np.hstack([places, shapes]).reshape(len(shapes), AXES + SHAPE, *points.shape[:-1])
