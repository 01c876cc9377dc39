"""The covariances among which `--family auto` chooses, the simplest first."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:  # `lifmpi --help` reads this file, and should not wait for NumPy
    from lifmpi.data.geometry import Geometry

AUTO = "auto"
GAUSSIAN = "gaussian"  # the default response, which no search changes
SINGLE = ("exponential", "spherical", "matern")
VARYING = ("variance", "range", "anisotropy", "nugget")  # what `--vary` may name
NESTED = ("exponential+exponential", "matern+exponential")


def anisotropies(geometry: "Geometry") -> tuple[str, ...]:
    """Return the anisotropies worth trying, the simplest first. A third coordinate seldom has the others' range."""
    if geometry.dim == 3:
        return ("axes",) if geometry.lonlat else ("layered", "axes", "rotated")
    return ("none",) if geometry.lonlat or geometry.dim == 1 else ("none", "rotated")
