"""A correlation on a line as a short sum of damped waves, which makes its matrix semiseparable.

c(r) ≈ Σⱼ exp(-λⱼ r) (aⱼ cos ωⱼr + bⱼ sin ωⱼr), at the distances that a series has. The terms are picked from a
fixed dictionary by orthogonal least squares. An exponential correlation needs one, and a Matérn one a few dozen.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.linalg.kernel import Floats, Floats2, Ints, kernel
from lifmpi.linalg.scratch import on_stack
from lifmpi.model.covariance import Covariance
from lifmpi.model.kernels.lookup import NODES
from lifmpi.model.parameters import Values
from lifmpi.model.specification import Model
from lifmpi.sites.filters.conditional import conditional_rows

# Errors are relative to the variance that the data have at each scale. A long series does with fewer digits,
# since its time goes with the square of the number of terms.
_TOLERANCE, _LONG_TOLERANCE, _LONG = 1e-10, 1e-6, 10_000
_ROUNDING = 5e-15  # no sum in double precision does better
_MOST_TERMS = 160
_RIDGE = 3.0  # tolerances that a weight of 1 costs
_WAVE_DISCOUNT = 0.3  # a wave is two terms, and dearer ones
_ANGLES = np.radians([10.0, 20.0, 30.0, 40.0, 50.0])


@dataclass(frozen=True)
class Exponentials:
    """The terms come in the order: cosines, their sines, and those without a wave."""

    weights: np.ndarray  # a and b
    rates: np.ndarray  # λ, in the coordinate's units
    frequencies: np.ndarray  # ω, one for each cosine
    diagonal: float  # of the matrix: 1 and the nugget, as a share of the variance
    noise: float = 0.0  # a share that would outweigh the sum's errors, if they matter


def approximate(model: Model, values: Values, times: np.ndarray) -> Exponentials:
    """Return the sum for the sorted `times`."""
    extent = times[-1] - times[0]
    unit = np.clip(model.sole.mean_range(values), 1e-40 * extent, 1e40 * extent)
    gaps = np.diff(times) / unit
    spacing = float(np.median(gaps[gaps > 0]))
    # The table is exact at its nodes. Every eighth gives 16 distances in an octave.
    distances, variogram = np.sqrt(NODES[:-1:8]), model.sole.tables(values)[0][::8, 0]
    first, last = np.searchsorted(distances, [gaps[gaps > 0].min(), gaps.sum()])
    used = np.arange(np.clip(first - 2, 1, len(distances) - 1), min(last + 3, len(distances)))
    distances, target = distances[used], 1 - variogram[used]

    # An error at distance r adds up over the r / spacing points within it, and the nugget does not.
    points_within = np.clip(distances / spacing, 1.0, len(times))
    roughness = _roughness(model, values, distances) / np.maximum(distances / max(spacing, 1.0), 1.0)
    visible = values[model.nugget] / model.sill(values) / points_within + roughness
    rates, frequencies = _dictionary(distances[0], distances[-1])
    if gaps.min() < distances[0]:
        distances, target = np.append(0.0, distances), np.append(1.0, target)
        points_within, visible = np.append(1.0, points_within), np.append(visible[0], visible)
    allowed = np.maximum((_TOLERANCE if len(times) <= _LONG else _LONG_TOLERANCE) * visible, _ROUNDING)

    waves = len(frequencies)
    terms = np.exp(-np.minimum(np.outer(rates, distances), 200.0))
    terms[:waves] *= np.cos(np.outer(frequencies, distances))
    terms[waves : 2 * waves] *= np.sin(np.outer(frequencies, distances))
    weights = _fit(terms, target, allowed, waves)
    errors = np.abs(np.einsum("j,jr->r", weights, terms) - target)
    noise = np.max(np.where(errors > 1e-3 * visible, 1e2 * errors * points_within, 0.0))
    kept = weights != 0
    kept[:waves] = kept[waves : 2 * waves] = kept[:waves] | kept[waves : 2 * waves]
    kept[-1] |= not kept.any()  # white noise has a term of weight 0
    diagonal = 1 + values[model.nugget] / model.sill(values)
    return Exponentials(weights[kept], rates[kept] / unit, frequencies[kept[:waves]] / unit, diagonal, float(noise))


def _roughness(model: Model, values: Values, distances: np.ndarray) -> np.ndarray:
    """Return the share of the field's variance that six neighbours, these distances apart, leave unexplained."""
    points = np.outer(distances, [0.0, 1, -1, 2, -2, 3, -3]).reshape(-1, 1)
    index = np.arange(len(points), dtype=np.int32).reshape(len(distances), -1)
    covariance = Covariance(model, {**values, **dict.fromkeys(model.variances + model.ranges, 1.0)})
    return conditional_rows(covariance, points, np.zeros(len(points)), index)[:, 0] ** -2


def _dictionary(nearest: float, furthest: float) -> tuple[np.ndarray, np.ndarray]:
    """Plain decays serve power laws at any scale. Waves serve the shoulder of a smooth correlation, near r = 1."""
    slowest, fastest = np.log2(min(0.02 / furthest, 0.125)), np.log2(max(40 / nearest, 8.0))
    plain = 2 ** (np.arange(np.floor(4 * slowest), 4 * fastest) / 4)
    poles = np.outer(2 ** (np.arange(-4, 12) / 2), np.exp(1j * _ANGLES)).ravel()
    poles = np.append(1 + 1e-8j, poles)  # its sine is the r exp(-r) of a Matérn correlation
    return np.concatenate([poles.real, poles.real, 1 + 2.0 ** -np.arange(3, 7), plain]), poles.imag


def _fit(terms: np.ndarray, target: np.ndarray, allowed: np.ndarray, waves: int) -> np.ndarray:
    """Return weights, most of them 0, that bring the terms within 1 of the target if any can."""
    samples = len(target)
    columns = np.zeros((len(terms) + 1, samples + _MOST_TERMS))
    columns[:-1, :samples], columns[-1, :samples] = terms / allowed, target / allowed
    # Large weights of opposite signs would cancel, so size is penalised.
    ridge = _RIDGE * np.abs(terms).max(axis=1) + 1e-15 * np.linalg.norm(columns[:-1], axis=1) + 1e-30
    chosen, triangle = np.empty(_MOST_TERMS, np.int32), np.zeros((_MOST_TERMS, len(columns)))
    count = _select(np.ascontiguousarray(columns.T), ridge, waves, chosen, triangle)
    weights = np.zeros(len(terms))
    for row, term in zip(triangle[:count][::-1], chosen[:count][::-1], strict=True):
        weights[term] = (row[-1] - (row[:-1] * weights).sum()) / row[term]
    return weights


@kernel
def _select(matrix: Floats2, ridge: Floats, waves: int, chosen: Ints, triangle: Floats2) -> int:
    """Run Gram-Schmidt on the columns, taking next the one that explains most of what is left of the last."""
    size, samples = len(ridge), len(matrix) - len(chosen)
    taken, squares, products = on_stack((size,), np.bool_), on_stack((size,), np.float64), on_stack((size,), np.float64)
    for step in range(len(chosen)):
        rows, worst = samples + step, 0.0
        for j in range(size):
            squares[j], products[j] = ridge[j] ** 2, 0.0
        for i in range(rows):
            left = matrix[i, size]
            worst = max(worst, abs(left) if i < samples else 0.0)
            for j in range(size):
                squares[j] += matrix[i, j] ** 2
                products[j] += matrix[i, j] * left
        best, gain = -1, 0.01
        for j in range(size):
            own = products[j] ** 2 / squares[j] * (_WAVE_DISCOUNT if j < 2 * waves else 1.0)
            if not taken[j] and own > gain:
                best, gain = j, own
        if step and chosen[step - 1] < 2 * waves and not taken[(chosen[step - 1] + waves) % (2 * waves)]:
            best = (chosen[step - 1] + waves) % (2 * waves)  # the other half of a wave costs nothing more
        elif best < 0 or worst < 1:
            return step
        taken[best], chosen[step], matrix[rows, best] = True, best, ridge[best]
        scale, row = 1 / np.sqrt(squares[best]), triangle[step]
        for i in range(rows + 1):
            unit = matrix[i, best] * scale
            for j in range(size + 1):
                row[j] += unit * matrix[i, j]
        for i in range(rows + 1):
            unit = matrix[i, best] * scale
            for j in range(size + 1):
                matrix[i, j] -= unit * row[j]
            matrix[i, best] = 0.0
    return len(chosen)
