"""Several variables in slow, plain formulas that share no code with the package, and models to try."""

import dense
import numpy as np
from scipy.spatial.distance import cdist


def coupled(variance, correlation, variances, correlations, names="abc"):
    pairs = [f"{a}:{b}" for at, a in enumerate(names[: len(variances)]) for b in names[at + 1 : len(variances)]]
    own = {f"{variance}:{name}": value for name, value in zip(names, variances, strict=False)}
    return own | {f"{correlation}:{pair}": value for pair, value in zip(pairs, correlations, strict=True)}


TWO = coupled("variance", "correlation", [2.0, 0.5], [0.7]) | coupled(
    "nugget", "nugget_correlation", [0.1, 0.05], [0.4]
)
NOISE = coupled("nugget", "nugget_correlation", [0.1, 0.3, 2.0], [0.5, -0.2, 0.1])
THREE = coupled("variance", "correlation", [1.0, 3.0, 40.0], [0.6, -0.4, 0.1]) | NOISE
NESTED = coupled("variance.1", "correlation.1", [0.3, 2.0, 5.0], [-0.5, 0.2, 0.3]) | NOISE
NESTED |= coupled("variance.2", "correlation.2", [1.0, 1.0, 30.0], [0.8, 0.5, 0.4])
NESTED |= coupled("variance.3", "correlation.3", [0.2, 0.4, 3.0], [0.1, 0.0, -0.6])
# Family, anisotropy, cross and parameters.
MODELS = {
    "two": ("matern", "none", "coregional", TWO | {"range": 0.15, "smoothness": 1.2}),
    "three": ("exponential", "axes", "coregional", THREE | {"range_1": 0.3, "range_2": 0.1}),
    "parsimonious": (
        "matern",
        "rotated",
        "matern",
        THREE
        | {
            "range_1": 0.2,
            "range_2": 0.1,
            "angle": 40.0,
            "smoothness:a": 0.6,
            "smoothness:b": 1.4,
            "smoothness:c": 0.9,
        },
    ),
    "nested": (
        "spherical+matern+exponential",
        "none",
        "coregional",
        NESTED | {"range.1": 0.2, "range.2": 0.1, "smoothness.2": 1.1, "range.3": 0.9},
    ),
}


def names_of(values):
    return [name.partition(":")[2] for name in values if name.startswith("nugget:")]


def entry(values, variance, correlation, a, b):
    share = 1.0 if a == b else values.get(f"{correlation}:{a}:{b}", values.get(f"{correlation}:{b}:{a}"))
    return share * np.sqrt(values[f"{variance}:{a}"] * values[f"{variance}:{b}"])


def covariance(family, values, points, labels, others=None, their_labels=None, dim=None):
    """With the noise, unless `others` are given. Readings of one variable at one site have independent noise.

    The noise of two variables' means at a site has the nuggets' correlation.
    """
    is_square, names = others is None, names_of(values)
    others, their_labels = (points, labels) if is_square else (others, their_labels)
    total = np.zeros((len(points), len(others)))
    for (i, a), (j, b) in ((one, other) for one in enumerate(names) for other in enumerate(names)):
        here, there, block = points[labels == i], others[their_labels == j], np.ix_(labels == i, their_labels == j)
        for number, one in enumerate(family.split("+"), start=1):
            ending = f".{number}" * ("+" in family)
            own = {name.removesuffix(ending): value for name, value in values.items() if name.endswith(ending)}
            if f"smoothness:{a}" in values:
                own["smoothness"] = (values[f"smoothness:{a}"] + values[f"smoothness:{b}"]) / 2
            own["variance"] = entry(values, f"variance{ending}", f"correlation{ending}", a, b)
            total[block] += dense.covariance(one, own, here, there, dim)
        if is_square:
            meets = np.eye(len(here)) if a == b else cdist(here, there) == 0
            meets = meets / np.sqrt(np.outer(meets.sum(axis=1), meets.sum(axis=0)).clip(1))
            total[block] += entry(values, "nugget", "nugget_correlation", a, b) * meets
    return total


def stacked(coords, values):
    rows, labels = np.nonzero(np.isfinite(values))
    return coords[rows], labels, values[rows, labels], rows


def by_variable(design, labels, count):
    return np.hstack([design * (labels == label)[:, None] for label in range(count)])


def sample(model, count, sites="mixed", seed=0, dim=2):
    """Return coordinates and values. The variables' `sites` are "shared", "separate" or "mixed"."""
    (family, _, _, values), generator = model, np.random.default_rng(seed)
    coords, data = generator.random((count, dim)), np.zeros((count, len(names_of(values))))
    if sites != "shared":
        is_own = np.arange(count)[:, None] % data.shape[1] == np.arange(data.shape[1])
        data[~(is_own | ((generator.random(data.shape) < 0.5) & (sites == "mixed")))] = np.nan
    points, labels, _, rows = stacked(coords, data)
    factor = np.linalg.cholesky(covariance(family, values, points, labels))
    data[rows, labels] = factor @ generator.standard_normal(len(rows)) + 3 * labels
    return coords, data


def log_likelihood(family, values, coords, data, design=None):
    points, labels, y, rows = stacked(coords, data)
    design = by_variable(np.ones((len(y), 1)) if design is None else design[rows], labels, data.shape[1])
    return dense.gls(covariance(family, values, points, labels), y, design)


def cokriging(family, values, coords, data, targets, design=None, at_targets=None):
    """Return the means (targets, variables), and the errors' covariance for them in that order."""
    (points, labels, y, rows), count = stacked(coords, data), data.shape[1]
    _, beta, spread = log_likelihood(family, values, coords, data, design)
    wanted = targets.repeat(count, axis=0), np.tile(np.arange(count), len(targets))
    design = by_variable(np.ones((len(y), 1)) if design is None else design[rows], labels, count)
    own = by_variable(
        (np.ones((len(targets), 1)) if at_targets is None else at_targets).repeat(count, axis=0), wanted[1], count
    )
    towards = covariance(family, values, points, labels, *wanted)
    weights = np.linalg.solve(covariance(family, values, points, labels), towards)
    left = own - weights.T @ design
    errors = covariance(family, values, *wanted, *wanted) - weights.T @ towards + left @ spread @ left.T
    return (own @ beta + weights.T @ (y - design @ beta)).reshape(-1, count), errors
