"""How well predictions match held-out values."""

import math

import numpy as np

from lifmpi.inference.uncertainty import Z95
from lifmpi.runtime.errors import InputError


def scores(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray) -> dict[str, float]:
    """Return the count, MAE, RMSE, Gaussian CRPS and 95% coverage of the rows that have all three."""
    errors, sd = np.broadcast_arrays(truth - mean, sd)
    complete = np.isfinite(errors)
    if not complete.any():
        raise InputError("nothing can be scored: no target has both a prediction and a value in the --score column")
    errors, sd = errors[complete], sd[complete]
    z = np.clip(errors / sd, -40, 40)
    crps = errors * np.fromiter(map(math.erf, (z / np.sqrt(2)).tolist()), float) + sd * (
        np.sqrt(2) * np.exp(-(z**2) / 2) - 1
    ) / np.sqrt(np.pi)
    return {
        "n": errors.size,
        "mae": float(np.abs(errors).mean()),
        "rmse": float(np.sqrt(np.mean(errors**2))),
        "crps": float(crps.mean()),
        "coverage": float(np.mean(np.abs(z) <= Z95)),
    }
