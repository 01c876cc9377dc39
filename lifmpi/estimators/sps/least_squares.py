"""The second stage: minimise Σ_blocks ‖Σ̂ - variance · c - nugget · I‖²_F, the paper's (5.2)."""

from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np

from lifmpi.model.parameter_space import ParameterSpace
from lifmpi.model.parameters import Values

_RANGE_FACTORS = 10.0 ** np.arange(1, -4, -0.5)  # on a first guess of a tenth of the extent
_MOST_SEARCHES = 3  # each from the best point of the last
_MOST_STEPS = 100  # of L-BFGS-B in one search
_FLAT = 1e-5  # slope of the logarithm of the explained squares, at which a search has converged


@dataclass(frozen=True)
class Squares:
    values: dict[str, float]
    loss: float
    explained: float  # a constant less the loss, without its rounding
    slopes: np.ndarray  # of `explained`, in the free parameters of the correlation, on the search scale


def profile(space: ParameterSpace, values: Values, sums: np.ndarray) -> Squares:
    """Return the best variance and nugget for the correlation of `values`: Theorem 3.3, with any bounds.

    `sums` holds n, tr Σ̂ and ‖Σ̂‖², and then sums off the diagonal: Σ̂ c, c², and Σ̂ ∂γ and c ∂γ for each parameter.
    """
    (count, trace, squares, across, own), (sill, noise) = sums[:5], space.model.linear_names

    def inside(name: str, value: float) -> float:
        return space.clipped({**values, name: value})[name]

    # The pairs set the variance, and the nugget takes what is left of the diagonal, unless that meets a bound.
    nugget = inside(noise, trace / count - (across / own if own > 1e-30 else 0.0))
    variance = inside(sill, (across + trace - count * nugget) / (own + count))
    nugget = inside(noise, trace / count - variance)
    explained = variance * (2 * across - variance * own) - count * (trace / count - variance - nugget) ** 2
    return Squares(
        {**values, sill: variance, noise: nugget},
        float(squares - trace**2 / count - explained),
        float(explained),
        2 * variance * (variance * sums[6::2] - sums[5::2]),
    )


def minimise(
    evaluate: Callable[[Values], Squares], space: ParameterSpace, guess: Values, given: Collection[str]
) -> tuple[Squares, bool]:
    """Return the best point, and whether it was reached. Ranges and angle are scanned first, unless `given`."""
    names = [name for name in space.free if name in space.model.shape_names]
    best = _scan(evaluate, space, guess, [name for name in names if name not in given])
    converged = not names
    # The curvature jumps where the nugget meets 0, which can stall a search that a fresh start then finishes.
    for _ in range(_MOST_SEARCHES):
        if not converged:
            best, converged = _search(evaluate, space, names, best)
    return best, converged


def _search(
    evaluate: Callable[[Values], Squares], space: ParameterSpace, names: list[str], start: Squares
) -> tuple[Squares, bool]:
    from scipy.optimize import minimize

    best = start
    origin, scale = space.vector(start.values, names), abs(start.explained) + 1e-9 * abs(start.loss) or 1.0
    low, high = (space.vector({name: space.bounds[name][end] for name in names}, names) - origin for end in (0, 1))

    def objective(step: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal best
        values = dict(start.values)
        for at, name in enumerate(names):
            values[name] = space.model.parameters[name].from_search(origin[at] + step[at])
            if not low[at] < step[at] < high[at]:
                values[name] = space.bounds[name][int(step[at] >= high[at])]
        point = evaluate(space.clipped(values)) if step.any() else start
        best = max(best, point, key=lambda one: one.explained)
        return -point.explained / scale, -point.slopes / scale

    options = {"ftol": 1e-13, "gtol": 1e-8, "maxfun": _MOST_STEPS}
    minimize(objective, 0 * origin, jac=True, method="L-BFGS-B", bounds=np.column_stack([low, high]), options=options)
    here = space.vector(best.values, names) - origin
    pull = np.clip(best.slopes / max(scale, best.explained), low - here, high - here)
    return best, bool(np.abs(pull).max() < _FLAT)


def _scan(
    evaluate: Callable[[Values], Squares], space: ParameterSpace, guess: Values, unspecified: list[str]
) -> Squares:
    def best_of(candidates: list[dict[str, float]]) -> Squares:
        return max(map(evaluate, space.distinct(candidates)), key=lambda point: point.explained)

    structure = space.model.sole
    best = best_of([structure.rescaled(guess, factor, unspecified) for factor in _RANGE_FACTORS])
    return best_of(structure.directions(best.values, unspecified)) if structure.angle in unspecified else best
