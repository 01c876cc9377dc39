"""The mean: its regressors, scaled to [-1, 1] so that units and offsets cost no digits, or standardised for ridge."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.geometry import corners, has_no_flat_chart, to_cartesian, unwrapped, western_edge
from lifmpi.data.observations import Observations
from lifmpi.model.shrinkage import PRIOR_SDS, UNSHRUNK, prior_root, standardised
from lifmpi.parallel.assignment import spans
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.system.errors import InputError, unknown_name

MEANS = ("constant", "zero", "linear", "per-replicate")
_CACHED_NUMBERS = 2**15  # of which three arrays fit in the cache of a core
_SPACE = ("sphere_x", "sphere_y", "sphere_z")


@dataclass(frozen=True)
class Trend:
    mean: str
    names: tuple[str, ...]
    centres: tuple[float, ...]
    scales: tuple[float, ...]
    western_edge: float | None  # where longitude jumps, if it is a regressor
    in_space: bool = False  # the place in space, in km, stands for longitude and latitude
    variables: int = 0  # if there are several, each has coefficients of its own, one variable's after another's
    priors: tuple[int, ...] = ()  # under ridge regression, that of each of a variable's regressors: see `shrinkage.py`
    prior_sds: tuple[float, ...] = ()  # once it is fitted, the `PRIOR_SDS` of one variable after another

    @property
    def is_ridge(self) -> bool:
        return any(self.priors)

    @property
    def unshrunk(self) -> np.ndarray:
        """The positions of the coefficients that the data alone must determine."""
        return np.flatnonzero(np.resize(self.priors or UNSHRUNK, len(self.names)) == UNSHRUNK)

    @property
    def is_per_replicate(self) -> bool:
        return self.mean == "per-replicate"

    @classmethod
    def of(cls, observations: Observations, mean: str, peers: Peers = ALONE, is_ridge: bool = False) -> "Trend":
        if not isinstance(mean, str) or mean not in MEANS:
            raise unknown_name("mean", mean, MEANS)
        linear = mean == "linear"
        in_space = linear and observations.lonlat and has_no_flat_chart(observations.coords, peers)
        coord_names = (*_SPACE, *observations.coord_names[2:]) if in_space else observations.coord_names
        names: tuple[str, ...] = () if mean == "zero" else ("intercept", *coord_names) if linear else ("intercept",)
        names += observations.covariate_names
        for name in names:
            if names.count(name) > 1:
                raise InputError(f"'{name}' is collinear with the {mean} mean, which has it already: leave it out")
        has_edge = linear and observations.lonlat and not in_space
        edge = western_edge(observations.coords[:, 0], peers) if has_edge else None
        plain = cls(mean, names, (0.0,) * len(names), (1.0,) * len(names), edge, in_space)
        low, high = corners(plain.design(observations.coords, observations.covariates), peers)
        centres = np.zeros(len(names))
        if mean != "zero":  # only an intercept can make up for centring the others
            centres[1:] = (low + high)[1:] / 2
        scales = np.maximum(high - centres, centres - low)
        priors = np.full(len(names) if is_ridge else 0, UNSHRUNK)
        if is_ridge and observations.covariate_names:
            own = slice(-len(observations.covariate_names), None)
            priors[own], centres[own], scales[own] = standardised(observations, mean != "zero", peers)
        scaling = tuple(centres.tolist()), tuple(np.where(scales > 0, scales, 1.0).tolist())
        names = tuple(f"{name}:{variable}" for variable in observations.variables for name in names) or names
        return cls(mean, names, *scaling, edge, in_space, len(observations.variables), tuple(priors.tolist()))

    def columns_of(self, label: int) -> slice:
        return slice(label * len(self.centres), (label + 1) * len(self.centres))

    def of_variable(self, label: int, name: str) -> "Trend":
        names = tuple(own.removesuffix(f":{name}") for own in self.names[self.columns_of(label)])
        sds = self.prior_sds[label * len(PRIOR_SDS) : (label + 1) * len(PRIOR_SDS)]
        return replace(self, names=names, variables=0, prior_sds=sds)

    def design(self, coords: np.ndarray, covariates: np.ndarray, labels: np.ndarray | int = 0) -> np.ndarray:
        """Return the scaled regressors, (n, p), for rows of these variables. A fit may have left the covariates out."""
        columns = [] if self.mean == "zero" else [np.ones(len(coords))]
        if self.in_space:
            columns += list(to_cartesian(coords).T)
        elif self.mean == "linear":
            first = coords[:, 0] if self.western_edge is None else unwrapped(coords[:, 0], self.western_edge)
            columns += [first, *coords.T[1:]]
        design = np.empty((len(coords), len(self.centres)))
        for at, column in enumerate(columns):
            design[:, at] = (column - self.centres[at]) / self.scales[at]
        if (start := len(columns)) < len(self.centres):
            np.divide(covariates - self.centres[start:], self.scales[start:], out=design[:, start:])
        if self.variables:
            design = np.hstack([design * np.reshape(labels == label, (-1, 1)) for label in range(self.variables)])
        return design

    def prior_root(self) -> tuple[np.ndarray, np.ndarray]:
        """Return B, such that the shrunk coefficients are B u for effects u, and each effect's place in `prior_sds`."""
        (root, kinds), labels = prior_root(self.priors), np.arange(self.variables or 1)
        return np.kron(np.eye(len(labels)), root), (labels[:, None] * len(PRIOR_SDS) + kinds).ravel()

    def prior_precision(self) -> np.ndarray:
        """Return the penalty that a fitted ridge regression adds to XᵀΣ⁻¹X."""
        root, owners = self.prior_root()
        root, own = root * np.array(self.prior_sds)[owners], np.flatnonzero(root.any(axis=1))
        precision = np.zeros((len(root), len(root)))
        precision[np.ix_(own, own)] = np.linalg.inv(root[own] @ root[own].T)
        return precision

    def stated_prior(self) -> dict[str, Any]:
        """Return the sds of the kinds of effect that there are: a number, or a list with one for each variable."""
        sds = np.reshape(self.prior_sds, (-1, len(PRIOR_SDS))).T.tolist()
        return {name: own if self.variables else own[0] for name, own in zip(PRIOR_SDS, sds, strict=True) if any(own)}

    def unscaling(self) -> np.ndarray:
        """Return the matrix that turns coefficients of the scaled regressors into those of the user's own."""
        matrix = np.diag(1 / np.array(self.scales))
        matrix[:1] -= np.array(self.centres) / self.scales
        return np.kron(np.eye(self.variables), matrix) if self.variables else matrix


def combination(design: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return `design @ coefficients`, with bits that do not depend on a row's position, as those of BLAS can."""
    result = np.zeros(len(design))
    for column, coefficient in zip(design.T, coefficients, strict=True):
        result += coefficient * column
    return result


def quadratic_form(design: np.ndarray, matrix: np.ndarray) -> np.ndarray:
    """Return uᵀ `matrix` u for each row u, with bits that do not depend on its position either."""
    result = np.zeros(len(design))
    for run in spans(len(design), max(_CACHED_NUMBERS // max(len(matrix), 1), 1)):
        rows = slice(run.start, run.stop)
        columns = np.ascontiguousarray(design[rows].T)
        products = np.zeros_like(columns)
        for column, weights in zip(columns, matrix.T, strict=True):
            products += weights[:, None] * column
        result[rows] = sum(columns * products)
    return result
