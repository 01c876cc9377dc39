"""The covariances among which `--family auto` chooses, the simplest first."""

AUTO = "auto"
SINGLE = ("exponential", "spherical", "matern")
NESTED = ("exponential+exponential", "matern+exponential")


def anisotropies(dim: int, lonlat: bool) -> tuple[str, ...]:
    """Return the anisotropies worth trying, the simplest first. A third coordinate seldom has the others' range."""
    if dim == 3:
        return ("axes",) if lonlat else ("layered", "axes", "rotated")
    return ("none",) if lonlat or dim == 1 else ("none", "rotated")
