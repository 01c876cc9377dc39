"""What a column's name says about it, and which column a user means by a name."""

import difflib
import re
import unicodedata
from collections.abc import Callable, Collection, Sequence
from fnmatch import fnmatchcase

from lifmpi.system.errors import InputError

_SPELLINGS = {
    "x": "x coordx coordsx xcoord xcoordinate pointx posx xpos xloc locx",
    "y": "y coordy coordsy ycoord ycoordinate pointy posy ypos yloc locy",
    "z": "z coordz coordsz zcoord zcoordinate pointz posz zpos zloc locz",
    "lon": "lon long lng lons longitude longitudes decimallongitude",
    "lat": "lat lats latitude latitudes decimallatitude",
    "easting": "easting eastings east utmx xutm utme utmeasting",
    "northing": "northing northings north utmy yutm utmn utmnorthing",
    "time": "time t date datetime timestamp year yr month day",
    "label": "id fid objectid index unnamed0 indexlevel0 rownames",
}
_ROLES = {spelling: role for role, spellings in _SPELLINGS.items() for spelling in spellings.split()}
_UNIT = re.compile(r"\s{0,8}[(\[].{0,100}[)\]]$|[ _.](m|km|ft|deg|degrees|dd|utc)$", re.IGNORECASE)
_WORD = re.compile(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])")
# Beside these words, a short one such as x or long still names a coordinate.
_QUALIFIER = (
    r"(?:loc|location|pos|position|coords?|coordinates?|cent(?:re|er|roid)|site|station|point|gps|utm|map|geometry)"
)
_QUALIFIED = re.compile(rf"{_QUALIFIER}*(x|y|long|east|north){_QUALIFIER}*")
# These name a coordinate wherever they stand in a name, unless a word of the next list makes it a statistic of one.
_AXIS_WORDS = ("lon", "lng", "longitude", "lat", "latitude", "easting", "northing")
_NOT_A_PLACE = re.compile(
    r"err(or)?|sd|std|sigma|unc(ertainty)?|accuracy|precision|min|max|bnds|bounds|delta|diff|flux"
)

COORDINATE_PAIRS = (("x", "y"), ("lon", "lat"), ("easting", "northing"))


def role(name: str) -> str:
    """Return "x", "y", "z", "lon", "lat", "easting", "northing", "time", "label" (a row's number) or ""."""
    bare = _letters(_UNIT.sub("", name.strip()).rpartition("/")[2])
    return _ROLES.get(bare, "") if name.strip() else "label"


def axis_role(name: str) -> str:
    """Return the `role`, or else the coordinate within a longer name, such as Xlocation or station_longitude_deg."""
    if strict := role(name):
        return strict
    bare = _UNIT.sub("", name.strip())
    if qualified := _QUALIFIED.fullmatch(_letters(bare)):
        return _ROLES[qualified[1]]
    words = [word.lower() for word in _WORD.findall(bare)]
    found = {_ROLES[word] for word in words if word in _AXIS_WORDS}
    return found.pop() if len(found) == 1 and not any(map(_NOT_A_PLACE.fullmatch, words)) else ""


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Return the positions of `wanted`: exact matches, or else ignoring case, then punctuation, then unit and group."""
    for simplify in (str, _folded, _letters, lambda name: _letters(_UNIT.sub("", name).rpartition("/")[2])):
        # What was asked for keeps its unit and its group: "depth (m)" must not find "depth (ft)".
        target = simplify(wanted) if simplify in (str, _folded) else _letters(wanted)
        found = [position for position, name in enumerate(names) if target and simplify(name) == target]
        if found:
            return found
    return []


def find(wanted: str, names: Sequence[str], way_out: str) -> int:
    """Return the position of the one column that `wanted` names."""
    found = matches(wanted, names)
    if len(found) == 1:
        return found[0]
    if found:
        places = " and ".join(str(position + 1) for position in found)
        raise InputError(f"'{wanted}' is ambiguous: it names columns {places} of {listing(names)}. {way_out}")
    spelt = {_folded(name): name for name in names}
    nearest = difflib.get_close_matches(_folded(wanted), spelt, n=1)
    hint = f" (did you mean '{spelt[nearest[0]]}'?)" if nearest else ""
    raise InputError(f"there is no column '{wanted}'{hint}. The columns are {listing(names)}. {way_out}")


def is_pattern(wanted: str, names: Sequence[str]) -> bool:
    """* stands for any text and ? for one character, unless a column has that very name."""
    return bool({"*", "?"} & set(wanted)) and not matches(wanted, names)


def matching(pattern: str, names: Sequence[str], taken: Collection[int] = ()) -> list[int]:
    """Return the positions that fit a pattern and are not `taken`: exactly, or else ignoring case."""
    for simplify in (str, _folded):
        literal = simplify(pattern).replace("[", "[[]")  # brackets hold units
        if found := [at for at, name in enumerate(names) if at not in taken and fnmatchcase(simplify(name), literal)]:
            return found
    return []


def expanded(
    wanted: Sequence[str], names: Sequence[str], taken: Collection[int], find_one: Callable[[str], list[int]]
) -> list[int]:
    """Return the positions of names and patterns in their order. A pattern adds no column that is given or `taken`."""
    given = {one: find_one(one) for one in wanted if not is_pattern(one, names)}
    positions: list[int] = []
    for one in wanted:
        if one in given:
            positions += given[one]
        elif found := matching(one, names, taken):
            known = {*positions, *(at for own in given.values() for at in own)}
            positions += [at for at in found if at not in known]
        else:
            apart = ", apart from the value and the coordinates" if matching(one, names) else ""
            raise InputError(f"no column fits the pattern '{one}'{apart}. The columns are {listing(names)}")
    return positions


def listing(names: Sequence[str], most: int = 40) -> str:
    """Return the names as one line of a message."""
    shown = ", ".join(repr(name[:60]) for name in names[:most])
    return shown + (f" and {len(names) - most} more" if len(names) > most else "")


def numbered_names(stem: str, count: int) -> tuple[str, ...]:
    return tuple(f"{stem}_{number}" for number in range(1, count + 1))


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _letters(name: str) -> str:
    return re.sub(r"[\s_.#'\"\u200b\ufeff]|(?<=\w)-", "", _folded(name))
