"""The one input check that Python and the command line share."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.arrays import as_floats, as_matrix, named_columns, stack
from lifmpi.data.column_names import axis_role, find, listing, matches
from lifmpi.data.observations import Observations
from lifmpi.data.rows import row_name
from lifmpi.data.samples import sample_of
from lifmpi.runtime.cautions import Caution
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import ALONE, Peers

MAX_COVARIATES = 500
MAX_REPLICATES = 10_000
MAX_MAGNITUDE = 1e60  # the objective holds fourth powers of the values

# Rounding leaves about 1e-14 in a Gram matrix of unit diagonal; 1e-12 is a column explained to six digits.
_COLLINEAR_EIGENVALUE = 1e-12
_NINES = re.compile(r"-99+(\.9+|\.0|\.25)|999+(\.9+|\.0)")
_INTEGER_FILLS = (-32768, -32767, 32767, 65535, -(2**31), 1 - 2**31, 2**31 - 1, 2**32 - 1, -8888, -7777)


class _Rows(NamedTuple):
    """This rank's rows, as messages name them."""

    peers: Peers
    numbers: np.ndarray | None  # None means their places among all, from 1
    files: Sequence[str] = ()

    def first(self, marked: np.ndarray, column: np.ndarray) -> tuple[str, float] | None:
        """Return the name of the first marked row of any rank, and its value in `column`."""
        found, before = None, self.peers.edges(len(marked))[self.peers.rank]
        if marked.any():
            at = int(marked.argmax())
            found = (
                row_name(before + at + 1 if self.numbers is None else self.numbers[at], self.files),
                float(column[at]),
            )
        return self.peers.first(found)


def check_observations(
    coords: Any,
    values: Any,
    *,
    covariates: Any = None,
    noise_sd: Any = None,
    lonlat: bool = False,
    coord_names: Sequence[str] | None = None,
    value_names: Sequence[str] | None = None,
    covariate_names: Sequence[str] | None = None,
    rows: np.ndarray | None = None,
    crs: str = "",
    files: Sequence[str] = (),
    has_time: bool = False,
    peers: Peers = ALONE,
) -> Observations:
    """Return the usable rows as `Observations`, or raise `InputError`. Only replicates may keep a NaN.

    `coords` is (n,) or (n, d), `values` (n,) or (n, replicates), `covariates` (n,) or (n, p), and `noise_sd` a
    number or (n,). `rows` numbers the rows for messages. The result may share memory with the arguments.
    Among `peers` each gives its own rows, or None for `coords` if it has none.
    """
    own = None
    with peers.agreeing():
        if peers.size == 1 or (coords is not None and len(as_matrix(coords, "coords")[0])):
            own = _as_blocks(coords, values, covariates, noise_sd, lonlat, has_time)
    blocks, (own_coord_names, own_value_names, own_covariate_names) = alike(peers, own)
    coords, values, covariates, noise = blocks
    edges = peers.edges(len(coords))
    if peers.size > 1 and (rows is None or own is None):
        rows = edges[peers.rank] + np.arange(1, len(coords) + 1)

    replicates = values.shape[1]
    coord_names = _names(
        "coord", coord_names or own_coord_names, tuple("xyz"[: coords.shape[1] - has_time] + "t" * has_time)
    )
    default_names = ("value",) if replicates == 1 else _numbered("value", replicates)
    value_names = _names("value", value_names or own_value_names, default_names)
    default_names = _numbered("covariate", covariates.shape[1])
    covariate_names = _names("covariate", covariate_names or own_covariate_names, default_names)
    names = (*coord_names, *value_names, *covariate_names, *["noise_sd"] * noise.shape[1])

    low, high = _extremes(blocks)
    has_gaps, empty = peers.sum(np.isnan(low)) > 0, None
    if has_gaps.any():
        complete = _usable_rows(blocks, names, has_gaps, peers)
        empty = sample_of(_on_the_map(coords[np.isnan(values).all(axis=1)], lonlat), peers)
        rows = np.flatnonzero(complete) + 1 if rows is None else np.asarray(rows)[complete]
        coords, values, covariates, noise = blocks = [block.compress(complete, axis=0) for block in blocks]
        low, high = _extremes(blocks, np.fmin, np.fmax)
    (low, high), count, named = peers.extremes(low, high), peers.count(len(coords)), _Rows(peers, rows, files)

    columns = [column for block in blocks for column in block.T]
    warnings = []
    for name, column, least, most in zip(names, columns, low, high, strict=True):
        if max(-least, most) > MAX_MAGNITUDE:
            _refuse_huge(name, column, named)
        warnings += _sentinel_warnings(name, column, least, most, peers)
    _check_variation(coords, count, value_names, low, high, lonlat, peers)
    if noise.shape[1] and low[-1] < 0 and (first := named.first(noise[:, 0] < 0, noise[:, 0])):
        raise InputError(f"noise_sd must not be negative, but it is {first[1]:g} in row {first[0]}")
    if lonlat:
        _check_degrees(coords, coord_names, named)
    else:
        warnings += flat_degree_warnings(coord_names)
    return Observations(
        coords=coords,
        values=values,
        covariates=covariates,
        noise_sd=noise[:, 0] if noise.shape[1] else None,
        coord_names=coord_names,
        value_names=value_names,
        covariate_names=covariate_names,
        lonlat=bool(lonlat),
        dropped=int(edges[-1]) - count,
        warnings=tuple(warnings),
        crs=crs,
        rows=rows,
        files=tuple(files),
        empty=empty,
        has_time=has_time,
    )


def alike(peers: Peers, own: tuple[list[np.ndarray], Any] | None) -> tuple[list[np.ndarray], Any]:
    """Return this rank's matrices and their labels. If it has none, they are empty ones like the others'."""
    forms = peers.all_gather(own and ([block.shape[1] for block in own[0]], own[1]))
    given = {rank: form for rank, form in enumerate(forms) if form}
    if not given:
        raise InputError("there are no sites: coords is empty")
    first, (widths, labels) = next(iter(given.items()))
    for rank in (rank for rank, form in given.items() if form != given[first]):
        raise InputError(
            f"the parts of ranks {first} and {rank} differ in the number, names or system of their columns"
        )
    return own or ([np.empty((0, width)) for width in widths], labels)


def check_sites(
    coords: Any, *, lonlat: bool = False, coord_names: Sequence[str] = (), rows: np.ndarray | None = None
) -> np.ndarray:
    """Return coordinates as (m, d), keeping the rows that hold NaN."""
    matrix, covariates, names = site_matrices(coords, lonlat=lonlat, coord_names=coord_names)
    check_site_values(matrix, covariates, names, lonlat, rows)
    return matrix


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
        unnamed_fit = tuple(covariate_names) == _numbered("covariate", len(covariate_names))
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


def check_site_values(
    coords: np.ndarray,
    covariates: np.ndarray,
    names: Sequence[str],
    lonlat: bool,
    rows: np.ndarray | None = None,
    files: Sequence[str] = (),
    peers: Peers = ALONE,
) -> None:
    for name, column in zip(names, (*coords.T, *covariates.T), strict=True):
        _refuse_huge(name, column, _Rows(peers, rows, files))
    if lonlat:
        _check_degrees(coords, names[: coords.shape[1]], _Rows(peers, rows, files))


def flat_degree_warnings(coord_names: Sequence[str]) -> list[Caution]:
    """Return a warning if coordinates that are taken as flat are named like longitude and latitude."""
    message = (
        f"the coordinates {listing(coord_names)} look like degrees but are treated as flat: give --lonlat "
        "(lonlat=True in Python) for distances on the sphere, in km"
    )
    return [Caution("degrees", message)] if {"lon", "lat"} <= {axis_role(name) for name in coord_names} else []


def check_collinearity(gram: np.ndarray, names: Sequence[str]) -> None:
    """Refuse regressors X, given as `gram` = X'X, of which some are a linear combination of others."""
    norms = np.sqrt(np.diag(gram))
    if not norms.all():
        flat = [name for name, norm in zip(names, norms, strict=True) if not norm]
        raise InputError(f"the regressor {listing(flat)} is constant, so it is collinear with the mean: leave it out")
    eigenvalues, eigenvectors = np.linalg.eigh(gram / np.outer(norms, norms))
    # A regressor takes part in a dependence if it has a share in the null space.
    shares = (eigenvectors[:, eigenvalues < _COLLINEAR_EIGENVALUE] ** 2).sum(axis=1)
    involved = [name for name, share in zip(names, shares, strict=True) if share > 1e-8]
    if involved:
        raise InputError(
            f"the regressors {listing(involved)} are collinear, so their coefficients cannot be told apart: "
            "leave out those that the others determine"
        )


def stands_apart(column: np.ndarray, value: float, peers: Peers = ALONE) -> bool:
    """Say whether `value` lies outside the rest of the column by more than half the spread of that rest."""
    rest = column[(column != value) & np.isfinite(column)]
    low, high = map(float, peers.extremes(rest.min(initial=np.inf), rest.max(initial=-np.inf)))
    return low <= high and max(low - value, value - high) > 0.5 * (high - low)


def _as_blocks(
    coords: Any, values: Any, covariates: Any, noise_sd: Any, lonlat: bool, has_time: bool
) -> tuple[list[np.ndarray], Any]:
    """Return the four as matrices, and the names that the first three carry."""
    check_same_index(coords=coords, values=values, covariates=covariates, noise_sd=noise_sd)
    coords, coord_names = as_matrix(coords, "coords")
    values, value_names = as_matrix(values, "values")
    _check_dimension(coords[:, : coords.shape[1] - has_time], None, lonlat)
    covariates, covariate_names = _covariate_matrix(covariates, len(coords))
    noise = _noise_matrix(noise_sd, len(coords))
    _check_sizes(coords, values, covariates)
    return [coords, values, covariates, noise], (coord_names, value_names, covariate_names)


def check_same_index(**arguments: Any) -> None:
    """Rows are paired by position, which a pandas user who has sorted one argument would not expect."""
    indexed = [(name, data.index) for name, data in arguments.items() if hasattr(data, "iloc")]
    for name, index in indexed[1:]:
        first_name, first = indexed[0]
        if len(index) == len(first) and not index.equals(first) and index.isin(first).all():
            raise InputError(
                f"{first_name} and {name} have the same index in a different order: align them, or pass arrays "
                "to pair the rows by position"
            )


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


def _noise_matrix(noise_sd: Any, count: int) -> np.ndarray:
    if noise_sd is None:
        return np.empty((count, 0))
    noise = as_floats(noise_sd, "noise_sd")
    if noise.shape not in ((), (count,), (count, 1)):
        raise InputError(f"noise_sd must be a number or have shape ({count},), not {noise.shape}")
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


def _numbered(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}_{number}" for number in range(1, count + 1))


def _names(kind: str, given: Sequence[str], default: tuple[str, ...]) -> tuple[str, ...]:
    names = (given,) if isinstance(given, str) else tuple(map(str, given)) or default
    if len(set(names)) != len(default) or len(names) != len(default):
        raise InputError(f"the {len(default)} {kind} columns need a different name each, not {listing(names)}")
    return names


def _extremes(
    blocks: list[np.ndarray], least: Any = np.minimum, most: Any = np.maximum
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's minimum and maximum, which also show NaN, infinity, constants and sentinels."""
    # numpy reduces a narrow matrix along its rows several times more slowly than column by column.
    parts = [part for block in blocks for part in (block.T if block.shape[1] < 8 else [block])]
    low = np.hstack([least.reduce(part, initial=np.inf) for part in parts])
    return low, np.hstack([most.reduce(part, initial=-np.inf) for part in parts])


def _usable_rows(blocks: list[np.ndarray], names: Sequence[str], has_gaps: np.ndarray, peers: Peers) -> np.ndarray:
    columns = [column for block in blocks for column in block.T]
    incomplete, values = (
        np.isnan(blocks[1]).all(axis=1),
        range(blocks[0].shape[1], blocks[0].shape[1] + blocks[1].shape[1]),
    )
    for position in np.flatnonzero(has_gaps).tolist():
        gaps = np.isnan(columns[position])
        if not peers.any(not gaps.all()):
            raise InputError(f"nothing can be estimated: '{names[position]}' is missing in every row")
        if position not in values:
            incomplete |= gaps
    if not peers.sum(~np.isnan(blocks[1][~incomplete]).all(axis=0)).all():
        gappy = [names[position] for position in np.flatnonzero(has_gaps).tolist()]
        raise InputError(f"nothing can be estimated: every row has a missing value in one of {listing(gappy)}")
    return ~incomplete


def _on_the_map(coords: np.ndarray, lonlat: bool) -> np.ndarray:
    """The coordinates of a dropped row are not checked, so leave out what can be no place."""
    limits = (MAX_MAGNITUDE, 90 if lonlat else MAX_MAGNITUDE, MAX_MAGNITUDE, MAX_MAGNITUDE)[: coords.shape[1]]
    return coords[(np.abs(coords) <= limits).all(axis=1)]


def _refuse_huge(name: str, column: np.ndarray, rows: _Rows) -> None:
    if first := rows.first(np.abs(column) > MAX_MAGNITUDE, column):
        row, value = first
        found = "infinite" if np.isinf(value) else f"{value!r}, past the limit of {MAX_MAGNITUDE:g},"
        raise InputError(
            f"'{name}' is {found} in row {row}: correct it, or if it stands for no data, "
            f"give --missing={value!r} (NaN in Python)"
        )


def _sentinel_warnings(name: str, column: np.ndarray, low: float, high: float, peers: Peers) -> list[Caution]:
    warnings = []
    for value in (float(low), float(high)):
        # Through single precision, in which -999.9 is often stored.
        usual = abs(value) >= 1e20 or value in _INTEGER_FILLS or _NINES.fullmatch(str(np.float32(value)))
        if usual and stands_apart(column, value, peers):
            text = repr(value).removesuffix(".0")
            message = (
                f"'{name}' is {text} in {peers.count((column == value).sum()):,} of {peers.count(len(column)):,} rows, "
                f"far outside the rest: if that stands for no data, give --missing {text} (NaN in Python)"
            )
            warnings.append(Caution("sentinel", message))
    return warnings


def _check_variation(
    coords: np.ndarray,
    count: int,
    value_names: Sequence[str],
    low: np.ndarray,
    high: np.ndarray,
    lonlat: bool,
    peers: Peers,
) -> None:
    dim = coords.shape[1]
    if count == 1:
        raise InputError("nothing can be estimated from a single site: there are too few sites")
    constant = low == high
    if lonlat and constant[1] and not constant[0]:
        constant[0] = abs(low[1]) == 90 or not peers.any((coords[:, 0] % 360 != low[0] % 360).any())
    if constant[:dim].all():
        raise InputError(f"nothing can be estimated: all {count:,} sites are at one place")
    for position, name in enumerate(value_names, start=dim):
        if constant[position]:
            raise InputError(f"nothing can be estimated: '{name}' is constant, {low[position]:g} at every site")


def _check_degrees(coords: np.ndarray, names: Sequence[str], rows: _Rows) -> None:
    if first := rows.first(np.abs(coords[:, 1]) > 90, coords[:, 1]):
        raise InputError(
            f"the latitude '{names[1]}' is {first[1]:g} in row {first[0]}, beyond ±90: "
            "the coordinates look projected or swapped. Give longitude first, or leave out --lonlat"
        )
    if axis_role(names[0]) == "lat" or axis_role(names[1]) == "lon":
        raise InputError(f"the coordinates {listing(names)} look swapped: give longitude first, then latitude")
