"""The mean: its regressors, scaled to [-1, 1] so that units and offsets cost no digits."""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.points import corners, unwrapped, western_edge
from lifmpi.runtime.errors import InputError, unknown_name

MEANS = ("constant", "zero", "linear")


@dataclass(frozen=True)
class Trend:
    mean: str
    names: tuple[str, ...]
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    western_edge: float | None  # where longitude jumps, if it is a regressor

    @classmethod
    def of(cls, observations: Observations, mean: str) -> "Trend":
        if not isinstance(mean, str) or mean not in MEANS:
            raise unknown_name("mean", mean, MEANS)
        linear = mean == "linear"
        names = ("intercept",) * (mean != "zero") + observations.coord_names * linear + observations.covariate_names
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"'{name}' is collinear with the {mean} mean, which has it already: leave it out")
        edge = western_edge(observations.coords[:, 0]) if linear and observations.lonlat else None
        plain = cls(mean, names, (0.0,) * len(names), (1.0,) * len(names), edge)
        low, high = corners(plain.design(observations.coords, observations.covariates))
        centres = (low + high) / 2 * (mean != "zero")
        centres[: mean != "zero"] = 0.0
        scales = np.maximum(high - centres, centres - low)
        return cls(mean, names, tuple(centres.tolist()), tuple(np.where(scales > 0, scales, 1.0).tolist()), edge)

    def design(self, coords: np.ndarray, covariates: np.ndarray) -> np.ndarray:
        """Return the scaled regressors, (n, p)."""
        columns = [np.ones(len(coords))] * (self.mean != "zero")
        if self.mean == "linear":
            first = coords[:, 0] if self.western_edge is None else unwrapped(coords[:, 0], self.western_edge)
            columns += [first, *coords.T[1:]]
        design = np.empty((len(coords), len(self.names)))
        for at, column in enumerate([*columns, *covariates.T]):
            design[:, at] = (column - self.centres[at]) / self.scales[at]
        return design

    def unscaling(self) -> np.ndarray:
        """Return the matrix that turns coefficients of the scaled regressors into those of the user's own."""
        matrix = np.diag(1 / np.array(self.scales))
        matrix[:1] -= np.array(self.centres) / self.scales
        return matrix


def combination(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return `design @ coefficients`, with bits that do not depend on a row's position, as those of BLAS can."""
    result = np.zeros(len(design))
    for column, coefficient in zip(design.T, coefficients, strict=True):
        result += coefficient * column
    return result
