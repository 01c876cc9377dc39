"""Warnings about data that no Gaussian field describes as they stand. These need no fitted model."""

from collections.abc import Sequence

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.data.rows import row_name, rows_at
from lifmpi.diagnostics import rules
from lifmpi.inference.problem import Problem
from lifmpi.parallel.peers import Peers
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.routing import gather_rows
from lifmpi.sites.neighbours import all_neighbours
from lifmpi.sites.store import residuals, sites_of
from lifmpi.sites.tree import Tree
from lifmpi.system.fit_warnings import FitWarning

_MOST_NAMED = 5  # rows in a message, which should fit on a few lines


def sample_of(problem: Problem, size: int = rules.SAMPLE_SITES) -> np.ndarray:
    return np.arange(0, problem.count, -(-problem.count // size))


def named_rows(numbers: np.ndarray, count: int, files: Sequence[str]) -> str:
    """Name the first `numbers` of `count` rows. For a text file these are line numbers."""
    words, more = [row_name(number, files) for number in np.sort(numbers)[:_MOST_NAMED]], count - _MOST_NAMED
    words += [f"{more:,} more"] if more > 0 else []
    return f"row {words[0]}" if len(words) == 1 else f"rows {', '.join(words[:-1])} and {words[-1]}"


def far_sites(problem: Problem) -> list[FitWarning]:
    """Warn of sites far from all others. A position that was lost is often written as 0, 0."""
    tree = (problem.data.repeats.stations.store if problem.data.repeats.stations else problem.store).tree
    sample = problem.team.map(_points, [np.arange(0, tree.count, -(-tree.count // rules.SAMPLE_SITES))], tree)[0]
    middle = np.median(sample, axis=0)
    reach = rules.FAR_SITES * np.quantile(np.linalg.norm(sample - middle, axis=1), 0.95, method="lower")
    if tree.count < 20 or not reach or np.linalg.norm(np.abs(tree.box - middle).max(axis=0)) < reach:
        return []
    count, first = problem.team.run(
        _beyond_a_gap, tree, problem.data.repeats.unmerged, middle, reach, problem.team.peers
    )
    if first is None or first.rows is None:
        return []
    place = ", ".join(f"{value:g}" for value in first.coords[0])
    message = (
        f"some sites lie far from all others, in {named_rows(first.rows, count, first.files)} (the first is at "
        f"{place}): if their positions were lost, correct them or leave them out, or a --grid will span the gap too"
    )
    return [FitWarning("far-sites", message)]


def _points(sites: np.ndarray, tree: Tree) -> RemoteTask[np.ndarray]:
    return (yield from tree.take(sites, "points"))[0]


def _beyond_a_gap(
    tree: Tree, observations: Observations, middle: np.ndarray, reach: float, peers: Peers
) -> tuple[int, Observations | None]:
    """Return how many sites lie beyond the `reach`, and the first of their rows. A long, even tail is a design."""
    distances = np.linalg.norm(tree.points - middle, axis=1)
    far = distances > reach
    nearest, furthest = peers.extremes(distances[far].min(initial=np.inf), distances[~far].max(initial=0.0))
    if nearest == np.inf or nearest < 5 * furthest:
        return 0, None
    first = np.sort(gather_rows(peers, np.sort(tree.order[far])[:_MOST_NAMED]))[:_MOST_NAMED]
    return peers.count(far.sum()), rows_at(observations, first, peers)


def _with_nearest(sites: np.ndarray, tree: Tree) -> RemoteTask[np.ndarray]:
    return (yield from all_neighbours(tree, sites, 1))


def wrapping(problem: Problem) -> list[FitWarning]:
    """Warn of values that are angles: between neighbours they jump by nearly a whole turn more often than by half."""
    low, high = problem.data.summary.value_range
    for turn, name in () if problem.model.variables else ((360.0, "360"), (2 * np.pi, "2π")):
        if 0.9 * turn < high - low <= 1.001 * turn and min(abs(low), abs(low + turn / 2)) < 0.1 * turn:
            sites = problem.team.map(_with_nearest, [sample_of(problem)], problem.store.tree)[0]
            pairs = problem.data.observations_at(problem.team, sites.ravel()).values[:, 0].reshape(sites.shape)
            jumps = np.abs(pairs[:, 0] - pairs[:, 1]) / turn
            whole, half = (jumps > 0.8).sum(), (np.abs(jumps - 0.5) < 0.15).sum()
            if whole >= max(4, 2 * half):
                message = (
                    f"the values seem to be directions that wrap at {name}. As plain numbers, two that lie either side "
                    "of the wrap average to the opposite direction: fit their sine and cosine, one after the other"
                )
                return [FitWarning("wraps", message)]
    return []


def unlike_replicates(problem: Problem) -> list[FitWarning]:
    """Warn of replicates that differ in their level or their scale."""
    if problem.data.replicates == 1 or problem.count < 16:
        return []
    store, sites, names = (
        problem.store,
        sample_of(problem, max(64, 2**20 // problem.data.replicates)),
        problem.data.observations.value_names,
    )
    own, beside = (
        np.ma.masked_invalid(
            residuals(problem.team.map(sites_of, [column], store)[0].data, np.zeros(len(store.offset)))
        )
        for column in problem.team.map(_with_nearest, [sites], store.tree)[0].T
    )
    warnings, averages = [], own.mean(axis=0)
    if not problem.mean.trend.is_per_replicate:
        between = averages.var(ddof=1)
        quarters = np.ma.array([part.mean(axis=0) for part in np.array_split(own, 4)]).var(axis=0, ddof=1).mean()
        by_chance = (1 + 2.33 * np.sqrt(2 / 9 / (problem.data.replicates - 1) + 2 / 27 / problem.data.replicates)) ** 3
        if between > rules.SEASONAL_RATIO * by_chance * quarters and between > own.var(axis=0).mean() / 4:
            message = (
                f"the replicates' averages differ by up to {np.ptp(averages.compressed()):.3g}, as seasons do, and "
                "the fit takes that for a long range: give --mean per-replicate"
            )
            warnings.append(FitWarning("replicates-differ", message))
    # Neighbours' differences show a replicate's scale far more precisely than its spread does.
    differences = own - beside
    scales = np.ma.masked_where(differences.count(axis=0) < 16, np.ma.sqrt((differences**2).mean(axis=0)))
    ratio = rules.REPLICATE_SCALE_RATIO * np.exp(6 / np.sqrt(max(differences.count(axis=0).mean(), 1)))
    if scales.count() > 1 and scales.max() > ratio * scales.min():
        message = (
            f"'{names[scales.argmax()]}' varies {scales.max() / max(scales.min(), 1e-300):.2g} times as much as "
            f"'{names[scales.argmin()]}', but replicates share one covariance: if they are different variables, name "
            "them with --variables"
        )
        warnings.append(FitWarning("replicates-differ", message))
    return warnings
