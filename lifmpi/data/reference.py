"""What coordinates refer to, and their conversion from one reference system to another."""

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.data.column_names import axis_role
from lifmpi.data.observations import Observations
from lifmpi.runtime.extras import require
from lifmpi.runtime.peers import ALONE, Peers

WGS84 = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],PRIMEM["Greenwich",0],'
    'UNIT["degree",0.0174532925199433],AUTHORITY["EPSG","4326"]]'
)


@dataclass(frozen=True)
class Reference:
    """What a source declares about its coordinates."""

    crs: str = ""  # of the first two, as WKT
    degrees: bool = False  # whether those are a longitude and a latitude, in either order
    swapped: bool = False  # whether the northward one comes first
    time_units: tuple[str, ...] = ()  # as in `Observations`

    @classmethod
    def of(cls, observations: Observations) -> "Reference":
        """Return what is known of a fit's coordinates, from its source or from their names."""
        roles = [axis_role(name) for name in observations.coord_names[:2]]
        # Names alone prove nothing about y, x: many national grids call the northing x.
        swapped = observations.swapped or roles in (["lat", "lon"], ["northing", "easting"])
        degrees = observations.lonlat or is_geographic(observations.crs)
        return cls(observations.crs, degrees, swapped, observations.time_units)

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

    @property
    def plain_degrees(self) -> bool:
        return self.degrees and not is_rotated(self.crs)

    @property
    def names(self) -> tuple[str, str]:
        """For the two coordinates of a source that has no names for them."""
        return ("lon", "lat") if self.degrees else ("x", "y")

    def attached_to(self, observations: Observations) -> Observations:
        return replace(observations, crs=self.crs, swapped=self.swapped, time_units=self.time_units)


def is_geographic(wkt: str) -> bool:
    """Say whether a system is in degrees."""
    return wkt.startswith(("GEOGCS", "GEOGCRS")) and 'UNIT["grad' not in wkt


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


def reprojected(places: np.ndarray, source: str, target: str, peers: Peers = ALONE) -> np.ndarray | None:
    """Return (m, 2) places, east first, in the system `target`, or None if the two systems are the same.

    A place that the target cannot show becomes NaN. Raise ValueError if no conversion is known.
    """
    if source == target:
        return None
    with peers.agreeing():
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
