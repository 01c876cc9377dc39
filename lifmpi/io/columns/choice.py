"""Which columns of a table are the coordinates and the values."""

import re
from collections.abc import Sequence

from lifmpi.data.columns.names import COORDINATE_PAIRS, axis_role, find, listing, matches, role
from lifmpi.io.table import DATE, NUMBER, TEXT, Table
from lifmpi.system.errors import InputError

_COORDINATE_MATRICES = ("coords", "coordinates", "locs", "locations", "sites", "points", "xy", "xyz", "X")
_VALUE_NAME = re.compile(r"values?(_\d+)?", re.IGNORECASE)


def resolve(table: Table, wanted: Sequence[str], way_out: str) -> list[int]:
    """Return the positions of the columns that the user gave by name, or by number from 1."""
    positions: list[int] = []
    groups = list(table.groups)
    for name in [wanted] if isinstance(wanted, str) else rejoined(table, wanted):
        found = matches(name, table.names)
        group = matches(name, groups)
        if name in groups or (not found and len(group) == 1):
            positions += table.groups[groups[group[0]]]
        elif not found and name.isdecimal() and 1 <= int(name) <= len(table.names):
            positions.append(int(name) - 1)
        else:
            positions.append(find(name, table.names, way_out))
    return positions


def rejoined(table: Table, wanted: Sequence[str]) -> list[str]:
    """Put together again the names that the command line has split at their own commas."""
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
    """Return the coordinates that the file's structure or names show. None at all means a series by row number.

    `values` is empty if a column must be left over for them, and None if none is needed.
    """
    # A covariate may be a coordinate too, as in a trend along x, but that does not make elevation z one.
    reusable = {i for i in taken if any(role(table.names[i]) in pair for pair in COORDINATE_PAIRS)}
    used = {*taken, *(values or ())} - reusable
    free = [i for i, kind in enumerate(table.kinds) if kind != TEXT and i not in used]
    spare = 1 if values is not None and not values else 0
    if not table.named:
        count = len(free) - spare
        if count == dim or (dim is None and 1 <= count <= 3) or (dim == 1 and count == 0):
            return free[:count]
        raise _undecided(table, "the file has no header, and position alone does not show the coordinates", "--coords")
    by_role: dict[str, list[int]] = {}
    for position in free:
        by_role.setdefault("time" if table.kinds[position] == DATE else role(table.names[position]), []).append(
            position
        )
    data = [position for position in free if position not in by_role.get("label", ())]

    options = [] if dim == 1 else _spatial_options(table, by_role, values or (), lonlat)
    if len(options) == 1 and len(options[0]) == 2 and role(table.names[options[0][0]]) == "x" and not table.planar:
        # In "x y z" files z is the value; it is a coordinate only if something else can be.
        others = [p for p in data if table.kinds[p] == NUMBER and p not in options[0] and p not in table.auxiliary]
        if len(by_role.get("z", ())) == 1 and len(others) > spare and dim != 2 and not lonlat:
            options = [[*options[0], *by_role["z"]]]
    if not options and dim in (None, 1) and (dim or len(data) <= 1 + spare or set(by_role) <= {"x", "", "label"}):
        options = [[position] for position in by_role.get("time") or by_role.get("x", [])]
    if not options and dim != 1:  # longer names count only where no plain ones do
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


def choose_values(table: Table, taken: Sequence[int]) -> list[int]:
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
        for name, members in table.groups.items()
        if name.rpartition("/")[2] in _COORDINATE_MATRICES and len(members) <= 3 and not set(members) & set(values)
    ]
    return [pair for found in pairs.values() for pair in found] + matrices


def _text_columns(table: Table) -> str:
    names = [name for name, kind in zip(table.names, table.kinds, strict=True) if kind == TEXT]
    return f" (there are no plain numbers in {listing(names)})" if names else ""


def _undecided(table: Table, problem: str, flag: str) -> InputError:
    example = ", by name or by number from 1" if not table.named else ""
    return InputError(f"{problem}. The columns are {listing(table.names)}. Choose with {flag}{example}")
