"""Coordinate reference systems (CRS), and reprojection with pyproj.

Simple questions are answered from the WKT itself, so that a raster or a saved fit needs no pyproj.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.columns.names import axis_role
from lifmpi.data.observations import Observations
from lifmpi.parallel.peers import ALONE, Peers
from lifmpi.system.errors import InputError
from lifmpi.system.extras import require

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)
MAX_LONGITUDE = 720  # grids may run past 360°, but a number beyond two turns is a projected coordinate
NOT_DEGREES = "the coordinates cannot be degrees, as the file has it, so their reference system is taken as unknown"


@dataclass(frozen=True)
class Reference:
    """What a source declares about its coordinates."""

    crs: str = ""  # the system of the first two coordinates as WKT, or "" if it is unknown
    degrees: bool = False  # whether those two are a longitude and a latitude, in either order
    swapped: bool = False  # whether the northward one comes first
    time_units: tuple[str, ...] = ()  # for each coordinate: like "days since 1970-01-01", or "". () if unknown
    zone: str = ""  # the time zone of any dates, as `times/zones.py` writes it
    shows_zone: bool = True  # whether dates are written out with their offset from UTC

    @classmethod
    def of(cls, observations: Observations) -> "Reference":
        """Return what is known of a fit's coordinates, from its source or from their names."""
        degrees = observations.lonlat or is_geographic(observations.crs)
        own = cls(observations.crs, degrees, observations.swapped, observations.time_units, observations.zone)
        return own.named(observations.coord_names)

    @classmethod
    def parsed(cls, crs: Any) -> "Reference":
        """Return the reference for anything that pyproj takes as a system."""
        if not crs:
            return cls()
        system = require("pyproj", "crs", "reading a reference system").CRS.from_user_input(crs)
        if system.is_engineering or system.name.lower().startswith("undefined geographic"):  # GeoPackage's "none"
            return cls()
        degrees = system.is_geographic and system.axis_info[0].unit_name.lower().startswith("deg")
        return cls(system.to_2d().to_wkt(), degrees)

    def named(self, coord_names: Sequence[str]) -> "Reference":
        """Mark the axes as swapped if their names say so. y, x does not: many national grids call the northing x."""
        roles = [axis_role(name) for name in coord_names[:2]]
        return replace(self, swapped=self.swapped or roles in (["lat", "lon"], ["northing", "easting"]))

    def declared(self, crs: Any, flag: str = "--crs", lonlat: bool = False) -> "Reference":
        """Return this reference with the CRS that the user gave with `flag`, unless the source declares another."""
        if crs is None:
            return self
        try:
            given = Reference.parsed(crs)
        except require("pyproj", "crs", flag).exceptions.CRSError:
            given = Reference()
        if not given.crs:
            raise InputError(f"{flag} needs a reference system such as EPSG:28992, not {crs!r:.60}")
        if self.crs and not is_same_system(self.crs, given.crs):
            raise InputError(f"the coordinates are declared to be in {system_name(self.crs)}: leave out {flag}")
        if lonlat and not given.degrees:
            raise InputError(f"--lonlat is for degrees, and {system_name(given.crs)} is not in degrees")
        return replace(self, crs=self.crs or given.crs, degrees=given.degrees)

    @property
    def system(self) -> str:
        """The CRS as WKT. Degrees on no declared datum are taken for WGS 84."""
        return self.crs or (WGS84 if self.degrees else "")

    @property
    def unit(self) -> str:
        """The unit of the first two coordinates, or "" if it is unknown."""
        if found := re.findall(r'UNIT\["([^"]*)"', _horizontal(self.crs)):
            return {"metre": "m", "meter": "m", "kilometre": "km", "degree": "°"}.get(found[-1].lower(), found[-1])
        return "°" if self.degrees else ""

    @property
    def plain_degrees(self) -> bool:
        """Whether the coordinates are true longitudes and latitudes, and not about a rotated pole."""
        return self.degrees and not is_rotated(self.crs)

    @property
    def names(self) -> tuple[str, str]:
        """The default names of the first two coordinates."""
        return ("lon", "lat") if self.degrees else ("x", "y")

    def attached_to(self, observations: Observations) -> Observations:
        return replace(observations, crs=self.crs, swapped=self.swapped, time_units=self.time_units, zone=self.zone)


def within_degree_range(points: np.ndarray) -> bool:
    """Say whether (m, 2) points, east first, are small enough for longitudes and latitudes.

    GeoJSON is in degrees by definition, but many programs write projected coordinates into it all the same.
    """
    return not (np.abs(points) > (MAX_LONGITUDE, 90)).any()


def is_geographic(wkt: str) -> bool:
    """Say whether a system is in degrees."""
    return (own := _horizontal(wkt)).startswith(("GEOGCS", "GEOGCRS")) and 'UNIT["grad' not in own


def _horizontal(wkt: str) -> str:
    """Return the horizontal part of a compound or bound CRS, without its vertical system or datum shift."""
    first = re.search(r"\b(GEOGCS|GEOGCRS|PROJCS|PROJCRS)\[", wkt)
    return re.split(r"\b(?:VERT_CS|VERTCS|VERTCRS|TARGETCRS)\[", wkt[first.start() if first else 0 :])[0]


def is_rotated(wkt: str) -> bool:
    """Say whether a system's degrees are about another pole than the Earth's."""
    return "ob_tran" in wkt or (is_geographic(wkt) and "DERIVINGCONVERSION" in wkt)


def system_name(wkt: str) -> str:
    name = re.search(r'"([^"]*)"', wkt)
    return f"'{name[1]}'" if name and name[1] not in ("undefined", "unknown", "unnamed") else "an unnamed system"


def is_same_system(one: str, other: str) -> bool:
    if one == other or not (one and other):
        return one == other
    parse = require("pyproj", "crs", "comparing two reference systems").CRS.from_wkt
    return bool(parse(one).to_2d().equals(parse(other).to_2d(), ignore_axis_order=True))


def in_system(coords: np.ndarray, reference: Reference, crs: str) -> np.ndarray:
    """Return a copy of the first two coordinates, east first, in the system `crs` if both systems are known."""
    places = coords[:, [1, 0] if reference.swapped else [0, 1]]
    try:
        moved = reprojected(places, reference.system, crs) if reference.system and crs else None
    except ValueError as cause:
        raise InputError(
            f"{system_name(reference.system)} cannot be converted to {system_name(crs)}: {cause}"
        ) from None
    return places if moved is None else moved


def reprojected(places: np.ndarray, source: str, target: str, peers: Peers = ALONE) -> np.ndarray | None:
    """Return (m, 2) places, east first, in the system `target`, or None if the two systems are the same.

    A place outside the target's domain becomes NaN. Raise ValueError if no conversion is known.
    """
    if source == target:
        return None
    with peers.failing_together():
        pyproj = require("pyproj", "crs", "comparing two reference systems")
    try:
        if is_same_system(source, target):
            return None
        systems = [pyproj.CRS.from_wkt(wkt).to_2d() for wkt in (source, target)]
        moved = np.column_stack(pyproj.Transformer.from_crs(*systems, always_xy=True).transform(*places.T))
    except pyproj.exceptions.ProjError:
        raise ValueError("no conversion between them is known") from None
    moved[~np.isfinite(moved).all(axis=1)] = np.nan
    # One system in two spellings must not move targets off the sites by a rounding error.
    return moved if peers.any(not np.allclose(moved, places, rtol=1e-13, atol=0, equal_nan=True)) else None
