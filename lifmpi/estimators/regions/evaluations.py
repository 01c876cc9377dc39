"""The LIF loss and the Vecchia likelihood, region by region. A row takes the stationary model of its own region."""

import zlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.estimators.lif.loss import Filtered, Loss
from lifmpi.estimators.regions.partition import Partition, RegionGroup
from lifmpi.estimators.regions.unknowns import Unknowns
from lifmpi.inference.likelihood import Likelihood, VecchiaPoint, as_vecchia_point, sum_moments
from lifmpi.inference.moments import Moments, patch_moments
from lifmpi.model.covariance import Covariance
from lifmpi.model.nonstationary import NonstationaryCovariance
from lifmpi.model.parameters import Values
from lifmpi.model.specification import Model
from lifmpi.sites.store import PackedPatch, Patch


@dataclass(frozen=True)
class Slopes:
    """Derivatives in its region's coordinates, for each group, in units of log-likelihood."""

    scores: np.ndarray
    information: np.ndarray
    squares: np.ndarray  # the sum of the squared filtered data, which the model expects to be the group's size


@dataclass(frozen=True)
class RegionalPoint:
    position: np.ndarray
    likelihood: VecchiaPoint  # of all regions together, with the typical values
    slopes: Slopes  # of the likelihood; empty unless asked for


class Evaluator:
    def __init__(self, likelihood: Likelihood, loss: Loss | None, partition: Partition, unknowns: Unknowns) -> None:
        self.problem, self.partition, self.unknowns = likelihood.problem, partition, unknowns
        self._likelihood, self._loss = likelihood, loss
        self.owners = partition.owners

    def likelihood(self, position: np.ndarray, gradient: bool = False, neighbours: int | None = None) -> RegionalPoint:
        problem, count = self.problem, self._likelihood.neighbours if neighbours is None else neighbours
        names = problem.space.free if gradient else ()

        def compute() -> dict[str, np.ndarray]:
            local = self.unknowns.local(position)
            parts = self._likelihood.patches.stack(
                _moments, problem.model, local, names, count, problem.mean.trend.is_per_replicate
            )
            record, by_group = sum_moments(problem, Moments(*parts), problem.covariance(local[0], gradient))
            return record | by_group

        record = dict(self._recall(f"likelihood {count} {gradient}", position, compute))
        slopes = self._slopes(position, *(record.pop(name) for name in ("scores", "information", "squares")))
        return RegionalPoint(position, as_vecchia_point(self.unknowns.typical(position), record), slopes)

    def nonstationary_likelihood(self, typical: Values, local: Sequence[Values], neighbours: int) -> VecchiaPoint:
        """Return the likelihood of the one covariance that passes smoothly through the regions' models."""
        problem = self.problem

        def compute() -> dict[str, np.ndarray]:
            centres = problem.model.geometry.points(self.partition.centres) - problem.store.tree.centre
            covariance = problem.covariance(typical)
            covariance = NonstationaryCovariance.through(covariance, centres, local)
            given = covariance, neighbours, problem.mean.trend.is_per_replicate
            return sum_moments(problem, Moments(*self._likelihood.patches.stack(patch_moments, *given)), covariance)[0]

        return as_vecchia_point(
            typical, problem.context.journal.recall(f"nonstationary {neighbours}", typical, compute)
        )

    def lif(self, point: RegionalPoint) -> tuple[float, Slopes]:
        """Return the LIF objective, with the filter built at `point`, and the derivatives of half of it."""
        problem, loss = self.problem, self._loss
        assert loss is not None

        def compute() -> dict[str, Any]:
            local, coefficients = self.unknowns.local(point.position), point.likelihood.coefficients
            grams, squares = loss.stacked(_gram, problem.model, local, problem.space.free, coefficients)
            products, data = grams[:, :-1, :-1], grams[:, -1, :-1]
            own = [problem.covariance(values, derivatives=True) for values in local]
            jacobians = np.array([one.jacobian(problem.store.has_known_noise) for one in own])[self.owners]
            weights = np.array([one.weights(problem.store.has_known_noise) for one in own])[self.owners]
            fitted = np.einsum("gab,gb->ga", products, weights)
            scores = np.einsum("gja,ga->gj", jacobians, data - fitted) / 2
            information = np.einsum("gia,gab,gjb->gij", jacobians, products, jacobians) / 2
            objective = problem.data.replicates * (weights * (data - fitted / 2)).sum()
            if problem.data.repeats.readings and problem.model.nugget in problem.space.free:  # it comes last
                contrasts = problem.data.repeats.readings.contrasts(own[0].nugget)
                scores[:, -1] += contrasts.score(np.atleast_2d(coefficients)[0]) / len(scores)
                information[:, -1, -1] += contrasts.information / len(scores)
            scores, information = problem.data.replicates * scores, problem.data.replicates * information
            return {"objective": objective, "scores": scores, "information": information, "squares": squares}

        record = self._recall("lif", point.position, compute)
        objective = record["objective"].item()
        problem.context.record("lif", objective, point.likelihood.values)
        return objective, self._slopes(point.position, record["scores"], record["information"], record["squares"])

    def _slopes(self, position: np.ndarray, scores: np.ndarray, information: np.ndarray, squares: np.ndarray) -> Slopes:
        """Turn derivatives in the free parameters into those in the regions' coordinates."""
        if not scores.size:
            return Slopes(scores, information, squares)
        slopes = self.unknowns.jacobians(position)[self.owners]
        turned = np.einsum("gia,gij,gjb->gab", slopes, information, slopes)
        return Slopes(np.einsum("gi,gia->ga", scores, slopes), turned, squares)

    def _recall(self, label: str, position: np.ndarray, compute: Callable[[], Any]) -> dict[str, np.ndarray]:
        return self.problem.context.journal.recall(f"regions {label} {zlib.crc32(position.tobytes())}", {}, compute)


def _own_covariance(patch: Patch | PackedPatch, model: Model, local: list[Values], by: tuple[str, ...]) -> Covariance:
    assert isinstance(patch.group, RegionGroup)
    return Covariance(model, local[patch.group.region], by)


def _moments(
    patch: Patch | PackedPatch, model: Model, local: list[Values], by: tuple[str, ...], neighbours: int, own_means: bool
) -> Moments:
    return patch_moments(patch, _own_covariance(patch, model, local, by), neighbours, own_means)


def _gram(
    filtered: Filtered,
    model: Model,
    local: list[Values],
    by: tuple[str, ...],
    coefficients: np.ndarray,
) -> tuple[np.ndarray, float]:
    covariance = _own_covariance(filtered.patch, model, local, by)
    filtered.refilter(coefficients, covariance)
    assert filtered.data is not None
    return filtered.products(covariance)[0], float((filtered.data**2).mean(axis=1).sum())
