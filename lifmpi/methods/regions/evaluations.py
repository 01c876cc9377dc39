"""The LIF loss and the Vecchia likelihood, region by region. A row takes the stationary model of its own region."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.inference.likelihood import Evaluation, Likelihood, as_evaluation, patch_moments, profile
from lifmpi.methods.lif.loss import Filtered, Loss
from lifmpi.methods.regions.partition import Partition, RegionGroup
from lifmpi.methods.regions.unknowns import Unknowns
from lifmpi.model.covariance import Correlation, Model, Values
from lifmpi.sites.layout import Patch


@dataclass(frozen=True)
class Slopes:
    """Derivatives in the free parameters, for each group, in units of log-likelihood."""

    scores: np.ndarray
    information: np.ndarray
    squares: np.ndarray  # the sum of the squared filtered data, which the model expects to be the group's size


@dataclass(frozen=True)
class Point:
    position: np.ndarray
    likelihood: Evaluation  # of all regions together, with the typical values
    slopes: Slopes  # of the likelihood; empty unless asked for


class Evaluator:
    def __init__(self, likelihood: Likelihood, loss: Loss, partition: Partition, unknowns: Unknowns) -> None:
        self.problem, self.partition, self.unknowns = likelihood.problem, partition, unknowns
        self._likelihood, self._loss = likelihood, loss
        self.owners = np.array([group.region for group in partition.groups])

    def likelihood(self, position: np.ndarray, gradient: bool = False, neighbours: int | None = None) -> Point:
        problem, count = self.problem, self._likelihood.neighbours if neighbours is None else neighbours
        names = problem.space.free if gradient else ()

        def compute() -> dict[str, np.ndarray]:
            local = self.unknowns.local(position)
            parts = problem.team.each(_moments, self._likelihood.patches, problem.model, local, names, count)
            order = ("variance", *(name for name in problem.model.shape_names if name in names), "nugget")
            free = [order.index(name) for name in names]
            record = profile(problem, parts, free)
            products, logs, fisher = (np.array(part) for part in zip(*parts, strict=True))
            contrast = np.append(1.0, -record["coefficients"])
            squares = np.einsum("gjab,a,b->gj", products, contrast, contrast)
            scores, information = (logs[:, 2:] - squares[:, 1:])[:, free], fisher[:, free][:, :, free]
            return {**record, **self._slopes(scores, information, squares[:, 0])}

        record = dict(self._recall(f"likelihood {count} {gradient}", position, compute))
        slopes = Slopes(record.pop("scores"), record.pop("information"), record.pop("squares"))
        return Point(position, as_evaluation(self.unknowns.typical(position), record), slopes)

    def lif(self, point: Point) -> tuple[float, Slopes]:
        """Return the LIF objective, with the filter built at `point`, and the derivatives of half of it."""
        problem, loss = self.problem, self._loss

        def compute() -> dict[str, Any]:
            local, coefficients = self.unknowns.local(point.position), point.likelihood.coefficients
            parts = loss.each(_gram, problem.model, local, problem.space.free, coefficients, loss.with_nugget)
            grams, squares = (np.array(part) for part in zip(*parts, strict=True))
            products, data = grams[:, :-1, :-1], grams[:, -1, :-1]
            jacobians = np.array([loss.jacobian(values) for values in local])[self.owners]
            # K as a combination of the matrices of `inner_products`.
            weights, has_known = np.zeros(data.shape), problem.layout.has_known_noise
            weights[:, 0] = np.array([values["variance"] for values in local])[self.owners]
            if has_known:
                weights[:, -1] = 1.0
            if loss.with_nugget:
                weights[:, -1 - has_known] = local[0]["nugget"]
            fitted = np.einsum("gab,gb->ga", products, weights)
            scores = np.einsum("gja,ga->gj", jacobians, data - fitted) / 2
            information = np.einsum("gia,gab,gjb->gij", jacobians, products, jacobians) / 2
            objective = problem.replicates * (weights * (data - fitted / 2)).sum()
            return {"objective": objective, **self._slopes(scores, information, squares)}

        record = self._recall("lif", point.position, compute)
        objective = record["objective"].item()
        problem.record("lif", objective, point.likelihood.values)
        return objective, Slopes(record["scores"], record["information"], record["squares"])

    def _slopes(self, scores: np.ndarray, information: np.ndarray, squares: np.ndarray) -> dict[str, np.ndarray]:
        replicates = self.problem.replicates
        return {"scores": replicates * scores, "information": replicates * information, "squares": squares}

    def _recall(self, label: str, position: np.ndarray, compute: Callable[[], Any]) -> dict[str, np.ndarray]:
        return self.problem.journal.recall(f"regions {label} {zlib.crc32(position.tobytes())}", {}, compute)


def _correlation(patch: Patch, model: Model, local: list[Values], by: tuple[str, ...]) -> Correlation:
    assert isinstance(patch.group, RegionGroup)
    return Correlation(model, local[patch.group.region], by)


def _moments(
    patch: Patch, model: Model, local: list[Values], by: tuple[str, ...], neighbours: int
) -> tuple[np.ndarray, ...]:
    return patch_moments(patch, _correlation(patch, model, local, by), neighbours, bool(by))


def _gram(
    filtered: Filtered,
    model: Model,
    local: list[Values],
    by: tuple[str, ...],
    coefficients: np.ndarray,
    with_nugget: bool,
) -> tuple[np.ndarray, float]:
    correlation = _correlation(filtered.patch, model, local, by)
    filtered.refilter(coefficients, correlation)
    assert filtered.data is not None
    return filtered.products(correlation, with_nugget)[0], float((filtered.data**2).mean(axis=1).sum())
