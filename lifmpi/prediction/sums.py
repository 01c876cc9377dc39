"""Simulated values at many points, a few draws at a time, for sums that need no more than that in memory."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from lifmpi.model.fitted import FittedModel
from lifmpi.parallel.peers import require_share
from lifmpi.parallel.team import Team
from lifmpi.prediction import rules
from lifmpi.prediction.conditional_simulation import batches_of_errors
from lifmpi.prediction.conditioning import Conditioning
from lifmpi.prediction.kriging import coefficient_covariance, krige_in_rounds
from lifmpi.prediction.targets.checks import Targets


@dataclass(frozen=True)
class KrigedForSums:
    """A complete part of a fit at m points, on the scale of the model. Arrays have a column for each variable."""

    team: Team
    fit: FittedModel
    known: Conditioning
    coords: np.ndarray
    neighbours: int
    mean: np.ndarray  # or for each replicate
    variance: np.ndarray  # before calibration
    factors: np.ndarray
    unexplained: np.ndarray

    @property
    def sd(self) -> np.ndarray:
        return np.sqrt(self.variance) * self.factors

    def nugget_sd(self, label: int) -> np.ndarray:
        return np.sqrt(self.fit.nuggets_at(self.coords, label)) * self.factors[:, label]

    def errors(self, labels: Sequence[int], seed: int) -> Iterator[np.ndarray]:
        """Collective: yield noise-free, calibrated errors of these variables, as (m, variables, `DRAWS_A_BATCH`)."""
        places, rows, own = self.fit.geometry.points(self.coords), len(self.coords) * len(labels), [*labels]
        points = np.stack([self.known.as_targets(places, label) for label in labels], axis=1)
        points, unexplained = (one.reshape(rows, one.shape[2]) for one in (points, self.unexplained[:, own]))
        kriged = points, self.variance[:, own].ravel(), unexplained, coefficient_covariance(self.fit)
        for errors in batches_of_errors(self.team, self.known, *kriged, self.neighbours, seed):
            yield errors.reshape(-1, len(own), rules.DRAWS_A_BATCH) * self.factors[:, own, None]


def krige_for_sums(
    team: Team, fit: FittedModel, known: Conditioning, targets: Targets, neighbours: int
) -> KrigedForSums:
    """Collective. All `targets` must be usable."""
    count = team.peers.count(len(targets.coords))
    need = count * (32 * rules.NEIGHBOURS_FOR_SUMS[1] + 64 * rules.DRAWS_A_BATCH + 16 * len(fit.scaled_coefficients))
    require_share(team.peers, need / team.size, f"simulating at {count:,} points", "use fewer targets or areas")
    kriged = krige_in_rounds(team, fit, known, targets, neighbours, True)
    return KrigedForSums(team, fit, known, targets.coords, neighbours, *kriged)
