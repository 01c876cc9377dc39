"""Which columns of a table play which role: as the user names them, or else as their names and the file show."""

import re
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from lifmpi.data.columns.names import (
    COORDINATE_PAIRS,
    axis_role,
    expanded,
    find,
    is_pattern,
    listing,
    matches,
    matching,
    role,
)
from lifmpi.io.table import DATE, NUMBER, TEXT, Note, Table
from lifmpi.system.errors import InputError

_COORDINATE_MATRICES = ("coords", "coordinates", "locs", "locations", "sites", "points", "xy", "xyz", "X")
_VALUE_NAME = re.compile(r"values?(_\d+)?", re.IGNORECASE)


class Wanted(NamedTuple):
    """The columns that the user has named. Coordinates and values are chosen if they are empty."""

    coords: Sequence[str]
    values: Sequence[str]
    time: Sequence[str]
    covariates: Sequence[str]
    noise_sd: Sequence[str]
    classes: Sequence[str]
    value_flag: str  # by which the values are named, for messages
    noise_flag: str = "--noise-sd"  # likewise, since that column may be the trials or the exposure


class Chosen(NamedTuple):
    """The positions of the columns in each role."""

    coords: list[int]  # with any time last. [] means a series by row number
    values: list[int]
    covariates: list[int]
    noise_sd: list[int]
    classes: list[int]


def choose_columns(table: Table, wanted: Wanted, lonlat: bool, dim: int | None, note: Note) -> Chosen:
    coords = resolve(table, wanted.coords, "Choose with --coords")
    values = resolve(table, wanted.values, f"Choose with {wanted.value_flag}")
    entries = rejoined(table, wanted.covariates)
    patterns = [one for one in entries if is_pattern(one, table.names)]
    covariates = resolve(table, [one for one in entries if one not in patterns], "Choose with --covariates")
    matched = [at for one in patterns for at in matching(one, table.names)]
    noise = resolve(table, wanted.noise_sd, f"Choose with {wanted.noise_flag}")
    time = resolve(table, wanted.time, "Choose with --time. In wide form, name the columns by their dates")
    others = covariates + noise + time
    if not values and table.is_melted:
        values = [len(table.names) - 1]
    if matched and not coords:
        with suppress(InputError):  # or else the coordinates are among those that a pattern fits
            coords = choose_coords(table, values, others + matched, lonlat=lonlat, dim=dim)
    coords = coords or choose_coords(table, values, others, lonlat=lonlat, dim=dim)
    coords = [position for position in coords if position not in time]
    if len(coords) > 3 and not wanted.coords:
        coords = coords[:2]  # so that `Table.check_dimensions` names the further axes of the grid
    if time and (len(time) > 1 or not coords):
        raise InputError("--time needs one column, beside 1 to 3 --coords. For a plain series, give it as --coords")
    values = values or _choose_values(table, coords + others + matched)
    check_choice(table, coords, values, others, dim)
    coords += time
    table.check_values(coords, values)
    if not wanted.coords or not wanted.values:
        origin = "" if table.named else "no header, so by position: "
        places = table.listing(coords) or "by row number"
        note(f"{origin}coordinates {places}; {wanted.value_flag[2:]} {table.listing(values)}")

    def positions(given: Sequence[str], flag: str) -> list[int]:
        one = partial(resolve, table, way_out=f"Choose with {flag}")
        return expanded(rejoined(table, given), table.names, coords + values + noise, one)

    return Chosen(
        coords, values, positions(wanted.covariates, "--covariates"), noise, positions(wanted.classes, "--classes")
    )


def check_choice(table: Table, coords: list[int], values: list[int], others: list[int], dim: int | None) -> None:
    """Refuse the wrong number of coordinates, and a column in two roles. A coordinate may be a covariate too."""
    if len(coords) > 3 or (coords and dim not in (None, len(coords))):
        raise InputError(f"--coords must name {dim or '1 to 3'} of the columns, not {table.listing(coords)}")
    twice = [position for position in coords + values if (coords + values).count(position) > 1]
    twice += [position for position in values if position in others]
    if twice:
        raise InputError(f"column '{table.names[twice[0]]}' is given twice: each column can play one part")


def resolve(table: Table, wanted: Sequence[str], way_out: str) -> list[int]:
    """Return the positions of the columns that the user gave by name, or by number from 1."""
    positions: list[int] = []
    matrices = list(table.matrices)
    for name in [wanted] if isinstance(wanted, str) else rejoined(table, wanted):
        found, matrix = matches(name, table.names), matches(name, matrices)
        if name in matrices or (not found and len(matrix) == 1):
            positions += table.matrices[matrices[matrix[0]]]
        elif not found and name.isdecimal() and 1 <= int(name) <= len(table.names):
            positions.append(int(name) - 1)
        else:
            positions.append(find(name, table.names, way_out))
    return positions


def rejoined(table: Table, wanted: Sequence[str]) -> list[str]:
    """Return the names, with those joined again that hold a comma, at which the command line has split them."""
    pieces, whole = [str(piece) for piece in wanted], []
    most = max((name.count(",") for name in table.names), default=0) + 1
    while pieces:
        runs = (pieces[:count] for count in range(min(most, len(pieces)), 1, -1))
        known = (run for run in runs if matches(",".join(run), table.names))
        run = next((run for run in known if not all(matches(piece, table.names) for piece in run)), pieces[:1])
        whole.append(",".join(run))
        del pieces[: len(run)]
    return whole


def choose_coords(
    table: Table, values: Sequence[int] | None, taken: Sequence[int], *, lonlat: bool = False, dim: int | None = None
) -> list[int]:
    """Return the coordinates that the file's structure or names show. [] means a series by row number.

    `values` is empty if a column must be left over for them, and None if none is needed. `taken` have other roles.
    """
    # A covariate may be a coordinate too, as in a trend along x, but that does not make elevation z one.
    reusable = {i for i in taken if any(role(table.names[i]) in pair for pair in COORDINATE_PAIRS)}
    used = {*taken, *(values or ())} - reusable
    free = [i for i, kind in enumerate(table.kinds) if kind != TEXT and i not in used]
    spare = 1 if values is not None and not values else 0  # the columns to leave for the value
    if not table.named:
        count = len(free) - spare
        if count == dim or (dim is None and 1 <= count <= 3) or (dim == 1 and count == 0):
            return free[:count]
        raise _undecided(table, "the file has no header, and position alone does not show the coordinates", "--coords")
    by_role: dict[str, list[int]] = {}
    for position in free:
        own = "time" if table.kinds[position] == DATE else role(table.names[position])
        by_role.setdefault(own, []).append(position)
    data = [position for position in free if position not in by_role.get("label", ())]

    # First: a grid's axes, a geometry, or a pair of plain names such as x, y.
    options = [] if dim == 1 else _spatial_options(table, by_role, values or (), lonlat)
    is_x_y = len(options) == 1 and len(options[0]) == 2 and role(table.names[options[0][0]]) == "x"
    if is_x_y and not table.is_point_layer and dim != 2 and not lonlat:
        # In "x y z" files z is the value; it is a coordinate only if something else can be.
        others = [i for i in data if table.kinds[i] == NUMBER and i not in options[0] and i not in table.auxiliary]
        if len(by_role.get("z", ())) == 1 and len(others) > spare:
            options = [[*options[0], *by_role["z"]]]
    # Second: a series along a time or x, unless other columns suggest that there are more coordinates.
    may_be_series = dim == 1 or (dim is None and (len(data) <= 1 + spare or set(by_role) <= {"x", "", "label"}))
    if not options and may_be_series:
        options = [[position] for position in by_role.get("time") or by_role.get("x", [])]
    # Last: a pair of longer names, such as station_longitude.
    if not options and dim != 1:
        roles = {position: axis_role(table.names[position]) for position in free}
        pairs = [("lon", "lat")] if lonlat and "lon" in roles.values() else COORDINATE_PAIRS
        places = [position for position in free if roles[position]]
        options = [[a, b] for a in places for b in places if (roles[a], roles[b]) in pairs]

    if len(options) == 1:
        return options[0]
    if not options and dim == 1 and len(data) <= spare:
        return []
    found = " or ".join(",".join(table.names[position] for position in option) for option in options[:6])
    problem = f"the coordinates are ambiguous: they may be {found}" if options else "no names show the coordinates"
    raise _undecided(table, problem + ("" if options else _text_columns(table)), "--coords")


def _choose_values(table: Table, taken: Sequence[int]) -> list[int]:
    """Return the one numeric column left, or those named as `simulate` names them."""
    left = [i for i, kind in enumerate(table.kinds) if kind == NUMBER and i not in taken and i not in table.auxiliary]
    left = [position for position in left if role(table.names[position]) != "label"]
    if len(left) == 1:
        return left
    called_value = [position for position in left if _VALUE_NAME.fullmatch(table.names[position])]
    if len({table.names[position].lower() for position in called_value}) == len(called_value) > 0:
        return called_value
    found = listing([table.names[position] for position in left])
    problem = f"the value is ambiguous: it may be {found}" if left else "no numeric column is left for the value"
    raise _undecided(table, problem + ("" if left else _text_columns(table)), "--value")


def _spatial_options(
    table: Table, by_role: dict[str, list[int]], values: Sequence[int], lonlat: bool
) -> list[list[int]]:
    pairs = {
        first: [[a, b] for a in by_role.get(first, ()) for b in by_role.get(second, ())]
        for first, second in COORDINATE_PAIRS
    }
    axes = list(table.axes(values))
    if lonlat and pairs["lon"] and not table.reference(axes).degrees:
        return pairs["lon"]
    if axes:
        return [axes]
    matrices = [
        list(members)
        for name, members in table.matrices.items()
        if name.rpartition("/")[2] in _COORDINATE_MATRICES and len(members) <= 3 and not set(members) & set(values)
    ]
    return [pair for found in pairs.values() for pair in found] + matrices


def _text_columns(table: Table) -> str:
    names = [name for name, kind in zip(table.names, table.kinds, strict=True) if kind == TEXT]
    return f" (there are no plain numbers in {listing(names)})" if names else ""


def _undecided(table: Table, problem: str, flag: str) -> InputError:
    example = ", by name or by number from 1" if not table.named else ""
    return InputError(f"{problem}. The columns are {listing(table.names)}. Choose with {flag}{example}")
