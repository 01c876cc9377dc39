"""The LIF objective Σ_bins w (yᵀKy - ½‖K‖²), summed over the ranks (Keshavarz, Nguyen and Scott, equation 3.2).

y are a bin's filtered values, K is their covariance under the model, w is the bin's weight, and the norm is Frobenius'.
K is linear in the variances and the nugget, so one pass gives the objective for all of their values, and they are
profiled out exactly, as in their (3.5). The same pass gives the gradient and the Gauss-Newton matrix.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from lifmpi.estimators.lif.groups import BinGroup, BinPlan
from lifmpi.estimators.lif.tiles import Tiles, inner_products
from lifmpi.inference.likelihood import VecchiaPoint
from lifmpi.inference.pilot import Pilot
from lifmpi.inference.problem import Problem
from lifmpi.inference.sandwich import sandwich, score_covariance
from lifmpi.linalg.quadratic import best_in_box
from lifmpi.linalg.scratch import arena_copy
from lifmpi.model.covariance import Covariance
from lifmpi.model.parameters import Values
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Scattered
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.filters.rows import apply_rows
from lifmpi.sites.store import PackedPatch, Patch, SiteStore, compact_patch
from lifmpi.sites.tree import Tree

# From sites to their rows' index and coefficients.
RowMaker = Callable[[np.ndarray], RemoteTask[tuple[np.ndarray, np.ndarray]]]


@dataclass
class Filtered:
    """What a rank keeps of one group of bins: a copy of its sites, its filter, and its filtered data."""

    patch: Patch | PackedPatch
    tiles: Tiles
    coefficients: np.ndarray | None = None
    data: np.ndarray | None = None

    def refilter(self, coefficients: np.ndarray, covariance: Covariance | None) -> None:
        """Filter the residuals from a mean; first, if a pilot `covariance` is given, make its conditional rows."""
        patch = self.patch.opened()
        if covariance is not None:
            noise, neighbours = patch.noise(covariance), self.tiles.index.shape[1] - 1
            self.coefficients = conditional_rows(covariance, patch.points, noise, patch.index, neighbours)
        assert self.coefficients is not None
        self.data = apply_rows(self.coefficients, patch.index, patch.residuals(coefficients))

    def products(self, covariance: Covariance, probes: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """See `inner_products`. `probes` are unfiltered fields, with a row for each of the patch's sites."""
        assert self.coefficients is not None and self.data is not None
        patch = self.patch if isinstance(self.patch, Patch) and probes is None else self.patch.opened()
        if probes is not None:
            probes = apply_rows(self.coefficients, patch.index, probes)
        diagonals = covariance.diagonals(patch.known, patch.points, patch.shares)
        return inner_products(self.tiles, self.coefficients, self.data, patch.points, diagonals, covariance, probes)


@dataclass(frozen=True)
class LossPoint:
    """Derivatives are in the free parameters, on the search scale."""

    values: dict[str, float]
    objective: float
    gradient: np.ndarray
    curvature: np.ndarray  # Σ w ⟨∂ᵢK, ∂ⱼK⟩, the expected negative Hessian
    score_scatter: np.ndarray
    size: float  # Σ w ‖K‖²
    mean_weight: float  # of a row
    unprofiled_curvature: np.ndarray  # at the variances and nugget that were given

    def white_covariance(self) -> np.ndarray:
        """Return the covariance of the estimate, for a loss that `is_white`. Then J = 2 Σ w² ⟨∂K, ∂K⟩."""
        return sandwich(self.curvature, 2 * self.mean_weight * self.curvature, self.score_scatter)


class Loss:
    def __init__(
        self, problem: Problem, plan: BinPlan, groups: Scattered, is_conditional: bool, temporary_neighbours: int = 0
    ) -> None:
        """The `groups` are `Filtered`, or patches if each evaluation makes a filter of `temporary_neighbours`."""
        self.problem, self.groups, self.is_conditional = problem, groups, is_conditional
        self.plan, self.weighted_rows = plan, plan.weighted_rows
        self._temporary_neighbours, self._is_stale = temporary_neighbours, False

    @classmethod
    def conditional(
        cls,
        problem: Problem,
        patches: Scattered,
        plan: BinPlan,
        neighbours: int,
        is_kept: bool = True,
        order: Tree | None = None,
    ) -> "Loss":
        """The `patches` are those of the plan's groups, with at least so many neighbours.

        They may follow another `order` than the store's. A filter that is not kept is made anew for each
        evaluation, which then takes about a third longer.
        """
        if plan.coarse:
            patches = patches | plan.coarse.derive(compact_patch, problem.store, neighbours, order)
        if not is_kept:
            return cls(problem, plan, patches, True, neighbours)
        return cls(problem, plan, patches.derive(_kept_tiles, neighbours), True)

    @classmethod
    def with_rows(cls, problem: Problem, plan: BinPlan, make_rows: RowMaker) -> "Loss":
        groups = plan.groups | plan.coarse if plan.coarse else plan.groups
        return cls(problem, plan, groups.derive(_with_rows, problem.store, make_rows), False)

    @property
    def is_white(self) -> bool:
        """Whether the filtered data are white at the pilot, and no pair counts twice or more than another."""
        return self.is_conditional and self.plan.are_disjoint and bool(self.plan.common_weight)

    def filter_at(self, pilot: VecchiaPoint | Pilot) -> None:
        """Take the mean, and a conditional filter, from `pilot`. The work waits until an evaluation needs it."""
        self._pilot, self._is_stale = pilot, True

    def stacked(self, function: Callable[..., Any], *arguments: Any) -> list[np.ndarray]:
        """Return the arrays of `function(filtered, *arguments)`, stacked over the groups."""
        problem = self.problem
        if self._is_stale:
            pilot = self._pilot
            pilot_model = pilot.coefficients, problem.covariance(pilot.values) if self.is_conditional else None
            if self._temporary_neighbours:
                return self.groups.stack(
                    _with_temporary_filter, self._temporary_neighbours, pilot_model, function, *arguments
                )
            self._is_stale = False
            return self.groups.stack(_refiltered, pilot_model, function, *arguments)
        return self.groups.stack(function, *arguments)

    def at(self, values: Values, profile: bool = True) -> LossPoint:
        """Evaluate at these correlations, and if `profile` at their best variances and nugget."""
        record = self.problem.context.journal.recall(f"lif {profile}", values, lambda: self._compute(values, profile))
        *linear, value, size = record["figures"].tolist()
        best = {**values, **dict(zip(self.problem.model.linear_names, linear, strict=True))}
        self.problem.context.record("lif", value, best)
        derivatives = record["gradient"], record["curvature"], record["score_scatter"]
        return LossPoint(best, value, *derivatives, size, self.weighted_rows / self.problem.count, record["unprofiled"])

    def _compute(self, values: Values, profile: bool) -> dict[str, Any]:
        """Gather each group's Gram matrix from its rank, add them in order, and derive the loss and its gradient.

        With K = Σₐ wₐ Bₐ, the Gram matrix holds P = ⟨Bₐ, Bᵦ⟩ and d = ⟨Bₐ, y yᵀ⟩. The loss is wᵀd - wᵀP w / 2, and its
        gradient is J (d - P w), where J holds the derivatives of K in the same basis.
        """
        problem, space, has_known = self.problem, self.problem.space, self.problem.store.has_known_noise
        covariance = problem.covariance(values, derivatives=True)
        grams = problem.data.replicates * self.plan.unstriped(self.stacked(_gram, covariance)[0])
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
        given = covariance.jacobian(has_known)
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
            "score_scatter": score_covariance(scores),
            "unprofiled": given @ products @ given.T,
        }

    def _within_stations(self) -> tuple[float, float]:
        """Return b and c of b · nugget - c · nugget² / 2, which the contrasts between readings add to the objective."""
        problem = self.problem
        if not problem.data.repeats.readings:
            return 0.0, 0.0
        nugget = self._pilot.values[problem.model.nugget]
        contrasts = problem.data.repeats.readings.contrasts(nugget)
        score = contrasts.score(np.atleast_2d(self._pilot.coefficients)[0])
        curvature = 2 * problem.data.replicates * contrasts.information
        return 2 * problem.data.replicates * score + curvature * nugget, curvature


def _tiled(patch: Patch | PackedPatch, neighbours: int) -> Filtered:
    assert isinstance(patch.group, BinGroup)
    return Filtered(patch, Tiles.cut(patch.group.bins, patch.index[:, : neighbours + 1]))


def _kept_tiles(patch: Patch | PackedPatch, neighbours: int) -> Filtered:
    tiles = _tiled(patch, neighbours).tiles
    return Filtered(patch, replace(tiles, index=arena_copy(tiles.index), sites=arena_copy(tiles.sites)))


def _refiltered(filtered: Filtered, pilot_model: tuple, function: Callable[..., Any], *arguments: Any) -> Any:
    filtered.refilter(*pilot_model)
    assert filtered.coefficients is not None
    filtered.coefficients = arena_copy(filtered.coefficients)
    return function(filtered, *arguments)


def _with_temporary_filter(
    patch: Patch | PackedPatch, neighbours: int, pilot_model: tuple, function: Callable[..., Any], *arguments: Any
) -> Any:
    filtered = _tiled(patch.opened(), neighbours)
    filtered.refilter(*pilot_model)
    return function(filtered, *arguments)


def _with_rows(group: BinGroup, store: SiteStore, make_rows: RowMaker) -> RemoteTask[Filtered]:
    index, coefficients = yield from make_rows(group.sites)
    patch = yield from store.patch(group, index)
    return Filtered(patch, Tiles.cut(group.bins, patch.index), coefficients)


def _gram(filtered: Filtered, covariance: Covariance) -> tuple[np.ndarray, ...]:
    return filtered.products(covariance)[:1]
