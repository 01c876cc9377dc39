"""The sandwich covariance of a LIF estimate. Filters and bins differ in the way to J, the score's variance."""

from collections.abc import Sequence

import numpy as np

from lifmpi.covariance.model import Correlation
from lifmpi.methods.lif.bins import BinGroup
from lifmpi.methods.lif.loss import Filtered, Loss, LossPoint
from lifmpi.methods.sandwich import ENOUGH_GROUPS, sandwich
from lifmpi.settings import LIF
from lifmpi.simulation.sequential import sequential_fields

_FIELDS = 128  # which leave a standard error uncertain by 6%
_BYTES_AT_ONCE = 2**29


def lif_covariance(loss: Loss, point: LossPoint, groups: Sequence[BinGroup], settings: LIF) -> np.ndarray:
    weights = np.concatenate([group.bin_weights for group in groups])
    disjoint = sum(group.bin_starts[-1] for group in groups if group.stripe == 0) == loss.problem.count
    disjoint &= all(group.weights is None or group.stripe or (group.weights == 1).all() for group in groups)
    whole_bins = all(group.stripes == 1 for group in groups)
    if loss.is_conditional and disjoint and np.ptp(weights) == 0:
        # The filtered data are white, so J = 2 Σ w² ⟨∂K, ∂K⟩.
        return sandwich(point.curvature, 2 * weights[0] * point.curvature, point.score_scatter if whole_bins else None)
    compact = not settings.has_own_bins and settings.binning in ("spatial", "rectangular")
    if settings.filter != "none" and compact and disjoint and whole_bins and len(groups) >= ENOUGH_GROUPS:
        # A filter leaves only short-range correlation, so the scores of compact groups are nearly uncorrelated.
        return sandwich(point.curvature, point.score_scatter)
    record = loss.problem.journal.recall("lif scores", point.values, lambda: {"J": _simulated_variance(loss, point)})
    return sandwich(point.curvature, record["J"])


def _simulated_variance(loss: Loss, point: LossPoint) -> np.ndarray:
    """Return the covariance of the scores of fields that are drawn from the fitted model."""
    problem, values = loss.problem, point.values
    layout, correlation = problem.layout, Correlation(problem.model, values, problem.space.free)
    points, _, known = layout.take(slice(None))
    points, noise = problem.team.share(points), values["nugget"] + (known if known.size else np.zeros(problem.count))
    batch = int(np.clip(_BYTES_AT_ONCE // (64 * problem.count) * 8, 8, _FIELDS))
    generator, forms = np.random.default_rng([problem.seed, 4]), []
    for _ in range(0, _FIELDS, batch):
        fields = generator.standard_normal((problem.count, batch))
        sequential_fields(problem.team, layout.tree, points, correlation, problem.team.share(noise), fields, 24)
        forms.append(sum(loss.each(_forms, correlation, loss.with_nugget, problem.team.share(fields))))
    scores = np.einsum("ja,as->js", loss.jacobian(values), np.hstack(forms))
    scores -= scores.mean(axis=1, keepdims=True)
    return problem.replicates * np.einsum("is,js->ij", scores, scores) / (scores.shape[1] - 1)


def _forms(filtered: Filtered, correlation: Correlation, with_nugget: bool, fields: np.ndarray) -> np.ndarray:
    return filtered.products(correlation, with_nugget, fields)[1]
