"""From the user's choice of bins to the groups that the master assigns."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lifmpi.data.points import unwrapped, western_edge
from lifmpi.inference.problem import Problem
from lifmpi.methods.lif.tile_kernel import TILE
from lifmpi.methods.settings import LIF
from lifmpi.runtime.assignment import spans
from lifmpi.runtime.errors import InputError
from lifmpi.sites.bins import from_labels, random_bins, rectangular_bins, spatial_bins, topped_up, widened
from lifmpi.sites.layout import Group, group_size

# Pairs of rows within bins that one thread may be asked to go through in an evaluation: about ten minutes' work.
MAX_PAIRS_A_THREAD = 2e10
_ENOUGH_GROUPS = 64


@dataclass(frozen=True)
class BinGroup(Group):
    """Whole bins, one after the other. A large bin is held by several groups, each with a stripe of its tile pairs."""

    bin_starts: np.ndarray
    bin_weights: np.ndarray
    stripe: int = 0
    stripes: int = 1

    @property
    def cost(self) -> float:
        sizes = np.diff(self.bin_starts).astype(float)
        return float((sizes * (sizes + 2 * TILE)).sum() / self.stripes + TILE * len(self.rows))


def default_bin_size(count: int) -> int:
    """Larger bins are more accurate and cost more in proportion, which only matters for many sites."""
    return 512 if count <= 2500 else 256 if count <= 10_000 else 128 if count <= 30_000 else 64


def compact_bins(count: int, size: int, inverse_size: bool = False) -> list[BinGroup]:
    """Return bins that are subtrees, for a `size` that is a power of two. They need no list of sites."""
    groups, by_length = [], {}
    for rows in spans(count, max(size, group_size(count))):
        if len(rows) not in by_length:
            starts = np.append(np.arange(0, len(rows), size), len(rows))
            by_length[len(rows)] = starts, 1 / np.diff(starts) if inverse_size else np.ones(len(starts) - 1)
        groups.append(BinGroup(rows, None, *by_length[len(rows)]))
    return groups


def plan_bins(problem: Problem, settings: LIF) -> list[BinGroup]:
    total, own_weights = problem.count, not isinstance(settings.bin_weights, str)
    inverse_size = not own_weights and settings.bin_weights == "inverse-size"
    size = settings.bin_size or default_bin_size(total)
    is_subtree = size & (size - 1) == 0 and size <= 1024
    if settings.bins is None and settings.binning == "spatial" and is_subtree and not settings.overlap:
        return compact_bins(total, size, inverse_size)
    if settings.has_own_bins:
        bins = _given_bins(problem, settings.bins)
    elif settings.bins is not None and settings.bins > total:
        raise InputError(f"--bins must be at most the number of sites, {total:,}, not {settings.bins:,}")
    else:
        bins = _drawn_bins(problem, settings, settings.bins or -(-total // size))
    sizes = np.array([len(sites) for sites in bins])
    weights = 1 / np.maximum(sizes, 1) if inverse_size else np.ones(len(bins))
    if own_weights:
        weights = _given_weights(settings.bin_weights, len(bins))
    used = np.flatnonzero(sizes * weights > 0)
    if not used.size:
        raise InputError("no bin has both sites and a weight above 0")
    _check_work(problem, sizes[used])
    return _grouped(total, [bins[at] for at in used], weights[used])


def _drawn_bins(problem: Problem, settings: LIF, count: int) -> list[np.ndarray]:
    tree, overlap = problem.layout.tree, settings.overlap
    if settings.binning in ("uniform", "nonuniform"):
        bins = random_bins(problem.count, count, settings.binning == "uniform", problem.seed)
        return topped_up(bins, problem.count, overlap, problem.seed) if overlap else bins
    if settings.binning == "spatial":
        coords, bins = tree.points, spatial_bins(tree, count)
    else:
        coords = problem.observations.coords[tree.order]
        if problem.model.lonlat:
            coords[:, 0] = unwrapped(coords[:, 0], western_edge(coords[:, 0]))
        bins = rectangular_bins(coords, count)
    return widened(bins, coords, overlap) if overlap else bins


def _given_bins(problem: Problem, given: Any) -> list[np.ndarray]:
    """Translate the caller's rows, some of which may have been dropped or merged, into canonical numbers."""
    observations, given = problem.observations, given if isinstance(given, list | tuple) else np.asarray(given)
    source = np.arange(problem.count) if observations.rows is None else observations.rows - 1
    source = source[problem.layout.tree.order]
    if len(given) and np.ndim(given[0]) == 0:
        if len(given) != problem.input_rows:
            raise InputError(f"bins has {len(given):,} labels, but there are {problem.input_rows:,} sites")
        names, labels = np.unique(given, return_inverse=True)
        bins = [np.empty(0, np.int64)] * len(names)
        for sites in from_labels(labels[source]):
            bins[labels[source[sites[0]]]] = sites
        return bins
    canonical, bins = np.full(problem.input_rows, -1), []
    canonical[source] = np.arange(problem.count)
    for number, rows in enumerate(map(np.asarray, given)):
        if rows.size and not (rows.dtype.kind in "iu" and 0 <= rows.min() <= rows.max() < problem.input_rows):
            raise InputError(f"bin {number} must list whole row numbers from 0 to {problem.input_rows - 1:,}")
        sites = np.unique(canonical[rows.astype(np.int64)])
        bins.append(sites[sites >= 0])
    return bins


def _given_weights(given: Any, count: int) -> np.ndarray:
    weights = np.asarray(given)
    if (
        weights.shape != (count,)
        or weights.dtype.kind not in "iuf"
        or not (np.isfinite(weights) & (weights >= 0)).all()
    ):
        raise InputError(f"bin_weights must be {count:,} finite numbers of at least 0, one for each bin")
    return weights.astype(float)


def _check_work(problem: Problem, sizes: np.ndarray) -> None:
    pairs = float((sizes.astype(float) ** 2).sum() / 2)
    limit = MAX_PAIRS_A_THREAD * min(problem.team.size * problem.team.threads.count, max(_ENOUGH_GROUPS, len(sizes)))
    if pairs > limit:
        raise InputError(
            f"bins of up to {sizes.max():,} sites need {pairs:.1e} pairs in every evaluation, past the limit of "
            f"{limit:.1e} for this many cores: use more --bins, a smaller --bin-size or more cores"
        )


def _grouped(total: int, bins: list[np.ndarray], weights: np.ndarray) -> list[BinGroup]:
    """Pack the bins into groups that between them count every site once in the likelihood."""
    uses = np.bincount(np.concatenate(bins), minlength=total)
    starts = np.append(0, np.cumsum([len(sites) for sites in bins]))
    groups = []
    for members in from_labels(starts[:-1] // group_size(total)):
        rows = np.concatenate([bins[at] for at in members])
        bin_starts = starts[members[0] : members[-1] + 2] - starts[members[0]]
        stripes = max(1, min(_ENOUGH_GROUPS // len(bins), int(np.diff(bin_starts).max()) // (32 * TILE)))
        for stripe in range(stripes):
            groups.append(BinGroup(rows, (stripe == 0) / uses[rows], bin_starts, weights[members], stripe, stripes))
    left_out = np.flatnonzero(uses == 0)
    for run in spans(len(left_out), group_size(total)):
        groups.append(BinGroup(left_out[run.start : run.stop], None, np.zeros(1, np.int64), np.empty(0)))
    return groups
