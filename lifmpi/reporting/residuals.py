"""Standardised residuals: a value less its prediction from earlier sites, over that prediction's standard deviation.

Under the model these are independent and standard normal. Leave-one-out residuals are correlated, so neither the
band of a Q-Q plot nor a sum over a map's cell would have a known spread.

A count or a censored value spans a range of quantiles of its prediction. One is drawn, and put on the normal's scale.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.data.observations import CENSORING
from lifmpi.data.rows import rows_at
from lifmpi.inference.uncertainty import Z95
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.assignment import chunks
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import gather_rows
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning, whitened_data
from lifmpi.prediction.response_scores import Forecasts
from lifmpi.prediction.scores import drawn_beyond
from lifmpi.reporting import rules
from lifmpi.reporting.sampling import stratified
from lifmpi.sites.draws import seed_bits, uniforms
from lifmpi.sites.filters.conditional import standardised_errors
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.numbering import renumber

_CHUNK = 2048


@dataclass(frozen=True)
class Residuals:
    rows: np.ndarray  # (m,) of the observations
    values: np.ndarray  # (m, replicates)
    neighbours: int
    are_quantiles: bool = False  # whether they are randomised quantile residuals

    def figures(self) -> dict[str, float]:
        """The root mean square is about 1 and the coverage about 0.95 if the model holds."""
        return {
            "n": self.values.size,
            "mean": float(self.values.mean()),
            "rms": float(np.sqrt(np.mean(self.values**2))),
            "coverage": float(np.mean(np.abs(self.values) <= Z95)),
        }

    def describe(self) -> str:
        return (
            "{n:,} {kind} residuals: mean {mean:.3f}, root mean square {rms:.3f}, {coverage:.1%} within 1.96 "
            "(the model expects 0, 1 and 95%)"
        ).format(**self.figures(), kind="randomised quantile" if self.are_quantiles else "standardised")


def standardised_residuals(team: Team, fit: FittedModel, known: Conditioning, seed: int) -> Residuals:
    """Collective, for the master. Of many sites a sample is taken, but each keeps its true neighbours."""
    most = min(rules.RESIDUAL_SITES, max(rules.RESIDUAL_VALUES // fit.replicates, _CHUNK))
    sites, neighbours = _own_sample(fit, known, most, seed)
    tasks = chunks(sites, _CHUNK) or [sites]
    parts = team.map_local(whitened_data, tasks, known, neighbours)
    values = gather_rows(team.peers, np.concatenate([part[:, : fit.replicates] for part in parts]))
    rows = gather_rows(team.peers, known.tree.order[sites - known.tree.own.start])
    return Residuals(rows, values, neighbours)


def quantile_residuals(team: Team, fit: FittedModel, known: Conditioning, seed: int) -> Residuals:
    """Do the same for a latent fit, whose pseudo-data are `known`."""
    from scipy.special import ndtri

    sites, neighbours = _own_sample(fit, known, rules.QUANTILE_RESIDUAL_SITES, seed)
    parts = team.map_local(_from_earlier_sites, chunks(sites, _CHUNK) or [sites], known, neighbours)
    errors, variance = gather_rows(team.peers, np.concatenate(parts)).T
    rows = gather_rows(team.peers, known.tree.order[sites - known.tree.own.start])
    own, drawn = rows_at(fit.observations, rows, team.peers), uniforms(0, len(rows), seed_bits(seed, 38))
    pseudo, values = own.pseudo_data(), own.values[:, 0]
    assert pseudo.noise_sd is not None
    mean, variance = pseudo.values[:, 0] - errors, np.maximum(variance - pseudo.noise_sd**2, 1e-300)
    if fit.distribution:
        low, high = Forecasts(fit.distribution, values, own.sizes, mean, np.sqrt(variance)).quantile_spans()
        normal = ndtri(np.clip(low + (high - low) * drawn, 1e-15, 1 - 1e-15))
    else:
        scaled = fit.scale.applied_to(own)
        sd = np.sqrt(variance + (0.0 if scaled.noise_sd is None else scaled.noise_sd**2))
        normal = drawn_beyond((scaled.values[:, 0] - mean) / sd, own.extras[CENSORING], drawn)
    return Residuals(rows, normal[:, None], neighbours, are_quantiles=True)


def _own_sample(fit: FittedModel, known: Conditioning, most: int, seed: int) -> tuple[np.ndarray, int]:
    """Return this rank's part of a sample of the sites, and their number of neighbours."""
    sites, own = stratified(fit.n, most, seed_bits(seed, 40)), known.tree.own
    neighbours = min(int(np.clip(fit.screening_neighbours, *rules.RESIDUAL_NEIGHBOURS)), fit.n - 1)
    return sites[(sites >= own.start) & (sites < own.stop)], neighbours


def _from_earlier_sites(sites: np.ndarray, known: Conditioning, neighbours: int) -> RemoteTask[np.ndarray]:
    """Return each value less its prediction, and the variance of that."""
    index, touched, _ = renumber((yield from earlier_neighbours(known.tree, sites, neighbours)))
    points, data, noise = yield from known.take(touched)
    errors, precision = standardised_errors(known.covariance, points, noise, index, data)
    return np.column_stack([errors[:, 0] / precision, precision**-2])
