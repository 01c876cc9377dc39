"""The whitened covariance G C Gᵀ, and the choice of the filter in G."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from lifmpi.estimators.score.products import Dense, Toeplitz, squeezed
from lifmpi.estimators.score.sites import Sites
from lifmpi.estimators.score.whitening import Conditional, Differences, Laplacian
from lifmpi.inference.problem import Problem
from lifmpi.linalg.conjugate_gradients import solve_block
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Values
from lifmpi.parallel.node_memory import shared_copy
from lifmpi.parallel.team import Team
from lifmpi.sites.draws import seed_bits, uniforms
from lifmpi.system.errors import InputError

MOST_ITERATIONS = 500  # of conjugate gradients; a filter that suits needs about 20
_SUITABLE = 25  # iterations, beyond which a difference filter does not suit the model
# The norm of a residual, where the whitened data have norm √n. It moves a score by about so many standard deviations.
_RESIDUAL = 0.01
_PROBE_STREAM = 7  # see `seed_bits`

Whitening = Conditional | Differences | Laplacian


class System:
    """It travels between ranks as a few numbers, since its arrays are shared."""

    def __init__(self, products: Dense | Toeplitz, whitening: Whitening, known: np.ndarray, replicates: int) -> None:
        self.products, self.whitening, self._known = products, whitening, known
        self.count, self._tolerance = len(known), _RESIDUAL / math.sqrt(len(known) * replicates)
        self._nugget = 0.0
        self._layers: tuple[str, ...] = ()

    def update(self, team: Team, covariance: Covariance) -> None:
        self._nugget, self._layers = covariance.nugget, covariance.layers
        self.products.update(team, covariance, len(covariance.layers))
        self.whitening.update(team, covariance)

    def times(self, white: np.ndarray) -> np.ndarray:
        weights = self.whitening.transposed(white)
        image = self.products.times(weights)
        weights *= self._known + self._nugget
        image += weights
        return self.whitening.apply(image)

    def solve(
        self, white: np.ndarray, most_iterations: int = MOST_ITERATIONS, tolerance: float | None = None
    ) -> tuple[np.ndarray, float]:
        with np.errstate(over="ignore", invalid="ignore"):
            return solve_block(self.times, white, tolerance or self._tolerance, most_iterations)

    def derivatives(self, white: np.ndarray, names: Sequence[str]) -> Iterator[np.ndarray]:
        """Yield ∂C/∂θ Gᵀ times the vectors, for each parameter."""
        weights = self.whitening.transposed(white)
        for name in names:
            yield self.products.times(weights, self._layers.index(name)) if name in self._layers else weights

    def slopes(self, left: np.ndarray, right: np.ndarray, names: Sequence[str]) -> np.ndarray:
        """Return aᵀ G ∂C/∂θ Gᵀ b, with a row for each pair of vectors and a column for each parameter."""
        weights, out = self.whitening.transposed(left), np.empty((len(left), len(names)))
        for at, image in enumerate(self.derivatives(right, names)):
            out[:, at] = np.einsum("in,in->i", weights, image)
        return out

    def probes(self, numbers: range, seed: int) -> np.ndarray:
        """Return vectors of random signs, which are the same whenever and wherever they are drawn."""
        drawn = uniforms(numbers.start * self.count, numbers.stop * self.count, seed_bits(seed, _PROBE_STREAM))
        return np.where(drawn < 0.5, -1.0, 1.0).reshape(len(numbers), self.count)


def check_order(sites: Sites, order: int | None) -> None:
    if order is not None and order not in _orders(sites):
        where = "this grid, where each Laplacian adds 2 and trims the border"
        if sites.positions is not None:
            where = "a line" if len(_orders(sites)) > 1 else "a line with repeated sites"
        raise InputError(
            f"the method score cannot use --order {order} on {where}: choose from "
            f"{', '.join(map(str, _orders(sites)))}, or leave it out"
        )


def choose_system(problem: Problem, sites: Sites, order: int | None, values: Values) -> tuple[System, dict[str, Any]]:
    """Return the system with the filter of this order, or else with the first filter that proves to suit `values`."""
    team, covariance = problem.team, problem.covariance(values)
    parts = len(problem.covariance(values, derivatives=True).layers)
    products, known = (Toeplitz if sites.lattice else Dense)(team, sites, parts), shared_copy(team, sites.known)
    for candidate in [*_likely_orders(problem, sites, values), None] if order is None else [order]:
        whitening, used = _whitening(problem, sites, candidate, covariance.metric())
        system = System(products, whitening, known, problem.data.replicates)
        system.update(team, covariance)
        allowed = MOST_ITERATIONS if candidate == order else _SUITABLE
        if system.solve(system.probes(range(2), problem.context.seed), allowed)[1] <= allowed:
            return system, used
    raise unsolvable(order)


def unsolvable(order: int | None) -> InputError:
    first_remedy = "" if order is None else "leave out --order, "
    return InputError(
        "the covariance is too near singular for the method score to solve with it: "
        f"{first_remedy}keep the nugget above 0 by --bounds or --fix, or use --method lif"
    )


def _orders(sites: Sites) -> range:
    if sites.positions is not None:
        return range(min(3, len(sites.positions)) if np.diff(sites.positions).all() else 1)
    assert sites.lattice
    return range(0, min(9, *squeezed(sites.lattice.shape)), 2)


def _likely_orders(problem: Problem, sites: Sites, values: Values) -> list[int]:
    """Return the order nearest to ν + d/2, which flattens the spectrum's tail, and then 0, which suits short ranges."""
    dim = len(squeezed(sites.lattice.shape)) if sites.lattice else 1
    ideal = problem.model.differentiability(values) + dim / 2
    return list(dict.fromkeys((min(_orders(sites), key=lambda order: abs(order - ideal)), 0)))


def _whitening(
    problem: Problem, sites: Sites, order: int | None, metric: np.ndarray
) -> tuple[Whitening, dict[str, Any]]:
    team = problem.team
    if order is None:
        return Conditional(team, sites, np.arange(problem.count), metric, problem.context.seed), {
            "filter": "conditional"
        }
    name = "augmented laplacian" if sites.positions is None else "augmented differences"
    used = {"filter": name if order else "none", "order": order}
    if sites.positions is None:
        return Laplacian(team, sites, order, metric, problem.context.seed), used
    return Differences(team, sites, order), used
