"""Targets given as the arrays of `numpy.meshgrid`, turned into rows."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lifmpi.system.errors import InputError


def flattened(coords: Any, covariates: Any, dim: int) -> tuple[Any, Any, tuple[int, ...] | None]:
    """Return the coordinates and covariates with a row for each cell, and the mesh's shape, or None if no mesh."""
    parts = _parts(coords, dim)
    if parts is None:
        is_layer = dim > 1 and isinstance(coords, np.ndarray) and coords.ndim == 2 and coords.shape[1] != dim
        if is_layer and coords.shape == getattr(covariates, "shape", None):
            raise InputError("give the arrays of a mesh as one argument, as in predict((X, Y))")
        return coords, covariates, None
    try:
        shape = np.broadcast_shapes(*map(np.shape, parts))
    except ValueError:
        raise InputError(f"the arrays of a mesh must have one shape, not {[np.shape(p) for p in parts]}") from None

    def column(part: Any) -> np.ndarray:
        cells = np.asanyarray(part)
        return (cells if cells.shape == shape else np.broadcast_to(cells, shape)).ravel()

    names = list(coords) if isinstance(coords, Mapping) else range(len(parts))  # keys 0, 1, ... mean no names
    if isinstance(covariates, Mapping):
        covariates = {name: column(part) if np.shape(part) == shape else part for name, part in covariates.items()}
    elif isinstance(covariates, list | tuple) and all(np.shape(part) == shape for part in covariates):
        covariates = dict(enumerate(map(column, covariates)))
    elif getattr(covariates, "shape", ())[: len(shape)] == shape:
        covariates = np.asanyarray(covariates).reshape(np.prod(shape), -1)
    return dict(zip(names, map(column, parts), strict=True)), covariates, shape


def reshaped(results: Mapping[str, Any], shape: tuple[int, ...], axes: int = 1) -> dict[str, Any]:
    """Return the arrays among `results`, also in dictionaries, with the mesh's shape in place of their first `axes`."""
    return {
        name: reshaped(one, shape, axes) if isinstance(one, dict) else one.reshape(*shape, *one.shape[axes:])
        for name, one in results.items()
        if isinstance(one, np.ndarray | dict)
    }


def as_mesh(coords: np.ndarray) -> tuple[tuple[np.ndarray, ...], np.ndarray] | None:
    """Return the axes of the grid that these locations fill, and the row of each cell; or None if they fill none.

    Each axis keeps the order in which its values first appear. Among the cells, the first axis runs fastest.
    """
    axes, indices = [], []
    for column in coords.T:
        _, first, of_row = np.unique(column, return_index=True, return_inverse=True)
        axes.append(column[np.sort(first)])
        indices.append(np.argsort(np.argsort(first))[of_row])
    if math.prod(shape := [len(axis) for axis in axes]) != len(coords):
        return None
    rows = np.full(len(coords), -1)
    rows[np.ravel_multi_index(indices[::-1], shape[::-1])] = np.arange(len(coords))
    return None if (rows < 0).any() else (tuple(axes), rows)


def _parts(coords: Any, dim: int) -> list[Any] | None:
    """Return the mesh's array for each coordinate."""
    if isinstance(coords, np.ndarray) and coords.ndim > 2:
        first, last = coords.shape[0] == dim, coords.shape[-1] == dim  # as from mgrid, or from dstack
        if first and last:
            raise InputError(f"coords of shape {coords.shape} are ambiguous: give a mesh as a tuple, like (X, Y)")
        return list(coords if first else np.moveaxis(coords, -1, 0)) if first or last else None
    parts = list(coords.values()) if isinstance(coords, Mapping) else coords
    is_mesh = isinstance(parts, list | tuple) and len(parts) == dim
    return list(parts) if is_mesh and any(getattr(part, "ndim", 0) > 1 for part in parts) else None
