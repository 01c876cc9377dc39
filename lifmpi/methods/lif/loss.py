"""The LIF objective Σ_bins w (yᵀKy - ½‖K‖²) of the paper's (3.2), spread over the ranks.

K is linear in the variances and the nugget, so one pass gives the objective for all of their values, and they are
profiled out exactly, as in (3.5). The same pass gives the gradient and the Gauss-Newton matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.inference.likelihood import Evaluation, Likelihood
from lifmpi.inference.pilot import Pilot
from lifmpi.inference.problem import Problem
from lifmpi.inference.sandwich import scatter
from lifmpi.linalg.quadratic import best_in_box
from lifmpi.methods.lif.bins import BinGroup, Plan
from lifmpi.methods.lif.tiles import Tiles, inner_products
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Values
from lifmpi.runtime.errands import Errand
from lifmpi.runtime.team import Pieces
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.layout import Layout, PackedPatch, Patch

# From sites to their rows' index and coefficients.
RowMaker = Callable[[np.ndarray], Errand[tuple[np.ndarray, np.ndarray]]]


@dataclass
class Filtered:
    """All that a rank keeps of a group of bins."""

    patch: Patch
    tiles: Tiles
    coefficients: np.ndarray | None = None
    data: np.ndarray | None = None

    def refilter(self, coefficients: np.ndarray, covariance: Covariance | None) -> None:
        """Filter the residuals from a mean; first, if a pilot `correlation` is given, make its conditional rows."""
        patch = self.patch
        if covariance is not None:
            noise, neighbours = patch.noise(covariance), self.tiles.index.shape[1] - 1
            self.coefficients = conditional_rows(covariance, patch.points, noise, patch.index, neighbours)
        assert self.coefficients is not None
        self.data = apply_rows(self.coefficients, patch.index, patch.residuals(coefficients))

    def products(self, covariance: Covariance, probes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """See `inner_products`. `probes` are unfiltered fields, with a row for each of the patch's sites."""
        assert self.coefficients is not None and self.data is not None
        patch = self.patch
        if probes is not None:
            probes = apply_rows(self.coefficients, patch.index, probes)
        diagonals = covariance.diagonals(patch.known, patch.points, patch.shares)
        return inner_products(self.tiles, self.coefficients, self.data, patch.points, diagonals, covariance, probes)


@dataclass(frozen=True)
class LossPoint:
    """Derivatives are in the free parameters, on the search scale."""

    values: dict[str, float]
    height: float
    gradient: np.ndarray
    curvature: np.ndarray  # Σ w ⟨∂ᵢK, ∂ⱼK⟩, the expected negative Hessian
    score_scatter: np.ndarray
    size: float  # Σ w ‖K‖²


class Loss:
    def __init__(self, problem: Problem, plan: Plan, pieces: Pieces, is_conditional: bool, passing: int = 0) -> None:
        """The `pieces` are `Filtered`, or patches if a filter of `passing` neighbours is made for each evaluation."""
        self.problem, self.pieces, self.is_conditional = problem, pieces, is_conditional
        self.plan, self.weighted_rows = plan, plan.weighted_rows
        self._passing, self._is_stale = passing, False

    @classmethod
    def conditional(cls, likelihood: Likelihood, plan: Plan, neighbours: int) -> "Loss":
        """Use the likelihood's own patches, which were made from the same groups."""
        problem = likelihood.problem
        pieces = problem.team.derive(_tiled, likelihood.patches, neighbours)
        return cls(problem, plan, pieces, True)

    @classmethod
    def in_passing(cls, likelihood: Likelihood, plan: Plan, neighbours: int, stride: int) -> "Loss":
        """Return the same for one evaluation on every `stride`-th group. It keeps no filter, so needs no memory."""
        problem = likelihood.problem
        groups, patches = (problem.team.thinned(pieces, stride) for pieces in (plan.groups, likelihood.patches))
        return cls(problem, Plan.of(problem, groups), patches, True, neighbours)

    @classmethod
    def with_rows(cls, problem: Problem, plan: Plan, make_rows: RowMaker) -> "Loss":
        return cls(problem, plan, problem.team.derive(_with_rows, plan.groups, problem.layout, make_rows), False)

    def filter_at(self, pilot: Evaluation | Pilot) -> None:
        """Take the mean, and a conditional filter, from `pilot`. The work waits until an evaluation needs it."""
        self._pilot, self._is_stale = pilot, True

    def stacked(self, function: Callable[..., Any], *arguments: Any) -> list[np.ndarray]:
        """Return the arrays of `function(filtered, *arguments)`, stacked over the groups."""
        problem = self.problem
        if self._is_stale:
            pilot = self._pilot
            guide = pilot.coefficients, problem.covariance(pilot.values) if self.is_conditional else None
            if self._passing:
                return problem.team.stacked(_in_passing, self.pieces, self._passing, guide, function, *arguments)
            problem.team.each(Filtered.refilter, self.pieces, *guide)
            self._is_stale = False
        return problem.team.stacked(function, self.pieces, *arguments)

    def at(self, values: Values, profile: bool = True) -> LossPoint:
        """Evaluate at these correlations, and if `profile` at their best variances and nugget."""
        record = self.problem.journal.recall(f"lif {profile}", values, lambda: self._compute(values, profile))
        *linear, height, size = record["figures"].tolist()
        best = {**values, **dict(zip(self.problem.model.linear_names, linear, strict=True))}
        self.problem.record("lif", height, best)
        return LossPoint(best, height, record["gradient"], record["curvature"], record["score_scatter"], size)

    def _compute(self, values: Values, profile: bool) -> dict[str, Any]:
        problem, space, has_known = self.problem, self.problem.space, self.problem.layout.has_known_noise
        covariance = problem.covariance(values, derivatives=True)
        grams = problem.replicates * self.stacked(_gram, covariance)[0]
        gram = grams.sum(axis=0)
        products, data = gram[:-1, :-1], gram[-1, :-1]
        # K as a combination of the matrices, with its free weights at their best.
        low, high = covariance.weights(has_known), covariance.weights(has_known)
        places = {name: at for at, name in enumerate(covariance.matrices) if name in problem.model.linear_names}
        places = places if profile else {}
        for name in places.keys() & space.free:
            low[places[name]], high[places[name]] = space.bounds[name]
        of_sites = products.copy()
        if problem.model.nugget in space.free:
            at, (slope, curvature) = covariance.matrices.index(problem.model.nugget), self._within_stations()
            products[at, at] += curvature
            data[at] += slope
        weights = best_in_box(products, data, low, high)
        best = {**values, **{name: weights[place] for name, place in places.items()}}
        jacobian, size = problem.covariance(best, derivatives=True).jacobian(has_known), weights @ of_sites @ weights
        scores = np.einsum(
            "ja,ga->gj", jacobian, grams[:, -1, :-1] - np.einsum("gab,b->ga", grams[:, :-1, :-1], weights)
        )
        return {
            "figures": [
                *(best[name] for name in problem.model.linear_names),
                weights @ (data - products @ weights / 2),
                size,
            ],
            "gradient": jacobian @ (data - products @ weights),
            "curvature": jacobian @ products @ jacobian.T,
            "score_scatter": scatter(scores),
        }

    def _within_stations(self) -> tuple[float, float]:
        """Return b and c of b · nugget - c · nugget² / 2, which the contrasts between readings add to the objective."""
        problem = self.problem
        if not problem.readings:
            return 0.0, 0.0
        nugget = self._pilot.values[problem.model.nugget]
        contrasts = problem.readings.contrasts(nugget)
        score = contrasts.score(np.atleast_2d(self._pilot.coefficients)[0])
        curvature = 2 * problem.replicates * contrasts.information
        return 2 * problem.replicates * score + curvature * nugget, curvature


def _tiles(group: BinGroup, index: np.ndarray) -> Tiles:
    return Tiles.cut(index, group.bin_starts, group.bin_weights, group.stripe, group.stripes)


def _tiled(patch: Patch, neighbours: int) -> Filtered:
    assert isinstance(patch.group, BinGroup)
    return Filtered(patch, _tiles(patch.group, patch.index[:, : neighbours + 1]))


def _in_passing(
    patch: Patch | PackedPatch, neighbours: int, guide: tuple, function: Callable[..., Any], *arguments: Any
) -> Any:
    filtered = _tiled(patch.opened(), neighbours)
    filtered.refilter(*guide)
    return function(filtered, *arguments)


def _with_rows(group: BinGroup, layout: Layout, make_rows: RowMaker) -> Errand[Filtered]:
    index, coefficients = yield from make_rows(group.sites)
    patch = yield from layout.patch(group, index)
    return Filtered(patch, _tiles(group, patch.index), coefficients)


def _gram(filtered: Filtered, covariance: Covariance) -> tuple[np.ndarray, ...]:
    return filtered.products(covariance)[:1]
