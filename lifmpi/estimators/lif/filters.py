"""Choosing and setting up a filter."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lifmpi.data.observations import Observations
from lifmpi.estimators.lif import rules
from lifmpi.estimators.lif.bins import affords_accuracy, own_coords
from lifmpi.estimators.lif.loss import RowMaker
from lifmpi.estimators.settings import LIF
from lifmpi.inference.pilot import Pilot
from lifmpi.inference.problem import Problem
from lifmpi.model.parameters import Values
from lifmpi.parallel.distributed import DistributedArray
from lifmpi.parallel.remote import RemoteTask
from lifmpi.parallel.team import Team
from lifmpi.sites.filters.laplacian import laplacian_rows
from lifmpi.sites.filters.polynomial import default_neighbours, monomial_count, polynomial_rows
from lifmpi.sites.lattice import Lattice, find_lattice, occupants
from lifmpi.sites.tree import Tree
from lifmpi.system.errors import InputError


def screening_neighbours(problem: Problem, pilot: Pilot) -> int:
    """Return the fewest neighbours that nearly screen off all other sites. Few sites get more, which cost nothing."""
    most_sites, cheap = rules.CHEAP_FILTER
    return min(
        max(pilot.neighbours, problem.neighbours(cheap) if problem.count <= most_sites else 0), problem.count - 1
    )


def filter_neighbours(problem: Problem, settings: LIF, pilot: Pilot) -> int:
    """Return how many the conditional filter takes.

    The slight correlations that too few leave in the filtered data add up over a bin, and cost the range some percent.
    """
    chosen = max(
        screening_neighbours(problem, pilot), pilot.accurate_neighbours if affords_accuracy(problem.count, pilot) else 0
    )
    return min(settings.neighbours or chosen, problem.count - 1)


def fixed_filter(problem: Problem, settings: LIF, pilot: Values) -> tuple[RowMaker, dict[str, Any]]:
    """Return what makes the rows of one of the paper's filters, and the settings that it uses."""
    if settings.filter == "none":
        return _identity_rows, {}
    model = problem.model
    # The least order m ≥ ν + d/2. An estimated ν just above a step should not cost a whole order.
    slack = 0.15 if any(one.smoothness in problem.space.free for one in model.structures) else 1e-9
    order = settings.order or max(1, min(math.ceil(model.differentiability(pilot) + model.dim / 2 - slack), 5))
    if settings.filter == "laplacian":
        return _laplacian(problem, settings.order or order + order % 2)
    dim = model.geometry.axes
    neighbours, least = settings.neighbours or default_neighbours(order, dim), monomial_count(order, dim)
    if neighbours < least or problem.count <= least:
        raise InputError(
            f"a polynomial filter of order {order} needs at least {least} neighbours, not "
            f"{min(neighbours, problem.count - 1)}: raise --neighbours or lower --order"
        )
    make_rows = partial(polynomial_rows, problem.store.tree, order=order, neighbours=neighbours)
    return make_rows, {"order": order, "neighbours": neighbours}


def _laplacian(problem: Problem, order: int) -> tuple[RowMaker, dict[str, Any]]:
    if order % 2:
        raise InputError(f"the laplacian filter's --order must be even, as each iteration adds 2, not {order}")
    tree = problem.store.tree
    grid = problem.team.run(_lattice_of, problem.team, tree, problem.data.observations)
    return partial(laplacian_rows, *grid, iterations=order // 2), {"order": order}


def _lattice_of(
    team: Team, tree: Tree, observations: Observations
) -> tuple[Lattice, DistributedArray, DistributedArray]:
    """Collective: return the grid without its sites, the cell of each site, and the site in each cell."""
    lattice = find_lattice(own_coords(team.peers, tree, observations), peers=team.peers)
    if lattice is None:
        raise InputError("the laplacian filter needs sites on a regular grid, one to a cell: use --filter polynomial")
    sites = occupants(team.peers, lattice, np.arange(tree.own.start, tree.own.stop))
    empty = replace(lattice, cells=lattice.cells[:0])
    return empty, DistributedArray.of(lattice.cells, team.peers), DistributedArray.of(sites, team.peers)


def _identity_rows(sites: np.ndarray) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    yield None
    return sites[:, None], np.ones((len(sites), 1))
