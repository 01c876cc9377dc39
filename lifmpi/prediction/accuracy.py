"""How well predictions match held-out values."""

import math

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.points import to_points
from lifmpi.data.samples import row_prints
from lifmpi.inference.uncertainty import Z95
from lifmpi.prediction.strays import Rows, far_values
from lifmpi.runtime.errors import InputError
from lifmpi.runtime.peers import ALONE, Peers
from lifmpi.runtime.reductions import exact_mean
from lifmpi.runtime.routing import Route


def scores(truth: np.ndarray, mean: np.ndarray, sd: np.ndarray, peers: Peers = ALONE) -> dict[str, float]:
    """Return the count, MAE, RMSE, Gaussian CRPS and 95% coverage of the rows that have all three."""
    errors, sd = np.broadcast_arrays(truth - mean, sd)
    complete = np.isfinite(errors)
    if not peers.any(complete.any()):
        raise InputError("nothing can be scored: no target has both a prediction and a value in the --score column")
    errors, sd = errors[complete], sd[complete]
    return {
        "n": peers.count(errors.size),
        "mae": exact_mean(peers, np.abs(errors)),
        "rmse": math.sqrt(exact_mean(peers, errors**2)),
        "crps": exact_mean(peers, crps(errors, sd)),
        "coverage": peers.count((np.abs(errors / sd) <= Z95).sum()) / peers.count(errors.size),
    }


def crps(errors: np.ndarray, sd: np.ndarray | float) -> np.ndarray:
    """Return the continuous ranked probability score of normal predictions."""
    z = np.clip(errors / np.maximum(sd, 1e-200), -40, 40)
    signs = np.fromiter(map(math.erf, (z.ravel() / np.sqrt(2)).tolist()), float).reshape(z.shape)
    return errors * signs + sd * (np.sqrt(2) * np.exp(-(z**2) / 2) - 1) / np.sqrt(np.pi)


def scoring_warnings(observations: Observations, coords: np.ndarray, truth: np.ndarray, rows: Rows) -> list[str]:
    """Warn of values that were not held out, or that cannot be of the fitted variable. `truth` is (m, replicates)."""
    values, first = observations.values[:, 0], truth[:, 0]
    warnings = far_values("the --score column", values, first, rows)
    sites, targets = (to_points(places, observations.lonlat) for places in (observations.coords, coords))
    scored = np.isfinite(first) & np.isfinite(targets).all(axis=1)
    on_sites = scored & _are_among(rows.peers, [*targets.T], [*sites.T])
    if not rows.count(on_sites):
        return warnings
    fitted = on_sites & _are_among(rows.peers, [*targets.T, first], [*sites.T, values])
    # A new reading at a station may equal an old one by chance, but not nearly all of them.
    if rows.count(fitted) > 0.9 * rows.count(on_sites):
        warnings.append(
            f"the scores flatter the map, since the fit has seen the place and value of {rows.named(fitted)}: "
            "score on rows that were held out"
        )
    return warnings


def _are_among(peers: Peers, columns: list[np.ndarray], known: list[np.ndarray]) -> np.ndarray:
    """Say which rows are among the `known` ones of any rank. A row's fingerprint names the rank that compares it."""
    prints = [row_prints(*(column[:, None] for column in table)) for table in (columns, known)]
    routes = [Route(peers, (one % np.uint64(peers.size)).astype(np.intp)) for one in prints]
    return routes[0].back(np.isin(routes[0].send(prints[0]), routes[1].send(prints[1])))
