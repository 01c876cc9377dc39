"""The LIF paper's filter (Definition 2.1): rows that annihilate every polynomial of degree below the order."""

import itertools
import math

import numpy as np

from lifmpi.linalg.kernel import Floats2, Ints2, inlined, kernel
from lifmpi.parallel.remote import RemoteTask
from lifmpi.sites.neighbours import all_neighbours
from lifmpi.sites.numbering import renumber
from lifmpi.sites.tree import Tree

_WIDEST = 256  # a row that cannot be solved with so many neighbours is left out


def monomial_count(order: int, dim: int) -> int:
    return math.comb(order - 1 + dim, dim)


def default_neighbours(order: int, dim: int) -> int:
    """In the plane this gives the paper's rows: 7 sites for order 2, and 11 for order 3."""
    return monomial_count(order, dim) + order + 1


def polynomial_rows(
    tree: Tree, sites: np.ndarray, order: int, neighbours: int
) -> RemoteTask[tuple[np.ndarray, np.ndarray]]:
    """Return index and coefficients: 1 on the site, the least norm on its neighbours, then scaled to unit norm.

    A row whose neighbours are degenerate (on a line, or repeated) takes more of them.
    """
    dim = tree.points.shape[1]
    powers = sorted((row for row in itertools.product(range(order), repeat=dim) if sum(row) < order), key=sum)
    exponents, most = np.array(powers, dtype=np.int32), min(max(_WIDEST, neighbours), tree.count - 1)
    index, coefficients = np.empty((len(sites), 0), np.int64), np.empty((len(sites), 0))
    unsolved, count = np.arange(len(sites)), min(neighbours, most)
    while True:
        found = yield from all_neighbours(tree, sites[unsolved], count)
        (local, touched, _), solved = renumber(found), np.zeros(found.shape)
        (points,) = yield from tree.take(touched, "points")
        _annihilate(points, local, exponents, np.empty((len(exponents) + 1, count + 1)), solved)
        if solved.any() or not index.size:
            growth = ((0, 0), (0, count + 1 - index.shape[1]))
            index, coefficients = np.pad(index, growth, constant_values=-1), np.pad(coefficients, growth)
            index[unsolved], coefficients[unsolved] = found, solved
        unsolved = unsolved[solved[:, 0] == 0]
        if not unsolved.size or count == most:
            return index, coefficients
        count = min(count + max(1, count // 3), most)


@inlined
def _dot(first: np.ndarray, second: np.ndarray) -> float:
    """Over the neighbours: the first entry of a constraint is its right-hand side."""
    result = 0.0
    for at in range(1, first.size):
        result += first[at] * second[at]
    return result


@kernel
def _annihilate(points: Floats2, index: Ints2, exponents: Ints2, basis: Floats2, out: Floats2) -> None:
    """Orthonormalise the constraints Σ bⱼ p(sⱼ - s) = -p(0), and add up their solutions. Failed rows stay 0."""
    width = index.shape[1]
    for row in range(len(index)):
        own, rank, solvable = index[row, 0], 0, True
        radius = 0.0
        for axis in range(points.shape[1]):
            radius += (points[index[row, width - 1], axis] - points[own, axis]) ** 2
        shrink = 1 / np.sqrt(radius) if radius > 0 else 0.0
        for monomial in range(len(exponents)):
            constraint = basis[rank]
            for at in range(width):
                constraint[at] = 1.0 if at else -1.0
                for axis in range(points.shape[1]):
                    for _ in range(exponents[monomial, axis]):
                        constraint[at] *= (points[index[row, at], axis] - points[own, axis]) * shrink
            for repeat in range(2 * rank):  # twice, for orthogonality to rounding
                earlier = basis[repeat % rank]
                overlap = _dot(constraint, earlier)
                for at in range(width):
                    constraint[at] -= overlap * earlier[at]
            norm = np.sqrt(_dot(constraint, constraint))
            if norm > 1e-7:
                for at in range(width):
                    constraint[at] /= norm
                rank += 1
            elif abs(constraint[0]) > 1e-6:
                solvable = False
        if solvable:
            out[row, 0] = 1.0
            for done in range(rank):
                for at in range(1, width):
                    out[row, at] += basis[done, 0] * basis[done, at]
            norm = np.sqrt(1 + _dot(out[row], out[row]))
            for at in range(width):
                out[row, at] /= norm
