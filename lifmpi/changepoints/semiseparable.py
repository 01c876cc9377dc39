"""Products with a semiseparable matrix and its inverse, in time and memory linear in its size.

Below its diagonal the matrix is Σᵢⱼ = aᵀ Φ(tᵢ - tⱼ) v: a holds the weights of `Exponentials`, Φ damps and turns
their terms, and v is 0 for a sine and 1 otherwise. Its Cholesky factor L then has a diagonal d and, below it,
aᵀ Φ(tᵢ - tⱼ) gⱼ, so that all that the past says about the future fits in one short vector.
"""

from dataclasses import dataclass

import numpy as np

from lifmpi.changepoints.exponentials import Exponentials
from lifmpi.linalg.kernel import Floats, Floats2, inlined, kernel
from lifmpi.linalg.lanes import LANES, fma, load, spread, store, total
from lifmpi.linalg.scratch import on_stack

_KEPT_GAINS = 1 << 21  # numbers; those of earlier stretches are computed again on the way back


@dataclass(frozen=True)
class Solved:
    log_determinant: float
    whitened: np.ndarray  # L⁻¹ y, a row for each row y of the data
    solved: np.ndarray  # Σ⁻¹ y
    step_squares: np.ndarray  # sᵀ Σ⁻¹ s, for the s that steps from 0 to 1 at each point
    rounding: float  # about the relative error of one step; infinite if the factorisation failed


def whiten(terms: Exponentials, times: np.ndarray, data: np.ndarray) -> np.ndarray:
    """Return L⁻¹ y for each row y of `data`."""
    table, out = _table(terms), np.empty_like(data)
    state = np.zeros((table.shape[1] + len(data), table.shape[1]))
    gains, pivots = np.empty((1, table.shape[1])), np.empty(len(times))
    _forward(table, len(terms.frequencies), terms.diagonal, times, 0, len(times), data, state, gains, pivots, out)
    return out


def solve(terms: Exponentials, times: np.ndarray, data: np.ndarray) -> Solved:
    table, waves, count = _table(terms), len(terms.frequencies), len(times)
    size = table.shape[1]
    length = min(count, _KEPT_GAINS // size)
    gains, pivots, whitened = np.empty((length, size)), np.empty(count), np.empty_like(data)

    def forward(start: int, state: np.ndarray) -> float:
        stop = min(start + length, count)
        return _forward(table, waves, terms.diagonal, times, start, stop, data, state, gains, pivots, whitened)

    state, checkpoints, largest = np.zeros((size + len(data), size)), {}, terms.diagonal
    for start in range(0, count, length):
        checkpoints[start] = state.copy()
        largest = max(largest, forward(start, state))
    if not (pivots > 0).all():
        return Solved(np.nan, whitened, whitened, pivots, np.inf)
    state, solved, least = np.zeros((size + len(data) + 1, size)), np.empty_like(data), np.inf
    growth = np.empty(count)
    for start, checkpoint in reversed(checkpoints.items()):
        stop = min(start + length, count)
        if stop < count:
            forward(start, checkpoint)
        least = min(least, _backward(table, waves, times, start, stop, gains, pivots, whitened, state, solved, growth))
    rounding = np.finfo(float).eps * largest / least if least > 0 else np.inf
    return Solved(2 * float(np.log(pivots).sum()), whitened, solved, sums_from(growth), float(rounding))


def sums_from(series: np.ndarray) -> np.ndarray:
    """Return the sum from each point to the end, along the last axis."""
    return np.cumsum(series[..., ::-1], axis=-1)[..., ::-1]


def sums_of_earlier(terms: Exponentials, times: np.ndarray) -> np.ndarray:
    """Return the sum of each row of Σ to the left of the diagonal."""
    out = np.empty(len(times))
    _sum_earlier(_table(terms), len(terms.frequencies), times, out)
    return out


def _table(terms: Exponentials) -> np.ndarray:
    """Return the rows a, v, λ and ω, padded to whole lanes with terms that do nothing."""
    count, waves = len(terms.weights), len(terms.frequencies)
    table = np.zeros((4, -(-count // LANES) * LANES))
    table[0, :count], table[2, :count], table[3, :waves] = terms.weights, terms.rates, terms.frequencies
    table[1, :waves] = table[1, 2 * waves : count] = 1.0
    return table


@inlined
def _set_motion(table: np.ndarray, waves: int, gap: float, turn: float, motion: np.ndarray) -> None:
    """Fill in Φ as its rows of decays, cosines and sines. A `turn` of -1 gives its transpose."""
    for j in range(table.shape[1]):
        exponent = table[2, j] * gap
        motion[0, j] = np.exp(-exponent) if exponent < 100 else 0.0  # subnormal numbers are slow
    for j in range(waves):
        motion[1, j], motion[2, j] = np.cos(table[3, j] * gap), turn * np.sin(table[3, j] * gap)


@inlined
def _move(state: np.ndarray, square: int, waves: int, motion: np.ndarray) -> None:
    """Take the first `square` rows M to Φ M Φᵀ, and every other row x to Φ x."""
    size = state.shape[1]
    for i in range(len(state)):
        own = motion[0, i] if i < square else 1.0
        for j in range(0, size, LANES):
            store(state, i * size + j, load(state, i * size + j) * (load(motion, j) * own))
    for i in range(min(waves, square)):
        cos, sin = motion[1, i], motion[2, i]
        for j in range(0, size, LANES):
            first, second = load(state, i * size + j), load(state, (waves + i) * size + j)
            store(state, i * size + j, first * cos - second * sin)
            store(state, (waves + i) * size + j, first * sin + second * cos)
    for j in range(waves):
        cos, sin, other = motion[1, j], motion[2, j], np.uint64(waves + j)
        for i in range(len(state)):
            x, y = state[i, j], state[i, other]
            state[i, j], state[i, other] = x * cos - y * sin, x * sin + y * cos


@inlined
def _times(state: np.ndarray, vector: np.ndarray, out: np.ndarray) -> None:
    """Multiply by the symmetric matrix at the top of the state."""
    size = len(out)
    for j in range(0, size, LANES):
        even, odd = spread(0.0), spread(0.0)
        for i in range(0, size, 2):
            even = fma(load(state, i * size + j), vector[i], even)
            odd = fma(load(state, (i + 1) * size + j), vector[i + 1], odd)
        store(out, j, even + odd)


@inlined
def _add(state: np.ndarray, row: int, factor: float, vector: np.ndarray) -> None:
    for j in range(0, len(vector), LANES):
        at = row * len(vector) + j
        store(state, at, fma(load(vector, j), factor, load(state, at)))


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    result = spread(0.0)
    for j in range(0, len(first), LANES):
        result = fma(load(first, j), load(second, j), result)
    return total(result)


@kernel
def _forward(
    table: Floats2,
    waves: int,
    diagonal: float,
    times: Floats,
    start: int,
    stop: int,
    data: Floats2,
    state: Floats2,
    gains: Floats2,
    pivots: Floats,
    whitened: Floats2,
) -> float:
    """Factorise and whiten. Return the size of the largest terms that had to cancel in a pivot.

    The state is P = Σⱼ Φgⱼ (Φgⱼ)ᵀ over earlier points, and below it Σⱼ Φgⱼ eⱼ for each whitened series e.
    """
    size, weights = table.shape[1], table[0]
    motion, last_gap, largest = on_stack((3, size), np.float64), -1.0, 0.0
    for at in range(start, stop):
        gap, gain = times[at] - times[max(at - 1, 0)], gains[min(at - start, len(gains) - 1)]
        if gap != last_gap:
            _set_motion(table, waves, gap, 1.0, motion)
            last_gap = gap
        _move(state, size, waves, motion)
        _times(state, weights, gain)
        pivots[at] = np.sqrt(diagonal - _dot(weights, gain))
        inverse = 1 / pivots[at]
        for j in range(size):
            gain[j] = (table[1, j] - gain[j]) * inverse
        for i in range(size):
            largest = max(largest, weights[i] ** 2 * state[i, i])
            _add(state, i, gain[i], gain)
        for row in range(len(data)):
            whitened[row, at] = (data[row, at] - _dot(weights, state[size + row])) * inverse
            _add(state, size + row, whitened[row, at], gain)
    return largest


@kernel
def _backward(
    table: Floats2,
    waves: int,
    times: Floats,
    start: int,
    stop: int,
    gains: Floats2,
    pivots: Floats,
    whitened: Floats2,
    state: Floats2,
    solved: Floats2,
    growth: Floats,
) -> float:
    """Solve with Lᵀ, and find how sᵀΣ⁻¹s grows as the step moves back by a point. Return the least 1 / (Σ⁻¹)ᵢᵢ.

    Whitening ones from here on, with x carried from the past, gives the sum of squares xᵀNx + 2mᵀx + c. A step
    carries x = 0, so c is what is wanted. The state is N, a row for each series, and m.
    """
    size, weights, last = table.shape[1], table[0], len(state) - 1
    motion, last_gap, pull, least = on_stack((3, size), np.float64), -1.0, on_stack((size,), np.float64), np.inf
    for at in range(stop - 1, start - 1, -1):
        gap, gain, inverse = times[min(at + 1, len(times) - 1)] - times[at], gains[at - start], 1 / pivots[at]
        if gap != last_gap:
            _set_motion(table, waves, gap, -1.0, motion)
            last_gap = gap
        _move(state, size, waves, motion)
        for row in range(len(whitened)):
            solved[row, at] = (whitened[row, at] - _dot(gain, state[size + row])) * inverse
            _add(state, size + row, solved[row, at], weights)
        _times(state, gain, pull)
        precision, later = (1 + _dot(gain, pull)) * inverse**2, _dot(gain, state[last]) * inverse
        growth[at], least = precision + 2 * later, min(least, 1 / precision)
        _add(state, last, inverse, pull)
        _add(state, last, -precision - later, weights)
        for j in range(size):
            pull[j] = 0.5 * precision * weights[j] - inverse * pull[j]
        for i in range(size):
            for j in range(0, size, LANES):
                change = fma(load(pull, j), weights[i], load(weights, j) * pull[i])
                store(state, i * size + j, load(state, i * size + j) + change)
    return least


@kernel
def _sum_earlier(table: Floats2, waves: int, times: Floats, out: Floats) -> None:
    motion, state = on_stack((3, table.shape[1]), np.float64), on_stack((1, table.shape[1]), np.float64)
    for at in range(len(times)):
        _set_motion(table, waves, times[at] - times[max(at - 1, 0)], 1.0, motion)
        _move(state, 0, waves, motion)
        out[at] = _dot(table[0], state[0])
        _add(state, 0, 1.0, table[1])
