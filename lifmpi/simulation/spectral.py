"""The papers' simulator: a sum of cosines of random frequency and phase.

Over many draws the covariance is right. A single field has only the frequencies that were drawn, so it is not
Gaussian at the shortest distances.
"""

import math

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, kernel
from lifmpi.linalg.lanes import LANES, fma, load, spread, total
from lifmpi.model.covariance import Model, Values, transformed
from lifmpi.runtime.team import Team

WAVES = 150_000  # p of the thesis's (2.15), as in its §2.4; the LIF paper names no number
_ROUNDER = 1.5 * 2.0**52  # adding and subtracting it rounds to a whole number
_COSINE = tuple((-1) ** k * (2 * math.pi) ** (2 * k) / math.factorial(2 * k) for k in range(12, -1, -1))


def spectral_fields(
    team: Team, model: Model, values: Values, points: np.ndarray, count: int, generator: np.random.Generator
) -> np.ndarray:
    places, fields = transformed(points, model.transform(values)), []
    chunks = np.array_split(places, -(-len(places) // 256))
    for _ in range(count):
        scales = np.sqrt(2 * np.minimum(_mixing_rates(model, values, generator), 1e24))
        frequencies = generator.standard_normal((places.shape[1], WAVES)) * scales / (2 * np.pi)
        waves = team.share(np.vstack([frequencies, generator.random(WAVES)]))
        fields.append(np.concatenate(team.map(_superpose, chunks, waves)))
    return np.sqrt(2 * values["variance"] / WAVES) * np.column_stack(fields)


def _mixing_rates(model: Model, values: Values, generator: np.random.Generator) -> np.ndarray:
    """Draw G for which c(r) = E exp(-G r²)."""
    if model.family in ("matern", "exponential"):
        return 0.25 / np.maximum(generator.gamma(model.differentiability(values), size=WAVES), 1e-30)
    if model.family == "rational-quadratic":
        return generator.gamma(model.dim / 2 + values["smoothness"], size=WAVES)
    index = values.get("smoothness", 2.0) / 2
    if index == 1:
        return np.ones(WAVES)
    # Kanter's representation of a positive stable law.
    angle, wait = generator.uniform(0, np.pi, WAVES), generator.exponential(size=WAVES)
    logs = np.log(np.sin(index * angle)) - np.log(np.sin(angle)) / index
    return np.exp(np.minimum(logs + (1 / index - 1) * np.log(np.sin((1 - index) * angle) / wait), 100))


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
