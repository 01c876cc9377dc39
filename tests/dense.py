"""Slow, plain formulas that share no code with the package."""

import numpy as np
from scipy import optimize, special
from scipy.spatial.distance import cdist

FAMILIES = {
    "matern": {"smoothness": 1.3},
    "exponential": {},
    "gaussian": {},
    "powered-exponential": {"smoothness": 1.4},
    "rational-quadratic": {"smoothness": 0.7},
    "spherical": {},
    "wendland": {},
}
# Family, anisotropy and parameters in the plane.
NESTED = [
    (
        "matern+exponential",
        "none",
        {"variance.1": 0.7, "range.1": 0.05, "smoothness.1": 1.3, "variance.2": 2.0, "range.2": 0.4, "nugget": 0.1},
    ),
    (
        "spherical+wendland+powered-exponential",
        "rotated+none+axes",
        {"variance.1": 0.5, "range_1.1": 0.3, "range_2.1": 0.1, "angle.1": 125.0, "variance.2": 1.5, "range.2": 0.6}
        | {"variance.3": 0.01, "range_1.3": 0.2, "range_2.3": 0.9, "smoothness.3": 1.4, "nugget": 0.1},
    ),
]


def correlation(family, r, smoothness=None, dim=2):
    if family == "matern":
        safe, where = np.unique(np.where(r > 0, r, 1.0), return_inverse=True)  # the Bessel function is slow
        bessel = 2 ** (1 - smoothness) / special.gamma(smoothness) * safe**smoothness * special.kv(smoothness, safe)
        return np.where(r > 0, bessel[where], 1.0)
    if family == "spherical":
        return np.where(r < 1, 1 - 1.5 * r + 0.5 * r**3, 0.0)
    if family == "wendland":
        return np.maximum(1 - r, 0) ** 4 * (1 + 4 * r)
    if family == "rational-quadratic":
        return (1 + r**2) ** -(dim / 2 + smoothness)
    return np.exp(-(r ** {"exponential": 1, "gaussian": 2}.get(family, smoothness)))


def in_ranges(points, values):
    if "range" in values:
        return points / values["range"]
    if "dip" in values:
        points = points @ ellipsoid_axes(values["angle"], values["dip"], values["roll"]).T
    elif "angle" in values:
        turn = np.radians(values["angle"])
        along, across = np.array([np.cos(turn), np.sin(turn)]), np.array([-np.sin(turn), np.cos(turn)])
        points = np.column_stack([points @ along, points @ across])
    if points.shape[1] > 2 and "range_3" not in values:  # layers, or the sphere and a third coordinate
        return points / ([values["range_1"]] * (points.shape[1] - 1) + [values["range_2"]])
    return points / [values[f"range_{axis + 1}"] for axis in range(points.shape[1])]


def ellipsoid_axes(angle, dip, roll):
    """As the manual says it: the first axis points by angle and dip, and the second, level at first, rolls upwards."""
    angle, dip, roll = np.radians([angle, dip, roll])
    first = np.array([np.cos(angle) * np.cos(dip), np.sin(angle) * np.cos(dip), np.sin(dip)])
    level = np.array([-np.sin(angle), np.cos(angle), 0])
    second = np.cos(roll) * level + np.sin(roll) * np.cross(first, level)
    return np.array([first, second, np.cross(first, second)])


def on_sphere(coords):
    lon, lat = np.radians(coords[:, :2].T)
    return np.column_stack(
        [6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], coords[:, 2:]]
    )


def covariance(family, values, points, others=None, dim=None):
    """With the nugget, unless `others` are given."""
    if "+" in family:
        total = 0.0 if others is not None else values.get("nugget", 0) * np.eye(len(points))
        for number, one in enumerate(family.split("+"), start=1):
            own = {name[:-2]: value for name, value in values.items() if name.endswith(f".{number}")}
            total = total + covariance(one, own, points, others, dim)
        return total
    here, there, damping = points, points if others is None else others, 1.0
    if "time_range" in values:
        lags, here, there = cdist(here[:, -1:], there[:, -1:]) / values["time_range"], here[:, :-1], there[:, :-1]
    r = cdist(in_ranges(here, values), in_ranges(there, values))
    if "time_smoothness" in values:
        psi = 1 + lags ** (2 * values["time_smoothness"])
        r, damping = r / psi ** (values.get("interaction", 0) / 2), psi ** (-here.shape[1] / 2)
    elif "time_range" in values:
        r = np.hypot(r, lags)
    field = values["variance"] * damping * correlation(family, r, values.get("smoothness"), dim or here.shape[1])
    return field + values.get("nugget", 0) * np.eye(len(points)) if others is None else field


def draw(family, values, points, seed=0, replicates=None):
    normals = np.random.default_rng(seed).standard_normal((len(points), replicates) if replicates else len(points))
    return np.linalg.cholesky(covariance(family, values, points)) @ normals


def gls(matrix, y, design):
    """Return the profile log-likelihood, and the coefficients, shared by all replicates, with their covariance."""
    y = y.reshape(len(y), -1)
    solved = np.linalg.solve(matrix, design)
    spread = np.linalg.inv(design.T @ solved)
    beta = spread @ solved.T @ y.mean(axis=1)
    rest = y - (design @ beta)[:, None]
    total = y.shape[1] * np.linalg.slogdet(2 * np.pi * matrix)[1] + (rest * np.linalg.solve(matrix, rest)).sum()
    return -total / 2, beta, spread / y.shape[1]


def maximum_likelihood(family, points, y, start):
    """Search from `start`, with a constant mean."""

    def named(x):
        return {**dict(zip(start, np.exp(x), strict=True)), "nugget": x[-1] ** 2 * y.var()}

    assert list(start)[-1] == "nugget"
    first = np.append(np.log(list(start.values())[:-1]), np.sqrt(start["nugget"] / y.var()) + 0.05)
    ones = np.ones((len(y), 1))
    found = optimize.minimize(
        lambda x: -gls(covariance(family, named(x), points), y, ones)[0], first, method="BFGS", tol=1e-3
    )
    return named(found.x)
