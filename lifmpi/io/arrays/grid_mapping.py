"""The reference system of a NetCDF file, to and from the attributes of the CF conventions."""

import re
from collections.abc import Mapping
from typing import Any

from lifmpi.data.reference import WGS84, Reference, is_geographic, is_rotated
from lifmpi.io.arrays.cf_variables import Variable, decoded
from lifmpi.io.table import Note
from lifmpi.system.errors import InputError
from lifmpi.system.extras import optional, require

_KILOMETRES = ("km", "kilometer", "kilometers", "kilometre", "kilometres")

_OFFSETS = ("false_easting", "false_northing")  # which CF gives in the unit of the coordinates
_WGS84_MAPPING = {
    "grid_mapping_name": "latitude_longitude",
    "semi_major_axis": 6378137.0,
    "inverse_flattening": 298.257223563,
}


def plane_reference(
    variables: list[Variable], attributes: Mapping[str, Any], first: Variable, second: Variable, note: Note
) -> Reference:
    """Return what a file's variables and global `attributes` say of two of its coordinates."""
    ranks = [first.axis_rank(), second.axis_rank()]
    east, north = (second, first) if ranks[0] > ranks[1] else (first, second)
    degrees = (east.angle, north.angle) == ("lon", "lat")
    crs = _mapped_system(variables, east, north, degrees, note)
    # Outside CF, several libraries leave a code or a PROJ string in an attribute called crs.
    texts = [own["crs"] for own in (attributes, *(one.attributes for one in variables)) if "crs" in own]
    if texts and not crs:
        try:
            text = decoded(texts[0]) if isinstance(texts[0], bytes) else texts[0]
            found = Reference().declared(text, "its attribute crs")
            crs = found.crs if found.degrees or not degrees else ""
        except InputError as error:
            note(f"the reference system is ignored: {error}")
    return Reference(crs, degrees or is_geographic(crs), swapped=ranks == [1, 0])


def _mapped_system(variables: list[Variable], east: Variable, north: Variable, degrees: bool, note: Note) -> str:
    """Return the WKT of the one grid mapping that applies to these two coordinates, or ""."""
    named = {name: coords for one in variables for name, coords in mappings_in(one.text("grid_mapping")).items()}
    named = named or {name: [] for name in ("spatial_ref", "crs")}  # rioxarray's, whose mention is easily lost
    meaning = east.text("standard_name")
    on_axes = all(one.name in one.sizes for one in (east, north))
    # True longitudes and latitudes often stand beside a projected or rotated grid, whose system is not theirs.
    true_degrees = degrees and meaning != "grid_longitude" and not on_axes
    found = set()
    for mapping in (one for one in variables if one.name in named):
        if named[mapping.name]:
            applies = {east.name, north.name} <= set(named[mapping.name])
        else:
            applies = on_axes or degrees or meaning == "projection_x_coordinate"
        if applies:
            attributes = {key: decoded(value) for key, value in mapping.attributes.items()}
            is_lonlat = attributes.get("grid_mapping_name", "latitude_longitude") == "latitude_longitude"
            wkt = _to_wkt(attributes, east.text("units").lower(), note) if is_lonlat or not true_degrees else ""
            if not degrees or (is_geographic(wkt) and not (true_degrees and is_rotated(wkt))):
                found.add(wkt)
    return found.pop() if len(found) == 1 else ""


def mappings_in(text: str) -> dict[str, list[str]]:
    """Return the variables that a `grid_mapping` attribute names, with their coordinates if it is like "crs: x y"."""
    plain, *rest = re.split(r"(?<![^\s:])([^\s:]++):", text)
    listed = {name: coords.split() for name, coords in zip(rest[::2], rest[1::2], strict=True)}
    return listed or {name: [] for name in plain.split()}


def _to_wkt(attributes: Mapping[str, Any], unit: str, note: Note) -> str:
    """Return the system of a grid mapping whose coordinates are in `unit`, or "" if it cannot be told."""
    wkt = str(attributes.get("crs_wkt") or attributes.get("spatial_ref") or "")
    name = attributes.get("grid_mapping_name", "")
    if unit in ("rad", "radian", "radians", "microradian") or not (wkt or name):  # scan angles are no map coordinates
        return ""
    if wkt and unit not in _KILOMETRES:
        return wkt
    # Without their system, rotated degrees would pass for true ones.
    rotated = name == "rotated_latitude_longitude"
    pyproj = require("pyproj", "crs", "reading a rotated-pole grid") if rotated else optional("pyproj")
    if pyproj is None:
        note("the reference system is left out: keeping it needs the 'crs' extra")
        return ""
    metres = 1000 if unit in _KILOMETRES else 1
    try:
        offsets = {key: attributes[key] * metres for key in _OFFSETS if key in attributes}
        # Naming the default meridian spares a slow search of PROJ's database.
        meridian = {} if attributes.get("longitude_of_prime_meridian") else {"longitude_of_prime_meridian": 0.0}
        system = pyproj.CRS.from_wkt(wkt) if wkt else pyproj.CRS.from_cf({**attributes, **offsets, **meridian})
        if metres != 1 and system.is_projected:
            parts = system.to_json_dict()
            parts.pop("id", None)
            for axis in parts.get("source_crs", parts)["coordinate_system"]["axis"]:
                axis["unit"] = {"type": "LinearUnit", "name": "kilometre", "conversion_factor": metres}
            system = pyproj.CRS.from_json_dict(parts)
    except (pyproj.exceptions.CRSError, KeyError, TypeError, ValueError) as error:
        note(f"the reference system is left out, since its grid mapping is incomplete or unknown ({error!s:.80})")
        return ""
    return system.to_wkt()


def from_wkt(wkt: str) -> tuple[dict[str, Any], list[dict[str, str]]]:
    """Return the attributes of the grid mapping, and those of the x and y axes."""
    if is_rotated(wkt):
        axes = [{"standard_name": f"grid_{angle}", "units": "degrees"} for angle in ("longitude", "latitude")]
    elif is_geographic(wkt):
        axes = [
            {"standard_name": "longitude", "units": "degrees_east"},
            {"standard_name": "latitude", "units": "degrees_north"},
        ]
    else:
        axes = [{"standard_name": f"projection_{axis}_coordinate"} for axis in "xy"]
    mapping: dict[str, Any] = dict(_WGS84_MAPPING) if wkt == WGS84 else {}
    if wkt and not mapping and (pyproj := optional("pyproj")):
        system = pyproj.CRS.from_wkt(wkt)
        mapping = {key: value for key, value in system.to_cf().items() if value is not None}
        if system.is_projected:
            metres = system.axis_info[0].unit_conversion_factor
            axes = [{**axis, "units": {1: "m", 1000: "km"}.get(metres, f"{metres!r} m")} for axis in axes]
            mapping |= {key: mapping[key] / 1000 for key in _OFFSETS if key in mapping and _in_metres(system, metres)}
    # GDAL takes an X axis that is not in metres for a longitude, and moves one near 360 by a full turn.
    if is_geographic(wkt) or axes[0].get("units") == "m":
        axes = [{"axis": letter, **axis} for letter, axis in zip("XY", axes, strict=True)]
    return ({**mapping, "crs_wkt": wkt, "spatial_ref": wkt} if wkt else {}), axes


def _in_metres(system: Any, metres: float) -> bool:
    """Say whether a system in kilometres has its offsets in metres, as pyproj would then pass them on."""
    conversion = (system.source_crs if system.is_bound else system).coordinate_operation
    return metres == 1000 and any(parameter.unit_name == "metre" for parameter in getattr(conversion, "params", ()))
