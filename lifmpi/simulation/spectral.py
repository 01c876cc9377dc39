"""The papers' simulator: a sum of cosines of random frequency and phase.

Over many draws the covariance is right. A single field has only the frequencies that were drawn, so it is not
Gaussian at the shortest distances.
"""

import math

import numpy as np

from lifmpi.data.geometry import transformed
from lifmpi.linalg.kernel import Floats, Floats2, kernel
from lifmpi.linalg.lanes import LANES, fma, load, spread, total
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.node_memory import shared_copy
from lifmpi.parallel.team import Team

WAVES = 150_000  # p of the thesis's (2.15), as in its §2.4; the LIF paper names no number
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting it rounds to a whole number
_COSINE = tuple((-1) ** k * (2 * math.pi) ** (2 * k) / math.factorial(2 * k) for k in range(12, -1, -1))


def spectral_fields(
    team: Team, covariance: Covariance, points: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    structure, values = covariance.model.sole, covariance.values
    places, fields = transformed(points, structure.transform(values)), []
    chunks = np.array_split(places, -(-len(places) // 256))
    for _ in range(count):
        frequencies = structure.frequencies(values, WAVES, generator) / (2 * np.pi)
        waves = shared_copy(team, np.vstack([frequencies, generator.random(WAVES)]))
        fields.append(np.concatenate(team.map(_superpose, chunks, waves)))
    return np.sqrt(2 * covariance.sill / WAVES) * np.column_stack(fields)


def _superpose(places: np.ndarray, waves: np.ndarray) -> np.ndarray:
    out = np.zeros(len(places))
    _add_cosines(places, waves, out)
    return out


@kernel
def _add_cosines(places: Floats2, waves: Floats2, out: Floats) -> None:
    dim, batch = places.shape[1], 50 * LANES
    for first in range(0, WAVES, batch):
        for site in range(len(places)):
            height = spread(0.0)
            for wave in range(first, first + batch, LANES):
                turns = load(waves, dim * WAVES + wave)
                for axis in range(dim):
                    turns = fma(load(waves, axis * WAVES + wave), places[site, axis], turns)
                turns -= (turns + _ROUNDER) - _ROUNDER
                square, cosine = turns * turns, spread(0.0)
                for coefficient in _COSINE:
                    cosine = fma(cosine, square, coefficient)
                height += cosine
            out[site] += total(height)
