"""How well predictions match held-out values."""

import math

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.points import to_points
from lifmpi.inference.uncertainty import Z95
from lifmpi.prediction.strays import Rows, far_values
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


def scoring_warnings(observations: Observations, coords: np.ndarray, truth: np.ndarray, rows: Rows) -> list[str]:
    """Warn of values that were not held out, or that cannot be of the fitted variable. `truth` is (m, replicates)."""
    values, first = observations.values[:, 0], truth[:, 0]
    warnings = far_values("the --score column", values, first, rows)
    sites, targets = (to_points(places, observations.lonlat) for places in (observations.coords, coords))
    scored = np.isfinite(first) & np.isfinite(targets).all(axis=1)
    on_sites = scored & np.isin(_fingerprints(*targets.T), _fingerprints(*sites.T))
    if not on_sites.any():
        return warnings
    fitted = on_sites & np.isin(_fingerprints(*targets.T, first), _fingerprints(*sites.T, values))
    # A new reading at a station may equal an old one by chance, but not nearly all of them.
    if fitted.sum() > 0.9 * on_sites.sum():
        warnings.append(
            f"the scores flatter the map, since the fit has seen the place and value of {rows.named(fitted)}: "
            "score on rows that were held out"
        )
    return warnings


def _fingerprints(*columns: np.ndarray) -> np.ndarray:
    """Return a number for each row, which is far quicker to look up than the row."""
    mixed = np.zeros(len(columns[0]), dtype=np.uint64)
    for column in columns:
        mixed = (mixed ^ (column + 0.0).view(np.uint64)) * np.uint64(0x9E3779B97F4A7C15)  # adding 0 turns -0 into 0
        mixed ^= mixed >> np.uint64(32)
    return mixed
