"""The variogram at about the distance between neighbours: the one figure that any data pin down."""

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.inference.problem import Problem
from lifmpi.model.parameters import Values


def neighbour_variogram(problem: Problem, values: Values, share: float = 1.0) -> np.ndarray:
    """Return log(variance · γ(share · lag)) for each of the model's variances, at a typical lag between neighbours."""
    tree, model = problem.store.tree, problem.model
    lags = tree.neighbour_lags.copy()
    if model.structures[0].temporal:  # time has a ridge of its own: see `steps.py`
        lags[:, -1] = 0.0
    rises = [
        one.variogram_by(values, lambda matrix: (transformed(share * lags, matrix) ** 2).sum())
        for one in model.marginals
    ]
    tapered = problem.covariance(values).tapered(np.array(rises), tree.spacing() ** 2) if model.taper else rises
    return np.log([values[name] for name in model.variances] * np.maximum(tapered, 1e-30))
