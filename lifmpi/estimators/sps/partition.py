"""Which sites form the blocks, and whether the job is within the method's reach."""

import numpy as np

from lifmpi.estimators.settings import SPS
from lifmpi.inference.problem import Problem
from lifmpi.sites.bins import from_labels, spatial_bins
from lifmpi.sites.draws import seed_bits, uniforms
from lifmpi.system.errors import InputError
from lifmpi.system.memory import require_memory

USUAL_BLOCK = 500  # sites; the cost of each grows with the square of that
LARGEST_BLOCK = 4000  # sites, whose arrays take 2 GB for each thread
LARGEST_WHOLE_REGION = 1000
FEWEST_SITES = {"blocks": 5, "regions": 20}
MOST_WORK = 5e11  # Σ (sites of a block)³ on one thread: about half an hour
PENALTIES = (1e-6, 1e6)
_SQUARES_IN_ADMM = 16  # n × n arrays that are alive at once


def partition(problem: Problem, settings: SPS) -> list[list[np.ndarray]]:
    """Return the sites of the blocks of each batch. Sizes differ by at most one."""
    total = problem.count
    count = int(settings.regions or settings.blocks or -(-total // USUAL_BLOCK))
    size = -(-total // count)
    parts = -(-size // USUAL_BLOCK) if settings.regions and size > LARGEST_WHOLE_REGION else 1
    _check(problem, settings, count, parts)
    if settings.blocking == "random":
        shuffled = np.argsort(uniforms(0, total, seed_bits(problem.context.seed, 11)), kind="stable")
        return [[np.sort(sites)] for sites in np.array_split(shuffled, count)]
    # Every few sites in the canonical order make an even sample of the whole region.
    blocks = from_labels(spatial_bins(problem.whole_store.tree.points, count))
    return [[sites[part::parts] for part in range(parts)] for sites in blocks]


def _check(problem: Problem, settings: SPS, batches: int, parts: int) -> None:
    total, team = problem.count, problem.team
    kind, size = "regions" if settings.regions else "blocks", -(-total // (batches * parts))
    if settings.penalty and not PENALTIES[0] <= settings.penalty <= PENALTIES[1]:
        raise InputError(
            f"with sps, --penalty must be from {PENALTIES[0]:g} to {PENALTIES[1]:g}, not {settings.penalty:g}. It has "
            f"no units, and the default here is {size**-0.5:.2g}"
        )
    most = max(total // FEWEST_SITES[kind], 1)
    if batches > most:
        raise InputError(
            f"--{kind} must be at most {most:,} for {total:,} sites, not {batches:,}: each needs "
            f"{FEWEST_SITES[kind]} sites"
        )
    if size > LARGEST_BLOCK:
        raise InputError(
            f"a block of {size:,} sites is past the limit of sps, {LARGEST_BLOCK:,}: give --blocks "
            f"{-(-total // LARGEST_BLOCK)} or more, leave it out, or use --method lif"
        )
    work = -(-batches // (team.size * team.threads.count)) * parts * float(size) ** 3
    if work > MOST_WORK:
        raise InputError(
            f"sps on {total:,} sites in blocks of {size:,} is {work / MOST_WORK:,.1f} times its limit of work for a "
            f"thread, which takes about half an hour: use --method lif, more --{kind}, or more ranks"
        )
    ranks = min(team.ranks_on_node, batches)
    kept = ranks * -(-batches // team.size) * parts * size * (4 * size + 250)
    scratch = (
        min(ranks * team.threads.count, batches) * 8 * size * (_SQUARES_IN_ADMM * size + 6 * problem.data.replicates)
    )
    require_memory(
        kept + scratch,
        f"sps on {total:,} sites in blocks of {size:,}",
        f"use --method lif, more --{kind}, or more nodes",
    )
