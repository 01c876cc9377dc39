"""The inverse of the conditional filter, which turns white noise into a field."""

from collections.abc import Iterator

import numpy as np

from lifmpi.linalg.kernel import Floats2, Ints2, Longs, kernel
from lifmpi.linalg.lanes import float_at
from lifmpi.model.covariance import Covariance
from lifmpi.runtime.team import Team
from lifmpi.sites.filters.conditional import conditional_rows
from lifmpi.sites.neighbours import earlier_neighbours
from lifmpi.sites.tree import Tree

_BAND = 1 << 19  # sites whose rows are held at once
_CHUNK = 2048
_FORM_NEIGHBOURS = 20


def sequential_fields(
    team: Team,
    tree: Tree,
    points: np.ndarray,
    covariance: Covariance,
    noise: np.ndarray,
    fields: np.ndarray,
    neighbours: int,
    local: np.ndarray | None = None,
) -> None:
    """Turn standard normal `fields`, a row for each canonical site, into fields with this covariance, in place.

    Sites of priority 0 are given, and keep their rows. `points`, `noise` (variances) and `local` (see
    `conditional_rows`) are shared arrays in canonical order. The ranks solve for the weights, and the master, which
    alone needs `fields`, applies them.
    """
    for order, index, rows in _bands(team, tree, points, covariance, noise, neighbours, local, 1):
        _sweep(order, index, rows, fields)


def covariance_form(
    team: Team, tree: Tree, points: np.ndarray, covariance: Covariance, noise: np.ndarray, columns: np.ndarray
) -> np.ndarray:
    """Return XᵀΣX = ‖A⁻ᵀX‖² for the `columns` X, which are overwritten. The rest is as in `sequential_fields`."""
    for order, index, rows in _bands(team, tree, points, covariance, noise, _FORM_NEIGHBOURS, None, -1):
        _sweep_back(order, index, rows, columns)
    return np.einsum("na,nb->ab", columns, columns)


def _bands(
    team: Team,
    tree: Tree,
    points: np.ndarray,
    covariance: Covariance,
    noise: np.ndarray,
    neighbours: int,
    local: np.ndarray | None,
    direction: int,
) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield the rows' order, index and coefficients, from the earliest sites on or from the latest back."""
    edges = np.linspace(0, 1, -(-len(points) // _BAND) + 1)
    for low, high in list(zip(edges[:-1], edges[1:], strict=True))[::direction]:
        sites = np.flatnonzero((tree.priority > low) & (tree.priority <= high))
        if sites.size:
            chunks = [sites[at : at + _CHUNK] for at in range(0, len(sites), _CHUNK)]
            parts = team.map(_rows, chunks, tree, points, covariance, noise, min(neighbours, len(points) - 1), local)
            index, rows = (np.concatenate(part) for part in zip(*parts, strict=True))
            yield np.argsort(direction * tree.priority[sites]), index, rows


def _rows(
    sites: np.ndarray,
    tree: Tree,
    points: np.ndarray,
    covariance: Covariance,
    noise: np.ndarray,
    neighbours: int,
    local: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray]:
    index = earlier_neighbours(tree, sites, neighbours)
    return index, conditional_rows(covariance, points, noise, index, local=None if local is None else local[sites])


@kernel
def _sweep(order: Longs, index: Ints2, rows: Floats2, fields: Floats2) -> None:
    """Solve A y = e by substitution."""
    count = fields.shape[1]
    rest = np.empty(count)
    for row in order:
        own = index[row, 0]
        for field in range(count):
            rest[field] = fields[own, field]
        for entry in range(1, index.shape[1]):
            start, coefficient = max(index[row, entry], 0) * count, rows[row, entry]
            for field in range(count):
                rest[field] -= coefficient * float_at(fields, start + field)
        for field in range(count):
            fields[own, field] = rest[field] / rows[row, 0]


@kernel
def _sweep_back(order: Longs, index: Ints2, rows: Floats2, columns: Floats2) -> None:
    """Solve Aᵀ v = x by substitution."""
    for row in order:
        own = columns[index[row, 0]]
        for column in range(len(own)):
            own[column] /= rows[row, 0]
            for entry in range(1, index.shape[1]):
                if index[row, entry] >= 0:
                    columns[index[row, entry], column] -= rows[row, entry] * own[column]
