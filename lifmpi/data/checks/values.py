"""The check of the numbers themselves: missing, huge and constant values, and impossible latitudes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lifmpi.data.checks.sentinels import sentinel_warnings
from lifmpi.data.checks.shapes import agree_on_columns, checked_names, observation_matrices, site_matrices
from lifmpi.data.columns.arrays import as_matrix
from lifmpi.data.columns.names import axis_role, listing, numbered_names
from lifmpi.data.observations import CENSORING, EXPOSURE, NOISE_SD, TRIALS, Observations
from lifmpi.data.rows import row_name
from lifmpi.data.samples import sample_of
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.system.errors import InputError
from lifmpi.system.fit_warnings import FitWarning

MAX_MAGNITUDE = 1e60  # the objective holds fourth powers of the values


class _RowFinder(NamedTuple):
    """Finds the first offending row on any rank, so that all ranks raise the same error."""

    peers: Peers
    numbers: np.ndarray | None  # of this rank's rows in the source. None means their global index, from 1
    files: Sequence[str] = ()

    def first(self, marked: np.ndarray, column: np.ndarray) -> tuple[str, float] | None:
        """Collective: return the name of the first marked row, and its value in `column`."""
        found, rows_before = None, self.peers.edges(len(marked))[self.peers.rank]
        if marked.any():
            at = int(marked.argmax())
            number = rows_before + at + 1 if self.numbers is None else self.numbers[at]
            found = row_name(number, self.files), float(column[at])
        return self.peers.first(found)


def precision_column(noise_sd: Any, trials: Any, exposure: Any) -> tuple[str, Any]:
    """Return the role and the content of the one among these that is given."""
    given = {NOISE_SD: noise_sd, TRIALS: trials, EXPOSURE: exposure}
    roles = [role for role, column in given.items() if column is not None] or [NOISE_SD]
    if len(roles) > 1:
        raise InputError(f"give only one of {' and '.join('--' + role.replace('_', '-') for role in roles)}")
    return roles[0], given[roles[0]]


def check_observations(
    coords: Any,
    values: Any,
    *,
    covariates: Any = None,
    noise_sd: Any = None,
    role: str = NOISE_SD,
    sides: np.ndarray | None = None,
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
    With another `role`, `noise_sd` holds trials or exposures. `sides` says which values are censored.
    Among `peers` each gives its own rows, or None for `coords` if it has none.
    """
    own = None
    with peers.failing_together():
        if peers.size == 1 or (coords is not None and len(as_matrix(coords, "coords")[0])):
            own = observation_matrices(coords, values, covariates, noise_sd, lonlat, has_time, role)
    blocks, (own_coord_names, own_value_names, own_covariate_names) = agree_on_columns(peers, own)
    coords, values, covariates, noise = blocks
    edges = peers.edges(len(coords))
    if peers.size > 1 and (rows is None or own is None):
        rows = edges[peers.rank] + np.arange(1, len(coords) + 1)

    default_names = (*"xyz"[: coords.shape[1] - 1], "t") if has_time else tuple("xyz"[: coords.shape[1]])
    coord_names = checked_names("coord", coord_names or own_coord_names, default_names)
    default_names = ("value",) if values.shape[1] == 1 else numbered_names("value", values.shape[1])
    value_names = checked_names("value", value_names or own_value_names, default_names)
    default_names = numbered_names("covariate", covariates.shape[1])
    covariate_names = checked_names("covariate", covariate_names or own_covariate_names, default_names)
    has_noise = noise.shape[1] > 0
    names = (*coord_names, *value_names, *covariate_names, *([role] if has_noise else []))

    low, high = _extremes(blocks)
    has_gaps, empty = peers.sum(np.isnan(low)) > 0, None
    if has_gaps.any():
        complete = _usable_rows(blocks, names, has_gaps, peers)
        empty = sample_of(_valid_locations(coords[np.isnan(values).all(axis=1)], lonlat), peers)
        rows = np.flatnonzero(complete) + 1 if rows is None else np.asarray(rows)[complete]
        sides = None if sides is None else sides[complete]
        coords, values, covariates, noise = blocks = [block.compress(complete, axis=0) for block in blocks]
        low, high = _extremes(blocks, np.fmin, np.fmax)
    low, high = peers.extremes(low, high)
    count, finder = peers.count(len(coords)), _RowFinder(peers, rows, files)

    columns = [column for block in blocks for column in block.T]
    warnings = []
    for name, column, least, most in zip(names, columns, low, high, strict=True):
        if max(-least, most) > MAX_MAGNITUDE:
            _refuse_huge(name, column, finder)
        warnings += sentinel_warnings(name, column, least, most, name not in coord_names, peers)
    _check_variation(coords, count, value_names, low, high, lonlat, peers)
    extras = {role: noise[:, 0]} if has_noise else {}
    if sides is not None and peers.any(sides.any()):
        extras[CENSORING] = sides
    if NOISE_SD in extras and low[-1] < 0 and (first := finder.first(noise[:, 0] < 0, noise[:, 0])):
        raise InputError(f"noise_sd must not be negative, but it is {first[1]:g} in row {first[0]}")
    if lonlat:
        _check_degrees(coords, coord_names, finder)
    else:
        warnings += flat_degree_warnings(coord_names)
    return Observations(
        coords=coords,
        values=values,
        covariates=covariates,
        noise_sd=extras.pop(NOISE_SD, None),
        extras=extras,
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


def check_sites(
    coords: Any, *, lonlat: bool = False, coord_names: Sequence[str] = (), rows: np.ndarray | None = None
) -> np.ndarray:
    """Return coordinates as (m, d), keeping the rows that hold NaN."""
    matrix, covariates, names = site_matrices(coords, lonlat=lonlat, coord_names=coord_names)
    check_site_values(matrix, covariates, names, lonlat, rows)
    return matrix


def check_site_values(
    coords: np.ndarray,
    covariates: np.ndarray,
    names: Sequence[str],
    lonlat: bool,
    rows: np.ndarray | None = None,
    files: Sequence[str] = (),
    peers: Peers = ALONE,
) -> None:
    """Collective: refuse targets with huge numbers or impossible latitudes. NaN is allowed."""
    finder = _RowFinder(peers, rows, files)
    for name, column in zip(names, (*coords.T, *covariates.T), strict=True):
        _refuse_huge(name, column, finder)
    if lonlat:
        _check_degrees(coords, names[: coords.shape[1]], finder)


def flat_degree_warnings(coord_names: Sequence[str]) -> list[FitWarning]:
    """Return a warning if coordinates that are taken as flat are named like longitude and latitude."""
    message = (
        f"the coordinates {listing(coord_names)} look like degrees but are treated as flat: give --lonlat "
        "(lonlat=True in Python) for distances on the sphere, in km"
    )
    return [FitWarning("degrees", message)] if {"lon", "lat"} <= {axis_role(name) for name in coord_names} else []


def _extremes(
    blocks: list[np.ndarray], least: Any = np.minimum, most: Any = np.maximum
) -> tuple[np.ndarray, np.ndarray]:
    """Return each column's minimum and maximum, which also show NaN, infinity, constants and sentinels."""
    # numpy reduces a narrow matrix along its rows several times more slowly than column by column.
    parts = [part for block in blocks for part in (block.T if block.shape[1] < 8 else [block])]
    low = np.hstack([least.reduce(part, initial=np.inf) for part in parts])
    return low, np.hstack([most.reduce(part, initial=-np.inf) for part in parts])


def _usable_rows(blocks: list[np.ndarray], names: Sequence[str], has_gaps: np.ndarray, peers: Peers) -> np.ndarray:
    """Mark the rows that have all coordinates, covariates and noise, and at least one value."""
    coords, values = blocks[:2]
    columns = [column for block in blocks for column in block.T]
    value_positions = range(coords.shape[1], coords.shape[1] + values.shape[1])
    incomplete = np.isnan(values).all(axis=1)
    for position in np.flatnonzero(has_gaps).tolist():
        gaps = np.isnan(columns[position])
        if not peers.any(not gaps.all()):
            raise InputError(f"nothing can be estimated: '{names[position]}' is missing in every row")
        if position not in value_positions:
            incomplete |= gaps
    if not peers.sum(~np.isnan(values[~incomplete]).all(axis=0)).all():
        gappy = [names[position] for position in np.flatnonzero(has_gaps).tolist()]
        raise InputError(f"nothing can be estimated: every row has a missing value in one of {listing(gappy)}")
    return ~incomplete


def _valid_locations(coords: np.ndarray, lonlat: bool) -> np.ndarray:
    """The coordinates of a dropped row are not checked, so leave out those that the check would refuse."""
    limits = (MAX_MAGNITUDE, 90 if lonlat else MAX_MAGNITUDE, MAX_MAGNITUDE, MAX_MAGNITUDE)[: coords.shape[1]]
    return coords[(np.abs(coords) <= limits).all(axis=1)]


def _refuse_huge(name: str, column: np.ndarray, finder: _RowFinder) -> None:
    if first := finder.first(np.abs(column) > MAX_MAGNITUDE, column):
        row, value = first
        found = "infinite" if np.isinf(value) else f"{value!r}, past the limit of {MAX_MAGNITUDE:g},"
        raise InputError(
            f"'{name}' is {found} in row {row}: correct it, or if it stands for no data, "
            f"give --missing={value!r} (NaN in Python)"
        )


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
    if lonlat and constant[1] and not constant[0]:  # longitudes that differ may still be one place
        constant[0] = abs(low[1]) == 90 or not peers.any((coords[:, 0] % 360 != low[0] % 360).any())
    if constant[:dim].all():
        raise InputError(f"nothing can be estimated: all {count:,} sites are at one place")
    for position, name in enumerate(value_names, start=dim):
        if constant[position]:
            raise InputError(f"nothing can be estimated: '{name}' is constant, {low[position]:g} at every site")


def _check_degrees(coords: np.ndarray, names: Sequence[str], finder: _RowFinder) -> None:
    if first := finder.first(np.abs(coords[:, 1]) > 90, coords[:, 1]):
        raise InputError(
            f"the latitude '{names[1]}' is {first[1]:g} in row {first[0]}, beyond ±90: "
            "the coordinates look projected or swapped. Give longitude first, or leave out --lonlat"
        )
    if axis_role(names[0]) == "lat" or axis_role(names[1]) == "lon":
        raise InputError(f"the coordinates {listing(names)} look swapped: give longitude first, then latitude")
