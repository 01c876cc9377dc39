"""The sandwich covariance of a LIF estimate. Filters and bins differ in the way to J, the score's variance."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from lifmpi.inference.sandwich import ENOUGH_GROUPS, rescaled, sandwich
from lifmpi.methods.lif.bins import BinGroup
from lifmpi.methods.lif.loss import Filtered, Loss, LossPoint
from lifmpi.methods.settings import LIF
from lifmpi.model.covariance import Covariance
from lifmpi.sites.filters.colouring import sequential_fields

_FIELDS = 64  # which leave a standard error uncertain by 9% at most
_SAMPLES = 256  # of groups' scores, where these are enough
_NEIGHBOURS = 16  # of a simulated site
_BYTES_AT_ONCE = 2**29
_LARGEST_UNCUT = 512
_PARTS = 8


def lif_covariance(loss: Loss, point: LossPoint, groups: Sequence[BinGroup], settings: LIF) -> np.ndarray:
    weights = np.concatenate([group.bin_weights for group in groups])
    disjoint = sum(group.bin_starts[-1] for group in groups if group.stripe == 0) == loss.problem.count
    disjoint &= all(group.weights is None or group.stripe or (group.weights == 1).all() for group in groups)
    whole_bins = all(group.stripes == 1 for group in groups)
    if loss.is_conditional and disjoint and np.ptp(weights) == 0:
        # The filtered data are white, so J = 2 Σ w² ⟨∂K, ∂K⟩.
        return sandwich(point.curvature, 2 * weights[0] * point.curvature, point.score_scatter if whole_bins else None)
    compact = not settings.has_own_bins and settings.binning in ("spatial", "rectangular")
    local = _decorrelates(loss, point, settings)
    # Then the scores of compact groups are nearly uncorrelated, and each is a sample of its own.
    samples = len(groups) if local and compact and disjoint and whole_bins else 1
    if samples >= ENOUGH_GROUPS:
        return sandwich(point.curvature, point.score_scatter)
    record = loss.problem.journal.recall("lif scores", point.values, lambda: _simulated(loss, point, local, samples))
    return sandwich(point.curvature, rescaled(record["scatter"], record["slope"], point.curvature))


def _decorrelates(loss: Loss, point: LossPoint, settings: LIF) -> bool:
    """Return whether the filter leaves only short-range correlation, which takes an order of about ν + d/2."""
    model = loss.problem.model
    least = model.differentiability(point.values) + model.dim / 2 - 0.25
    return settings.filter != "none" and (settings.order is None or settings.order >= least)


def _simulated(loss: Loss, point: LossPoint, cut: bool, samples: int) -> dict[str, np.ndarray]:
    """Return the score's slope, and its variance over fields that are drawn from the fitted model.

    With `cut`, both are those of large bins cut into parts, at a fraction of the cost. After a filter, the distant
    pairs that this leaves out change the ratio of the two but little. With several `samples` in a field, the groups'
    variances are added, and fewer fields will do.
    """
    problem, values = loss.problem, point.values
    layout, covariance = problem.layout, problem.covariance(values, derivatives=True)
    points, _, known = layout.take(slice(None))
    points = problem.team.share(points)
    noise = problem.team.share(covariance.noise(known, problem.count))
    count = min(_FIELDS, 8 * -(-_SAMPLES // (8 * samples)))
    batch = int(np.clip(_BYTES_AT_ONCE // (64 * problem.count) * 8, 8, count))
    generator, forms = np.random.default_rng([problem.seed, 4]), []
    for _ in range(0, count, batch):
        fields = generator.standard_normal((problem.count, batch))
        sequential_fields(problem.team, layout.tree, points, covariance, noise, fields, _NEIGHBOURS)
        parts = loss.each(_products, covariance, problem.team.share(fields), cut)
        grams, by_group = (np.array(part) for part in zip(*parts, strict=True))
        forms.append(by_group if samples > 1 else by_group.sum(axis=0, keepdims=True))
    jacobian = covariance.jacobian(layout.has_known_noise)
    scores = np.einsum("ja,gas->gjs", jacobian, np.concatenate(forms, axis=2))
    scores -= scores.mean(axis=2, keepdims=True)
    return {
        "slope": problem.replicates * jacobian @ grams.sum(axis=0)[:-1, :-1] @ jacobian.T,
        "scatter": problem.replicates * np.einsum("gis,gjs->ij", scores, scores) / (scores.shape[2] - 1),
    }


def _products(
    filtered: Filtered, covariance: Covariance, fields: np.ndarray, cut: bool
) -> tuple[np.ndarray, np.ndarray]:
    group, tiles = filtered.patch.group, filtered.tiles
    assert isinstance(group, BinGroup)
    sizes = np.diff(group.bin_starts)
    if cut and sizes.max(initial=0) > _LARGEST_UNCUT:
        # Parts are runs of whole tiles, which are compact, as a bin's rows are in the tree's order.
        counts = np.diff(tiles.bin_starts)
        lengths = np.where(sizes > _LARGEST_UNCUT, counts // _PARTS, counts)
        runs = [np.arange(*span) for span in zip(tiles.bin_starts[:-1], tiles.bin_starts[1:], lengths, strict=True)]
        tiles = dataclasses.replace(
            tiles,
            bin_starts=np.concatenate([*runs, tiles.bin_starts[-1:]]).astype(np.int32),
            bin_weights=np.repeat(tiles.bin_weights, [len(run) for run in runs]),
        )
    return dataclasses.replace(filtered, tiles=tiles).products(covariance, fields)
