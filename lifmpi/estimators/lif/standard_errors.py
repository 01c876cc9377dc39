"""The sandwich covariance of a LIF estimate. Filters and bins differ in the way to J, the score's variance."""

import dataclasses

import numpy as np

from lifmpi.estimators.lif import rules
from lifmpi.estimators.lif.groups import BinGroup
from lifmpi.estimators.lif.loss import Filtered, Loss, LossPoint
from lifmpi.estimators.settings import LIF
from lifmpi.inference.sandwich import ENOUGH_GROUPS, rescaled, sandwich
from lifmpi.model.covariance import Covariance
from lifmpi.parallel.distributed import DistributedArray
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.sites.draws import own_normals
from lifmpi.sites.filters.inverse import sequential_fields
from lifmpi.sites.store import SiteStore

_BYTES_AT_ONCE = 2**29  # of simulated fields


def lif_covariance(loss: Loss, point: LossPoint, settings: LIF) -> np.ndarray:
    plan = loss.plan
    if loss.is_white:
        return point.white_covariance()
    compact = not settings.has_own_bins and settings._binning() in ("spatial", "rectangular")
    local = _decorrelates(loss, point, settings)
    # Then the scores of compact groups are nearly uncorrelated, and each is a sample of its own.
    samples = plan.count if local and compact and plan.are_disjoint else 1
    if samples >= ENOUGH_GROUPS:
        return sandwich(point.curvature, point.score_scatter)
    record = loss.problem.context.journal.recall(
        "lif scores", point.values, lambda: _simulated(loss, point, local, samples)
    )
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
    store, covariance = problem.store, problem.covariance(values, derivatives=True)
    count = min(rules.SIMULATED_FIELDS, 8 * -(-rules.SIMULATED_SCORES // (8 * samples)))
    batch = int(np.clip(_BYTES_AT_ONCE // (64 * problem.count) * 8, 8, count))
    generator, forms = np.random.default_rng([problem.context.seed, 4]), []
    for _ in range(0, count, batch):
        fields = problem.team.run(_draw_fields, problem.team, store, covariance, generator, batch)
        grams, by_group = loss.stacked(_products, covariance, fields, cut)
        forms.append(loss.plan.unstriped(by_group) if samples > 1 else by_group.sum(axis=0, keepdims=True))
    jacobian = covariance.jacobian(store.has_known_noise)
    scores = np.einsum("ja,gas->gjs", jacobian, np.concatenate(forms, axis=2))
    scores -= scores.mean(axis=2, keepdims=True)
    return {
        "slope": problem.data.replicates * jacobian @ grams.sum(axis=0)[:-1, :-1] @ jacobian.T,
        "scatter": problem.data.replicates * np.einsum("gis,gjs->ij", scores, scores) / (scores.shape[2] - 1),
    }


def _draw_fields(
    team: Team, store: SiteStore, covariance: Covariance, generator: np.random.Generator, count: int
) -> DistributedArray:
    own = store.own()
    fields, noise = (
        own_normals(team.peers, generator, len(own.points), count),
        covariance.noise(own.known, own.points),
    )
    sequential_fields(team, store.tree, own.points, covariance, noise, fields, rules.SIMULATION_NEIGHBOURS)
    return DistributedArray.of(fields, team.peers)


def _products(
    filtered: Filtered, covariance: Covariance, simulated: DistributedArray, cut: bool
) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    fields = yield from simulated.take(filtered.patch.sites)
    group, tiles = filtered.patch.group, filtered.tiles
    assert isinstance(group, BinGroup)
    sizes = np.diff(group.bins.starts)
    if cut and sizes.max(initial=0) > rules.LARGEST_UNCUT_BIN:
        # Parts are runs of whole tiles, which are compact, as a bin's rows are in the tree's order.
        counts = np.diff(tiles.bin_starts)
        lengths = np.where(sizes > rules.LARGEST_UNCUT_BIN, np.maximum(counts // rules.PARTS_OF_A_BIN, 1), counts)
        runs = [np.arange(*span) for span in zip(tiles.bin_starts[:-1], tiles.bin_starts[1:], lengths, strict=True)]
        tiles = dataclasses.replace(
            tiles,
            bin_starts=np.concatenate([*runs, tiles.bin_starts[-1:]]).astype(np.int32),
            bins=dataclasses.replace(tiles.bins, weights=np.repeat(tiles.bins.weights, [len(run) for run in runs])),
        )
    return dataclasses.replace(filtered, tiles=tiles).products(covariance, fields)
