"""From a caller's arguments to matrices whose shapes and names go together. `checks.py` looks at their values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from lifmpi.data.columns.arrays import as_floats, as_matrix, named_columns, stack
from lifmpi.data.columns.names import find, listing, matches, numbered_names
from lifmpi.parallel.peers import Peers
from lifmpi.system.errors import InputError

MAX_COVARIATES = 500
MAX_REPLICATES = 10_000


def observation_matrices(
    coords: Any, values: Any, covariates: Any, noise_sd: Any, lonlat: bool, has_time: bool, role: str
) -> tuple[list[np.ndarray], Any]:
    """Return coords, values, covariates and noise as matrices, and the column names of the first three."""
    check_same_index(coords=coords, values=values, covariates=covariates, **{role: noise_sd})
    coords, coord_names = as_matrix(coords, "coords")
    values, value_names = as_matrix(values, "values")
    _check_dimension(coords[:, : coords.shape[1] - has_time], None, lonlat)
    covariates, covariate_names = _covariate_matrix(covariates, len(coords))
    noise = _noise_matrix(noise_sd, len(coords), role)
    _check_sizes(coords, values, covariates)
    return [coords, values, covariates, noise], (coord_names, value_names, covariate_names)


def site_matrices(
    coords: Any,
    *,
    dim: int | None = None,
    lonlat: bool = False,
    covariates: Any = None,
    covariate_names: Sequence[str] = (),
    coord_names: Sequence[str] = (),
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Return target coordinates (m, d), their covariates (m, p), and the names of all those columns.

    Named covariates are picked by `covariate_names`; those of a bare array are taken to be in that order.
    """
    check_same_index(coords=coords, covariates=covariates)
    matrix, own_names = as_matrix(coords, "coords")
    coord_names = coord_names or own_names
    if dim is not None and matrix.shape == (dim, 1) and not coord_names and np.ndim(coords) == 1:
        matrix = matrix.reshape(1, dim)  # one site, given as (x, y)
    _check_dimension(matrix, dim, lonlat)
    if covariates is None and covariate_names:
        raise InputError(f"the fit has the covariates {listing(covariate_names)}: give them at the new sites too")
    pairs = named_columns(covariates)
    if pairs and covariate_names:
        given = [name for name, _ in pairs]
        unnamed_fit = tuple(covariate_names) == numbered_names("covariate", len(covariate_names))
        if all(given) and (not unnamed_fit or matches(covariate_names[0], given)):
            way_out = "The new sites need every covariate of the fit"
            covariates = stack([pairs[find(name, given, way_out)] for name in covariate_names], "covariates")
    covariates, _ = _covariate_matrix(covariates, len(matrix))
    if covariates.shape != (len(matrix), len(covariate_names)):
        raise InputError(
            f"covariates must have shape {(len(matrix), len(covariate_names))}, a row for each site and a column "
            f"for each covariate of the fit ({listing(covariate_names) or 'it has none'}), not {covariates.shape}"
        )
    return matrix, covariates, (*(coord_names or "xyzt"[: matrix.shape[1]]), *covariate_names)


def agree_on_columns(peers: Peers, own: tuple[list[np.ndarray], Any] | None) -> tuple[list[np.ndarray], Any]:
    """Collective: check that all ranks have the same columns. A rank without rows gets empty matrices of that shape."""
    forms = peers.allgather(own and ([block.shape[1] for block in own[0]], own[1]))
    given = {rank: form for rank, form in enumerate(forms) if form}
    if not given:
        raise InputError("there are no sites: coords is empty")
    first, (widths, labels) = next(iter(given.items()))
    for rank in (rank for rank, form in given.items() if form != given[first]):
        raise InputError(
            f"the parts of ranks {first} and {rank} differ in the number, names or system of their columns"
        )
    return own or ([np.empty((0, width)) for width in widths], labels)


def check_same_index(**arguments: Any) -> None:
    """Refuse pandas arguments with the same index in different orders, since rows are paired by position."""
    parts = {name: data.values() if isinstance(data, Mapping) else [data] for name, data in arguments.items()}
    indexed = [(name, one.index) for name, own in parts.items() for one in own if hasattr(one, "iloc")]
    for name, index in indexed[1:]:
        first_name, first = indexed[0]
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            raise InputError(
                f"{first_name} and {name} have the same index in a different order: align them, or pass arrays "
                "to pair the rows by position"
            )


def checked_names(kind: str, given: Sequence[str], default: tuple[str, ...]) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(map(str, given)) or default
    if len(set(names)) != len(default) or len(names) != len(default):
        raise InputError(f"the {len(default)} {kind} columns need a different name each, not {listing(names)}")
    return names


def _check_dimension(coords: np.ndarray, dim: int | None, lonlat: bool) -> None:
    count, width = coords.shape
    if not count:
        raise InputError("there are no sites: coords is empty")
    if width not in ((1, 2, 3) if dim is None else (dim,)):
        hint = ": transpose it" if count <= 3 < width else ""
        raise InputError(f"coords must have a row per site and {dim or '1 to 3'} columns, not {coords.shape}{hint}")
    if lonlat and width < 2:
        raise InputError("lonlat needs two coordinates, longitude and then latitude, but there is only one")


def _covariate_matrix(covariates: Any, count: int) -> tuple[np.ndarray, tuple[str, ...]]:
    matrix, names = as_matrix(() if covariates is None else covariates, "covariates")
    return (matrix, names) if matrix.size else (np.empty((count, 0)), ())


def _noise_matrix(noise_sd: Any, count: int, role: str) -> np.ndarray:
    if noise_sd is None:
        return np.empty((count, 0))
    noise = as_floats(noise_sd, role)
    if noise.shape not in ((), (count,), (count, 1)):
        raise InputError(f"{role} must be a number or have shape ({count},), not {noise.shape}")
    return np.ascontiguousarray(noise.reshape(count, 1)) if noise.ndim else np.full((count, 1), noise)


def _check_sizes(coords: np.ndarray, values: np.ndarray, covariates: np.ndarray) -> None:
    for what, block, kind, limit in (
        ("values", values, "replicates", MAX_REPLICATES),
        ("covariates", covariates, "covariates", MAX_COVARIATES),
    ):
        if len(block) != len(coords):
            hint = ": transpose it" if block.shape[1] == len(coords) else ""
            raise InputError(f"{what} must have a row for each of the {len(coords)} sites, not {block.shape}{hint}")
        if block.shape[1] > limit:
            raise InputError(f"{block.shape[1]:,} {kind} are past the limit of {limit:,}: use fewer")
    if not values.size:
        raise InputError("values has no columns")
