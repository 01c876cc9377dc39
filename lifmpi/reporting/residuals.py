"""Standardised residuals: a value less its prediction from earlier sites, over that prediction's standard deviation.

Under the model these are independent and standard normal. Leave-one-out residuals are correlated, so neither the
band of a Q-Q plot nor a sum over a map's cell would have a known spread.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.inference.uncertainty import Z95
from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.assignment import chunks
from lifmpi.parallel.routing import gather_rows
from lifmpi.parallel.team import Team
from lifmpi.prediction.conditioning import Conditioning, whitened_data
from lifmpi.reporting import rules
from lifmpi.reporting.sampling import stratified
from lifmpi.sites.draws import seed_bits

_CHUNK = 2048


@dataclass(frozen=True)
class Residuals:
    rows: np.ndarray  # (m,) of the observations
    values: np.ndarray  # (m, replicates)
    neighbours: int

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
            "{n:,} standardised residuals: mean {mean:.3f}, root mean square {rms:.3f}, {coverage:.1%} within 1.96 "
            "(the model expects 0, 1 and 95%)"
        ).format(**self.figures())


def standardised_residuals(team: Team, fit: FittedModel, known: Conditioning, seed: int) -> Residuals:
    """Collective, for the master. Of many sites a sample is taken, but each keeps its true neighbours."""
    sites = stratified(
        fit.n, min(rules.RESIDUAL_SITES, max(rules.RESIDUAL_VALUES // fit.replicates, _CHUNK)), seed_bits(seed, 40)
    )
    neighbours = min(int(np.clip(fit.screening_neighbours, *rules.RESIDUAL_NEIGHBOURS)), fit.n - 1)
    own = known.tree.own
    sites = sites[(sites >= own.start) & (sites < own.stop)]
    tasks = chunks(sites, _CHUNK) or [sites]
    parts = team.map_local(whitened_data, tasks, known, neighbours)
    values = gather_rows(team.peers, np.concatenate([part[:, : fit.replicates] for part in parts]))
    rows = gather_rows(team.peers, known.tree.order[sites - own.start])
    return Residuals(rows, values, neighbours)
